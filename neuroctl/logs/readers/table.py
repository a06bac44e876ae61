"""The wanted columns of any source, before their cells become numbers."""

from dataclasses import dataclass

import pandas as pd

from neuroctl.base.errors import InputError
from neuroctl.logs.readers.names import Column


@dataclass(frozen=True)
class RawTable:
    """Each series is named by its header, and indexed by the line or row that a message should name."""

    columns: dict[Column, list[pd.Series]]  # one array of a .npz or .mat file may hold several columns
    units: dict[Column, str]
    place: str  # "line" or "row"
    decimal: str = "."


def bad_cell(column: pd.Series, wrong: pd.Series, place: str, problem: str) -> InputError:
    """Return the error for the first cell of `column` that is marked in `wrong`."""
    index = wrong.idxmax()
    return InputError(f"{place} {index}, column {column.name!r}: {str(column[index])[:40]!r} {problem}")
