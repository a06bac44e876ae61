"""What every source of signals offers, and its wanted columns before their cells become numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from neuroctl.base.errors import InputError
from neuroctl.logs.readers.names import BRACKETS, Column, folded, matches

_TIME = re.compile(r"t|tout|time|time_?stamp|time_\w+|millis|micros|elapsed|samplinginstants")


@dataclass(frozen=True)
class RawTable:
    """Each series is named by its header, and indexed by the line or row that a message should name."""

    columns: dict[Column, list[pd.Series]]  # one array of a .npz or .mat file may hold several columns
    units: dict[Column, str]
    place: str  # "line" or "row"
    decimal: str = "."


class Source:
    """A file or a table, opened."""

    warnings: tuple[str, ...] = ()  # what had to be guessed
    sample_time: float | None = None  # if the source states one
    time_unit: str | None = None  # if its format has one
    usual_clock: Column | None = None  # the time column, if the source's format has one

    @property
    def names(self) -> list[str]:
        """Of the signals. A column with no header has an empty name."""
        raise NotImplementedError

    @property
    def other_clocks(self) -> list[str]:
        """The columns beside the usual one that may be the time."""
        others = [name for number, name in enumerate(self.names, 1) if self.usual_clock not in (name, number)]
        return [name for name in others if _TIME.fullmatch(BRACKETS.sub("", folded(name)))]

    def select(self, columns: Sequence[Column]) -> RawTable:
        raise NotImplementedError

    def has(self, column: Column) -> bool:
        return column <= len(self.names) if isinstance(column, int) else bool(matches(column, self.names))

    def own_clock(self, column: Column) -> str | None:
        """Return the time column that the source's format ties to this signal."""
        return None


def bad_cell(column: pd.Series, wrong: pd.Series, place: str, problem: str) -> InputError:
    """Return the error for the first cell of `column` that is marked in `wrong`."""
    index = wrong.idxmax()
    return InputError(f"{place} {index}, column {column.name!r}: {str(column[index])[:40]!r} {problem}")
