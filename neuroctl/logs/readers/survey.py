"""The signals of a log's files, and which of them are likely to be the time, the inputs and the outputs."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from neuroctl.base.errors import InputError, located
from neuroctl.logs.readers.names import Column
from neuroctl.logs.readers.numbers import to_numbers
from neuroctl.logs.readers.opening import opened
from neuroctl.logs.readers.roles import NEITHER, LoggedSignal, Roles, role_by_name, roles_of
from neuroctl.logs.readers.table import Source
from neuroctl.logs.readers.times import to_seconds

MOST_SIGNALS = 60
_TIME = re.compile(r"\b(t|time\w*|tout|date\w*|stamp|millis|micros|ms|sec\w*|elapsed|zeit|temps|x value|received)\b")
_STEP_NAMES = ("ts", "dt", "sample time")


@dataclass(frozen=True, eq=False)
class Survey:
    signals: list[LoggedSignal]
    times: list[LoggedSignal]  # the time column of each file that has one
    spare_times: list[LoggedSignal]  # a lone file's other time columns, such as a board's own clock beside a monitor's
    sample_time: float | None  # if the file states one
    timed: bool  # whether the file's format gives the times
    roles: Roles
    unused: list[LoggedSignal]  # the signals that move, and have no role


def survey(paths: Sequence[Path]) -> Survey:
    """Several files each hold some of the signals."""
    signals: list[LoggedSignal] = []
    times = []
    rest: list[LoggedSignal] = []
    for path in paths:
        with located(str(path)):
            source = opened(path)
            seen = _signals(source)
        clocks = [signal for signal in seen if signal.counts_up and (_TIME.search(signal.words) or signal is seen[0])]
        times += sorted(clocks, key=lambda signal: not _TIME.search(signal.words))[:1]
        taken = {signal.column for signal in rest}
        rest += [
            replace(signal, column=f"{path.stem}:{signal.column}") if signal.column in taken else signal
            for signal in seen
            if not (signal.counts_up and (signal in clocks or NEITHER.search(signal.words)))
        ]
        signals += seen
    stated = [signal for signal in rest if signal.words in _STEP_NAMES and len(set(signal.values)) == 1]
    with located(" and ".join(map(str, paths))):
        roles = _roles([signal for signal in rest if signal not in stated], signals)
    timed = len(paths) == 1 and bool(source.usual_clock or source.own_clock(roles.inputs[0].column))
    sample_time = source.sample_time or next((signal.values[0] for signal in stated if signal.values[0] > 0), None)
    unused = [signal for signal in rest if signal.moves and signal not in (*roles.inputs, *roles.outputs)]
    spare = [each for each in clocks if each not in times and _TIME.search(each.words)] if len(paths) == 1 else []
    return Survey(signals, times, spare, sample_time, timed, roles, unused)


def _signals(source: Source) -> list[LoggedSignal]:
    names = source.names[:MOST_SIGNALS]
    columns: list[Column] = [name if name and names.count(name) == 1 else k for k, name in enumerate(names, 1)]
    if not columns:
        raise InputError("holds no table of numbers; check the file")
    table = source.select(columns)
    return [_seen(column, table.columns[column][0], table.decimal) for column in columns]


def _roles(candidates: Sequence[LoggedSignal], signals: Sequence[LoggedSignal]) -> Roles:
    moving = [signal for signal in candidates if signal.moves]
    # In a step test that begins with the step, the input never moves.
    steady = [each for each in candidates if len(each.values) > 2 and not each.moves and each.values[0]]
    named = [signal for signal in steady if role_by_name(signal) > 0 and not NEITHER.search(signal.words)]
    answering = [signal for signal in moving if not NEITHER.search(signal.words)] or moving
    if moving and (named or (steady and len(moving) == 1)) and not any(role_by_name(signal) > 0 for signal in moving):
        doubt = None if len(named) == len(answering) == 1 else "its input never moves, so nothing shows what answers it"
        return Roles((named or steady)[:1], [min(answering, key=role_by_name)], doubt)
    if len(moving) < 2:
        held = "; ".join(map(str, signals))
        raise InputError(
            f"needs an input and an output that move, but holds: {held}. If another file has the rest, name both"
        )
    return roles_of(moving)


def _seen(column: Column, cells: pd.Series, decimal: str) -> LoggedSignal:
    values = np.zeros(0)
    is_numeric = False
    try:
        values = to_numbers(cells, decimal, "row")
        is_numeric = True
    except InputError:
        with suppress(InputError):
            values = to_seconds(cells, None, "", decimal, "row", lambda _: None)[0]
    return LoggedSignal(column, values[np.isfinite(values)], is_numeric)
