"""The errors that neuroctl raises on purpose. Each message names the cause and the fix."""

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from neuroctl.common.findings import Finding, Verdict, warning_lines


class NeuroctlError(Exception):
    """The base class. `exit_status` is the command line's."""

    exit_status = 1


class InputError(NeuroctlError, ValueError):
    """A file, key or argument is wrong."""

    exit_status = 2


class UnknownKeyError(InputError):
    """A scenario has no such key, whatever its value."""


class NoDesignError(NeuroctlError):
    """The data support no design. Its `verdict` is "no", and holds the findings that say why.

    Parameters
    ----------
    message : str
        The reason, and what to do about it.
    cause : str
        A short, stable name for the reason: the code of the first finding.
    """

    exit_status = 3

    def __init__(self, message: str, cause: str = "") -> None:
        super().__init__(message)
        self.cause = cause
        self.verdict = Verdict((Finding("no-bound", "no", message),))


def refusal(code: str, message: str, remedy: str) -> NoDesignError:
    return refusal_for(Finding(code, "no", message, remedy))


def refusal_for(finding: Finding, *others: Finding | None) -> NoDesignError:
    """Return the error that is the view of these findings. The first is its cause."""
    findings = (replace(finding, effect="no"), *filter(None, others))
    error = NoDesignError(". Also, ".join(map(str, findings)), finding.code)
    error.verdict = Verdict(findings)
    return error


def cause_of(error: NoDesignError) -> Finding:
    return error.verdict.findings[0]


class DivergenceError(NeuroctlError):
    """A simulation diverged.

    Parameters
    ----------
    message : str
        Which run, and the likely cause.
    result : Run or Result
        What was computed until then.
    """

    exit_status = 4

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class StoppedError(NeuroctlError):
    """`record` or `drive` stopped early, and made the inputs safe if it could. `result` holds the rows until then."""

    exit_status = 4
    result: Any = None


class NeuroctlWarning(UserWarning):
    """A result stands, but something about it needs attention. `finding` holds that as data."""

    finding: Finding


def warn(*findings: Finding, agent_count: int = 1) -> None:
    """Give each distinct finding as a warning, from the line of the user's own code that led here."""
    package = str(Path(__file__).parents[1]) + os.sep
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    distinct = {str(replace(finding, agent=None)): finding for finding in findings}
    for line, finding in zip(warning_lines(findings, agent_count), distinct.values(), strict=True):
        warning = NeuroctlWarning(line)
        warning.finding = finding
        warnings.warn(warning, stacklevel=level)


def remark(code: str, message: str) -> None:
    """Warn of something that does not change the answer."""
    warn(Finding(code, "yes", message))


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
