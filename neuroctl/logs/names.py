"""Finding a signal by its name or number: in a file, a later log or a device."""

import re
import unicodedata
from collections.abc import Sequence

from neuroctl.common.errors import InputError, remark, suggestion
from neuroctl.common.wording import listing

Column = str | int
BRACKETS = re.compile(r"\s*[(\[{]([^()\[\]{}]*)[)\]}]$")
# What a signal is called if its log gave it no name.
_UNNAMED = re.compile(r"[uxys]\d+|column \d+")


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


def matched(wanted: Sequence[str], offered: Sequence[str], source: str) -> list[int]:
    """Return where a design's signals are among those of a later log or a device. Refuse where that is open.

    Names change a little over time. One that is plainly the same is taken, and that is said.
    """
    named = [matches(name, offered) or matches(BRACKETS.sub("", name), offered) for name in wanted]
    found = [each or _alike(name, offered) for name, each in zip(wanted, named, strict=True)]
    places = [each[0] for each in found if len(each) == 1]
    if len(set(places)) < len(wanted) == len(offered) and not any(named):
        places = _by_number_or_order(wanted, offered)
    if len(set(places)) < len(wanted):
        raise InputError(
            f"the design's {listing(wanted)} cannot be told apart among {listing(offered)} of {source}; give each "
            "signal the name that it has in the design's log"
        )
    if not all(named) and len(offered) > 1:
        order = ", in that order" * (places == list(range(len(offered))))
        remark(
            "guessed-reading",
            f"{listing([offered[k] for k in places])} of {source} is taken to be the design's {listing(wanted)}{order}",
        )
    return places


def _alike(name: str, offered: Sequence[str]) -> list[int]:
    """Match "temp" with "oven temp", and "T2" with "Temperature 2 (°C)"."""
    words, *others = (set(words_in(BRACKETS.sub("", each))) for each in (name, *offered))
    found = [k for k, other in enumerate(others) if other and (words <= other or other <= words)]
    tags = [(folded(each)[:1], _digits(each)) for each in (name, *offered)]
    return found or [k for k, tag in enumerate(tags[1:]) if tag[1] and tag == tags[0]]


def _by_number_or_order(wanted: Sequence[str], offered: Sequence[str]) -> list[int]:
    ours, theirs = (list(map(_digits, names)) for names in (wanted, offered))
    in_order = list(range(len(wanted)))
    by_number = [theirs.index(number) for number in ours] if all(ours) and set(ours) == set(theirs) else []
    if len(wanted) == 1 or any(all(map(_UNNAMED.fullmatch, names)) for names in (wanted, offered)):
        # A made-up name's number is only its place, and says nothing against the order.
        return in_order if by_number in ([], in_order) else []
    return by_number


def _digits(name: str) -> str:
    return " ".join(re.findall(r"\d+", BRACKETS.sub("", name)))
