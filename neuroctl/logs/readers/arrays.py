"""A DataFrame, or named arrays, as a source."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from neuroctl.common.errors import InputError
from neuroctl.logs.log import MAX_ROWS
from neuroctl.logs.names import Column, matches, position
from neuroctl.logs.readers.cells import RawTable, Source, decimal_mark, is_text

_CLOCKS = ("time", "t", "tout", "timestamp", "samplinginstants")
_STEPS = ("ts", "dt", "sample_time")
_INDEXED = re.compile(r"(.+?)[\[(](\d+)[\])]")
_DEEPEST = 8
_WIDEST = 200


class FrameSource(Source):
    def __init__(
        self,
        frame: pd.DataFrame,
        *,
        clocks: Mapping[str, str] | None = None,
        decimal: str | None = ".",
        usual_clock: str | None = None,
    ) -> None:
        """With `clocks`, which ties signals to their time columns, the index holds a file's line numbers."""
        self._place = "row" if clocks is None else "line"
        self._decimal = decimal
        if clocks is None:
            timed = frame.index.dtype.kind in "mM" or isinstance(frame.index, pd.PeriodIndex)
            name = frame.index.name if frame.index.name is not None else "time" if timed else None
            if name is not None and name not in frame.columns:
                usual_clock = str(name) if timed else None
                frame = frame.assign(**{str(name): frame.index})
            frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
        self._frame = frame
        self._clocks = clocks or {}
        self.usual_clock = usual_clock

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self._frame.columns]

    def select(self, columns: Sequence[Column]) -> RawTable:
        header = self.names
        found = {column: position(column, header) for column in columns}
        if unlike := [c for c, k in found.items() if isinstance(c, int) and str(c) in header and header[k] != str(c)]:
            self.warnings = (
                f"columns by number count from 1, so {unlike[0]} is the column labelled {header[unlike[0] - 1]}; "
                f'write "{unlike[0]}" for the label',
            )
        chosen = {column: [self._frame.iloc[:, k].rename(header[k])] for column, k in found.items()}
        decimal = self._decimal or decimal_mark((column for (column,) in chosen.values() if is_text(column)), "\t")
        return RawTable(chosen, {}, self._place, decimal)

    def own_clock(self, column: Column) -> str | None:
        return self._clocks.get(self.names[position(column, self.names)])


