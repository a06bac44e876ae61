"""Small helpers for messages."""

from collections.abc import Sequence


def listing(names: Sequence[str], most: int = 6) -> str:
    """Return "'a', 'b' and 3 more"."""
    shown = ", ".join(map(repr, names[:most]))
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown


def counted(count: float, noun: str) -> str:
    """Return "1 row" or "2,000 rows"."""
    return f"1 {noun}" if count == 1 else f"{count:,.12g} {noun}s"


def capitalised(text: str) -> str:
    """Return the text with a capital first letter, and all else as it is."""
    return text[:1].upper() + text[1:]


def shortened(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"
