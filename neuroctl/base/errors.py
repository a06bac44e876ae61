"""The errors that neuroctl raises on purpose. Each message names the cause and the mend."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


class NeuroctlError(Exception):
    """The base class. `exit_status` is the command line's."""

    exit_status = 1


class InputError(NeuroctlError, ValueError):
    """A file, key or argument is wrong."""

    exit_status = 2


class UnknownKeyError(InputError):
    """A scenario has no such key, whatever its value."""


class NoDesignError(NeuroctlError):
    """The data support no certified design. `cause` is a short, stable name for the reason."""

    exit_status = 3

    def __init__(self, message: str, cause: str = "") -> None:
        super().__init__(message)
        self.cause = cause


class DivergenceError(NeuroctlError):
    """A simulation diverged. `result` holds what was computed until then: a Run, or a Result."""

    exit_status = 4

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class StoppedError(NeuroctlError):
    """`record` or `drive` stopped early, and made the inputs safe if it could. `result` holds the rows until then."""

    exit_status = 4
    result: Any = None


class NeuroctlWarning(UserWarning):
    """A result stands, but something about it needs attention."""


def warn(lines: Iterable[str]) -> None:
    """Give each line as a warning, from the caller of the function that calls this."""
    for line in lines:
        warnings.warn(line, NeuroctlWarning, stacklevel=3)


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` before the message of any neuroctl error raised inside."""
    try:
        yield
    except NeuroctlError as error:
        error.args = (f"{place}: {error}",)
        raise


@contextmanager
def as_input_error() -> Iterator[None]:
    """Turn the ValueError of a shape check in `plant_bridge` or `brian_models` into an InputError."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, ImportError) as error:
        raise InputError(str(error)) from None


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return the nearest known word as a question, or else the choices."""
    spellings = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word.casefold(), spellings, n=1)
    if nearest:
        return f"did you mean {spellings[nearest[0]]!r}?"
    return "choose from " + ", ".join(map(repr, list(spellings.values())[:30]))