class ArraySource(Source):
    """A name selects a whole array, and `y[2]` its second signal. A number selects a column of the only array.

    The fields of structures have dotted names, of which any telling end will do.
    """

    def __init__(self, content: Mapping[str, Any]) -> None:
        # The name of a file's only structure may be left out.
        self._outer = ""
        if len(content) == 1 and isinstance(inner := next(iter(content.values())), Mapping):
            self._outer = next(iter(content))
            content = inner
        everything = dict(_flattened(content, "", _DEEPEST))
        self._arrays = {name: value for name, value in everything.items() if _size(value) > 1}
        self.usual_clock = next((name for name in self._arrays if name.casefold() in _CLOCKS), None)
        steps = [
            value
            for name, value in everything.items()
            if name.split(".")[-1].casefold() in _STEPS and _size(value) == 1 and np.asarray(value).dtype.kind in "iuf"
        ]
        if steps and len({float(np.ravel(step)[0]) for step in steps}) == 1 and np.ravel(steps[0])[0] > 0:
            self.sample_time = float(np.ravel(steps[0])[0])

    @property
    def names(self) -> list[str]:
        names = []
        for name, value in self._arrays.items():
            array = np.atleast_2d(np.squeeze(np.asarray(value)))
            if array.ndim == 2 and array.dtype.kind in "biufmM" and min(array.shape) <= _WIDEST:
                names += [name] if min(array.shape) == 1 else [f"{name}[{k + 1}]" for k in range(min(array.shape))]
        return names

    def has(self, column: Column) -> bool:
        try:
            return bool(self._series(column))
        except InputError:
            return False

    def select(self, columns: Sequence[Column]) -> RawTable:
        return RawTable({column: self._series(column) for column in columns}, {}, "row")

    def own_clock(self, column: Column) -> str | None:
        path = self._find(column)[0].split(".")
        # Only a time inside the signal's own structure is tied to it.
        for depth in range(len(path) - 1, 0, -1):
            for name in self._arrays:
                if name.split(".")[:-1] == path[:depth] and name.split(".")[-1].casefold() in _CLOCKS:
                    return name
        return None

    def _find(self, column: Column) -> tuple[str, int | None]:
        """Return the array's name, and the number of one of its signals."""
        header = list(self._arrays)
        if isinstance(column, int):
            if len(header) != 1:
                raise InputError(f"holds several arrays, so columns have no numbers; name them: {', '.join(header)}")
            return header[0], column
        for name, number in self._readings_of(column):
            if matches(name, header):
                return header[position(name, header)], number
            ends = [candidate for candidate in header if f".{candidate}".casefold().endswith(f".{name}".casefold())]
            ends = ends or [
                candidate
                for candidate in header
                if re.fullmatch(rf"(?i)(.+\.)?{re.escape(name)}\.(signals\.values|data)", candidate)
            ]
            if len(ends) > 1:
                raise InputError(f"{name!r} fits {ends[0]!r} and {ends[1]!r}; give the whole name")
            if ends:
                return ends[0], number
        return header[position(column, header)], None

    def _readings_of(self, column: str) -> Iterator[tuple[str, int | None]]:
        """Yield (an array's name, the number of one of its signals) for each way to read a column's name."""
        spelled = re.sub(r"\((\d+)\)(?=\.)", r"[\1]", column.strip())  # MATLAB writes signals(2).values
        indexed = _INDEXED.fullmatch(spelled)
        readings = [(spelled, None), *([(indexed[1], int(indexed[2]))] if indexed else [])]
        yield from readings
        for name, number in readings:
            outer, _, inner = name.partition(".")
            if self._outer and outer.casefold() == self._outer.casefold():
                yield from ((each, number) for each in ([inner] if inner else ["signals.values", "data"]))

    def _series(self, column: Column) -> list[pd.Series]:
        name, number = self._find(column)
        array = _upright(name, self._arrays[name])
        count = array.shape[1]
        if number is not None and not 1 <= number <= count:
            raise InputError(f"{column!r}: the signals of {name!r} are numbered from 1 to {count}")
        names = [name] if count == 1 else [f"{name}[{k + 1}]" for k in range(count)]
        names = [f"column {k + 1}" for k in range(count)] if isinstance(column, int) else names
        rows = pd.RangeIndex(1, len(array) + 1)
        return [pd.Series(array[:, k], rows, name=names[k]) for k in (range(count) if number is None else [number - 1])]


def _size(value: Any) -> int:
    return 0 if isinstance(value, str) else len(value) if isinstance(value, list | tuple) else int(np.size(value))


def _flattened(content: Mapping[str, Any], prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    for name, value in content.items() if depth else ():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.", depth - 1)
        elif isinstance(value, list) and value and all(isinstance(item, Mapping) for item in value):
            yield from _flattened({f"{name}[{k + 1}]": item for k, item in enumerate(value)}, prefix, depth - 1)
        elif isinstance(value, np.ndarray) and value.dtype.names and value.size > 1:
            yield from _flattened({key: value[key] for key in value.dtype.names}, prefix, depth - 1)
        else:
            yield f"{prefix}{name}", value


def _upright(name: str, value: Any) -> Any:
    """Return the array with time down the rows: a usable log has more times than signals."""
    if np.ma.isMaskedArray(value) and value.dtype.kind in "biuf":
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.atleast_2d(np.squeeze(np.asarray(value)))
    except ValueError:
        raise InputError(f"{name!r}: must be a vector or matrix of numbers, in rows of one length") from None
    if array.ndim != 2 or array.dtype.kind == "V" or any(np.ndim(cell) for cell in array.flat[:1]):
        raise InputError(f"{name!r}: must be a vector or matrix of numbers (got {array.dtype}, shape {array.shape})")
    if max(array.shape) > MAX_ROWS or min(array.shape) > 10 * _WIDEST:
        raise InputError(f"{name!r}: has shape {array.shape}, over the limit of {MAX_ROWS:,} rows; cut or thin it")
    return array.T if array.shape[1] > array.shape[0] else array
