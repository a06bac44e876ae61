"""How long work reports its progress."""

from collections.abc import Callable

# Called with the name of a stage and the share of it that is done.
Progress = Callable[[str, float], None]


def silent(stage: str, share: float) -> None:
    """Report nothing."""
