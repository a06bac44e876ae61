"""The wanted columns of a text file. pandas reads the cells."""

import io
import re
import warnings
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from neuroctl.base.errors import InputError
from neuroctl.logs.log import MAX_ROWS
from neuroctl.logs.readers.layout import COMMENT, HEAD_LINES, REMARK, SPACES, Layout, cells, find_layout, likely_header
from neuroctl.logs.readers.names import Column, position
from neuroctl.logs.readers.numbers import EMPTY, decimal_mark, is_text, tidy
from neuroctl.logs.readers.table import RawTable, Source

_MAX_LINE = 100_000
_MAX_CELLS = 200_000_000
_FOOTER_ROWS = 10
_MOST_SPARE = 24
# Before 3.1, pandas drops digits unless it is asked not to. From then on it keeps them, and deprecates asking.
_ALL_DIGITS = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


class TextSource(Source):
    def __init__(self, text: str, decimal: str | None, usual_clock: Column | None = None) -> None:
        self._lines = text.count("\n")
        self._decimal = decimal
        self.usual_clock = usual_clock
        if self._lines > MAX_ROWS + HEAD_LINES:
            raise InputError(f"has {self._lines:,} lines, over the limit of {MAX_ROWS:,}; cut or thin it")
        self._text = REMARK.sub("", text) if "#" in text else text
        self.head = self._text[: 100 * _MAX_LINE].split("\n", HEAD_LINES)[:HEAD_LINES]
        if max(map(len, self.head)) > _MAX_LINE:
            raise InputError(f"has a line of over {_MAX_LINE:,} characters; save it with one row for each time")

    @cached_property
    def names(self) -> list[str]:  # type: ignore[override]
        return likely_header(self.head)

    def select(self, columns: Sequence[Column], beside: Sequence[int] = ()) -> RawTable:
        """The columns `beside` may hold words."""
        layout = find_layout(self.head, columns)
        decimal = self._decimal
        if layout.width * self._lines > _MAX_CELLS:
            raise InputError(f"has over {_MAX_CELLS:,} cells; drop the columns that are not needed")
        if layout.separator == SPACES and len(layout.header) != layout.width:
            raise InputError(
                f"line {layout.first + 1}: has {layout.width} cells, but the header has {len(layout.header)}; "
                "separate the cells by commas or tabs"
            )
        positions = {column: position(column, layout.header) for column in (*columns, *beside)}
        wanted = sorted({positions[column] for column in columns})
        body = self._text[sum(len(line) + 1 for line in self.head[: layout.first]) :]
        if any(mark in body for mark in ("#", "%", "//")):
            body = COMMENT.sub("", body)

        frame = _parse(body, layout, decimal or ".")
        if decimal is None:
            decimal = decimal_mark((frame[k] for k in wanted if is_text(frame[k])), layout.separator)
            frame = frame if decimal == "." else _parse(body, layout, decimal)
        rows = _data_rows(frame, body, layout, wanted)
        chosen = {c: rows[k] if k in wanted else frame[k][rows.index] for c, k in positions.items()}
        return RawTable(
            {c: [chosen[c].rename(layout.header[k] or f"column {k + 1}")] for c, k in positions.items()},
            {column: layout.units[k] for column, k in positions.items() if k < len(layout.units)},
            "line",
            decimal,
        )


def _parse(body: str, layout: Layout, decimal: str, spare: int = 2) -> pd.DataFrame:
    """Return every line as a row, indexed by its line number, with room to notice surplus cells."""
    room = max(len(layout.header), layout.width, len(cells(body[:_MAX_LINE].split("\n")[0], layout.separator))) + spare
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                io.BytesIO(body.encode(errors="replace")),
                sep=r"\s+" if layout.separator == SPACES else layout.separator,
                header=None,
                names=range(room),
                decimal=decimal,
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=decimal == ".",  # chunks of mixed types would mix up decimal marks
                **_ALL_DIGITS,
            )
    except pd.errors.ParserError as error:
        if spare < _MOST_SPARE:
            return _parse(body, layout, decimal, _MOST_SPARE)  # a remark, or a run of empty cells
        where = re.search(r"(line|row) (\d+)", str(error))
        line = layout.first + (int(where[2]) + (where[1] == "row") if where else 1)
        raise InputError(
            f"line {line}: has more cells than the header, or a quote that is not closed; fix it"
        ) from None
    return frame.set_axis(frame.index + layout.first + 1)


def _data_rows(frame: pd.DataFrame, body: str, layout: Layout, wanted: list[int]) -> pd.DataFrame:
    """Drop blank lines, remarks, repeated headers and a footer. Empty the rows that lack a cell."""
    numeric = pd.DataFrame({k: _begins_like_a_value(frame[k]) for k in wanted})
    worded = pd.DataFrame(
        {k: frame.index.isin(tidy(frame[k]).index) if is_text(frame[k]) else False for k in wanted}, frame.index
    )
    worded = (worded & ~numeric).any(axis=1)
    has_value = numeric.any(axis=1)
    keep = has_value.copy()
    clean = np.flatnonzero(has_value & ~worded)
    if len(clean) and has_value.iloc[clean[-1] + 1 :].sum() <= _FOOTER_ROWS:
        keep.iloc[clean[-1] + 1 :] = False

    surplus = frame.iloc[:, len(layout.header) :].notna().any(axis=1) & keep
    if surplus.any():
        raise InputError(
            f"line {surplus.idxmax()}: has more cells than the {len(layout.header)} columns; if its numbers have "
            "decimal commas, separate the cells by semicolons"
        )
    unsure = frame.index[(~has_value & ~worded) | (keep & frame[layout.width - 1].isna())]
    short = []
    lines = body.split("\n") if len(unsure) else []
    for number in unsure:
        line = lines[number - layout.first - 1]
        if not has_value[number]:
            # A row of NaN is a sample that was missed; a blank one is no sample at all.
            keep[number] = any(cell and cell.casefold() in EMPTY for cell in cells(line, layout.separator))
        elif layout.separator == SPACES or line.count(layout.separator) < layout.width - 1:
            short.append(number)  # the cells after the missing one have moved to the wrong columns
    if short and short[-1] == keep.index[keep][-1]:
        keep[short[-1]] = False  # the logger was stopped in mid-line
    frame = frame[wanted]
    if short:
        frame = frame.mask(pd.Series(frame.index.isin(short), frame.index), axis=0)
    return frame if keep.all() else frame[keep]


def _begins_like_a_value(column: pd.Series) -> pd.Series:
    if not is_text(column):
        return column.notna()
    return tidy(column).str.match(r"(?i)[-+]?[.,]?\d|(?:true|false|on|off)$").reindex(column.index, fill_value=False)
