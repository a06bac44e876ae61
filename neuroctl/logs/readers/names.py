"""Finding a column by its name or number."""

import re
import unicodedata
from collections.abc import Sequence

from neuroctl.base.errors import InputError, suggestion

Column = str | int
BRACKETS = re.compile(r"\s*[(\[{]([^()\[\]{}]*)[)\]}]$")


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).strip().strip("\"'").casefold().split())


def words_in(name: str) -> list[str]:
    """Return ["time", "ms"] for "timeMs" and for "Time (ms)"."""
    return re.findall(r"[^\W_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def matches(name: str, header: Sequence[str]) -> list[int]:
    """Return the columns with this name: as typed, else in any case and spacing, else without their unit."""
    for spelling in (str.strip, folded, lambda text: re.sub(r"[\s_-]", "", folded(text))):
        if found := [k for k, cell in enumerate(header) if spelling(cell) == spelling(name)]:
            return found
    return [k for k, cell in enumerate(header) if BRACKETS.sub("", folded(cell)) == folded(name)]


def position(column: Column, header: Sequence[str]) -> int:
    if isinstance(column, int):
        if not 1 <= column <= len(header):
            raise InputError(f"column {column}: columns are numbered from 1 to {len(header)}")
        return column - 1
    found = matches(column, header)
    if not found:
        raise InputError(f"no column is named {column!r}; {suggestion(column, [cell.strip() for cell in header])}")
    if len(found) > 1:
        raise InputError(
            f"{column!r} fits column {found[0] + 1} ({header[found[0]]!r}) and column {found[1] + 1} "
            f"({header[found[1]]!r}); give the whole name, or the number"
        )
    return found[0]
