"""Matching a design's signals with those of a device or of a later log."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from neuroctl.base.errors import InputError
from neuroctl.base.wording import listing
from neuroctl.logs.readers.names import BRACKETS, matches

# What a signal is called if its log gave it no name.
_UNNAMED = re.compile(r"[uxys]\d+|column \d+")


class Match(NamedTuple):
    places: list[int]  # for each wanted signal, among the offered ones
    doubt: str | None  # if the names did not settle it


def matched(wanted: Sequence[str], offered: Sequence[str], source: str) -> Match:
    """Match by name. Refuse where the names leave it open which is which."""
    found = [matches(name, offered) or matches(BRACKETS.sub("", name), offered) for name in wanted]
    places = [each[0] for each in found if len(each) == 1]
    if len(set(places)) == len(wanted):
        return Match(places, None)
    in_order = list(range(len(wanted)))
    if len(wanted) == len(offered) == 1:
        return Match(in_order, None)
    if len(wanted) == len(offered) and not any(found):
        by_number = _by_number(wanted, offered)
        unnamed = any(all(map(_UNNAMED.fullmatch, names)) for names in (wanted, offered))
        # A made-up name's number is only its place, and says nothing against the order.
        if unnamed and by_number in (None, in_order):
            return Match(in_order, f"{listing(wanted)} are taken to be {listing(offered)} of {source}, in that order")
        if not unnamed and by_number:
            chosen = [offered[place] for place in by_number]
            return Match(
                by_number, f"{listing(wanted)} are taken to be {listing(chosen)} of {source}, by their numbers"
            )
    raise InputError(
        f"the design's {listing(wanted)} cannot be told apart among {listing(offered)} of {source}; give each signal "
        "the name that it has in the design's log"
    )


def _by_number(wanted: Sequence[str], offered: Sequence[str]) -> list[int] | None:
    """Match "Temperature 2 (°C)" with "T2"."""

    def numbers(names: Sequence[str]) -> list[str]:
        return [" ".join(re.findall(r"\d+", BRACKETS.sub("", name))) for name in names]

    ours = numbers(wanted)
    theirs = numbers(offered)
    if not all(ours) or len(set(ours)) < len(ours) or set(ours) != set(theirs):
        return None
    return [theirs.index(number) for number in ours]
