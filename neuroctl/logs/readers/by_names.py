"""A later log of a rig, read by what is known of the first."""

import re
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from typing import Any

from neuroctl.base.errors import InputError, located
from neuroctl.logs.columns import LogColumns
from neuroctl.logs.guesses import AssumedStep
from neuroctl.logs.log import RECORDED_TIME, Log
from neuroctl.logs.readers.names import BRACKETS, Column, folded
from neuroctl.logs.readers.opening import opened
from neuroctl.logs.readers.read import read
from neuroctl.logs.readers.table import Source


def read_by_names(
    given: Any, inputs: Sequence[str], measured: Sequence[str], first_keys: Mapping[str, Any], sample_time: float
) -> Log:
    """`first_keys` are those with which the first log's times and numbers were read, and `sample_time` its step."""
    label = str(given) if isinstance(given, str | PathLike) else "the table"
    with located(label):
        source = opened(given, [*inputs, *measured], first_keys.get("decimal"), None)
        guesses: list[str] = []
        columns: dict[str, Any] = {"inputs": [_column(name, source, guesses) for name in inputs]}
        columns["states"] = [_column(name, source, guesses) for name in measured]
        timings = list(_timings(source, columns["inputs"][0], first_keys))
    guesses = [f"{label}: {guess}" for guess in guesses]
    if not timings:
        timings = [{"sample_time": sample_time}]
        guesses.append(_assumed(label, "no times were found in it", sample_time))
    errors: list[InputError] = []
    for timing in timings:
        try:
            (log,) = read([given], LogColumns(**columns, **timing))
        except InputError as error:
            errors.append(error)
            continue
        if errors and "sample_time" in timing:
            guesses.append(_assumed(label, "its times are of no use", timing["sample_time"]))
        log.warnings += tuple(guesses)
        return log
    raise errors[0]


def _assumed(label: str, reason: str, step: float) -> AssumedStep:
    return AssumedStep(
        f"{label}: {reason}, so its rows are taken to be {step:g} s apart, as in the design's log; "
        "if it has a time column, name that 'time (s)'"
    )


def _column(name: str, source: Source, guesses: list[str]) -> Column:
    """A logger's names change a little over time. One that is plainly the same is taken, and that is said."""
    if source.has(name):
        return name
    if numbered := re.fullmatch(r"column (\d+)", name):
        return int(numbered[1])
    if source.has(bare := BRACKETS.sub("", name)):
        return bare
    words = _words(name)
    alike = [other for other in source.names if _words(other) and (words <= _words(other) or _words(other) <= words)]
    if len(alike) != 1:
        return name
    guesses.append(f"{alike[0]!r} is taken to be the design's {name!r}")
    return alike[0]


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", BRACKETS.sub("", folded(name))))


def _timings(source: Source, column: Column, first_keys: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the keys that may give the times, the likeliest first."""
    clocks = first_keys.get("time")
    if source.has(RECORDED_TIME):
        yield {"time": RECORDED_TIME}
    elif clocks is not None and all(map(source.has, clocks if isinstance(clocks, list | tuple) else [clocks])):
        yield dict(first_keys)
    elif source.usual_clock or source.own_clock(column) or source.sample_time:
        yield {}
    elif source.other_clocks:
        yield {"time": source.other_clocks[0]}
    if "sample_time" in first_keys:
        yield dict(first_keys)
