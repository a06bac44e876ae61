"""The signals of a file, and which of them are likely to be the time, the inputs and the outputs."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from neuroctl.base.errors import InputError, located
from neuroctl.logs.readers.names import Column, folded
from neuroctl.logs.readers.numbers import to_numbers
from neuroctl.logs.readers.opening import opened
from neuroctl.logs.readers.times import to_seconds

MOST_SIGNALS = 60
_TIME = re.compile(r"\b(t|time\w*|tout|date\w*|stamp|millis|micros|ms|sec\w*|elapsed|zeit|temps|x value|received)\b")
_INPUT = re.compile(
    r"\b(u|q\d|in|input\w*|cmd|command\w*|control\w*|pwm|duty|heater|power|actuator|throttle|valve|pump|torque|"
    r"force|drive|mv|voltage|volts?|vir)\d*\b"
)
_OUTPUT = re.compile(
    r"\b(y|t\d|out|output\w*|pv|meas\w*|sensor|temp\w*|angle|pos\w*|level|speed|rpm|encoder|height|pressure|flow)\d*\b"
)
_NEITHER = re.compile(r"\b(batt\w*|sp\d*|set ?point|ref\w*|target|val|index|count\w*|ambient)\b")


@dataclass(frozen=True, eq=False)
class Seen:
    column: Column
    values: np.ndarray  # the known ones, in seconds for a time; none if the cells are words

    @property
    def words(self) -> str:
        return " ".join(re.findall(r"[^\W_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(self.column)))))

    @property
    def moves(self) -> bool:
        return len(self.values) > 2 and bool(np.ptp(self.values))

    @property
    def counts_up(self) -> bool:
        steps = np.diff(self.values)
        return self.moves and bool((steps >= 0).all() or (steps <= 0).all()) and (steps != 0).mean() > 0.3

    @property
    def held(self) -> float:
        """The share of its steps in which it rests, less that in which it creeps. An input rests or jumps."""
        steps = np.abs(np.diff(self.values))
        return float((steps == 0).mean() - ((steps > 0) & (steps < 0.02 * np.ptp(self.values))).mean())

    def __str__(self) -> str:
        name = f"column {self.column}" if isinstance(self.column, int) else repr(self.column)
        if not len(self.values):
            return f"{name}: no numbers"
        return f"{name}: {len(self.values):,} values, from {self.values.min():.6g} to {self.values.max():.6g}"


@dataclass(frozen=True, eq=False)
class Survey:
    signals: list[Seen]
    time: Column | None
    sample_time: float | None  # if the file states one
    timed: bool  # whether the file's format gives the times
    inputs: list[Seen]
    outputs: list[Seen]


def survey(path: Path) -> Survey:
    with located(str(path)):
        source = opened(path)
        names = source.names[:MOST_SIGNALS]
        columns: list[Column] = [name if name and names.count(name) == 1 else k for k, name in enumerate(names, 1)]
        if not columns:
            raise InputError("holds no table of numbers; check the file")
        table = source.select(columns)
        signals = [Seen(column, _known(table.columns[column][0], table.decimal)) for column in columns]
        clocks = [
            signal for signal in signals if signal.counts_up and (_TIME.search(signal.words) or signal is signals[0])
        ]
        time = min(clocks, key=lambda signal: not _TIME.search(signal.words), default=None)
        rest = [
            signal
            for signal in signals
            if signal.moves and not (signal.counts_up and (signal in clocks or _NEITHER.search(signal.words)))
        ]
        if len(rest) < 2:
            raise InputError(f"needs an input and an output that move, but holds: {'; '.join(map(str, signals))}")
    stated = [
        signal.values[0]
        for signal in signals
        if signal.words in ("ts", "dt", "sample time") and len(set(signal.values)) == 1
    ]
    inputs, outputs = _roles(rest)
    timed = bool(source.usual_clock or source.own_clock(inputs[0].column))
    return Survey(
        signals,
        None if time is None else time.column,
        source.sample_time or next(iter(stated), None),
        timed,
        inputs,
        outputs,
    )


def _known(cells: pd.Series, decimal: str) -> np.ndarray:
    values = np.zeros(0)
    try:
        values = to_numbers(cells, decimal, "row")
    except InputError:
        with suppress(InputError):
            values = to_seconds(cells, None, "", decimal, "row", lambda _: None)[0]
    return values[np.isfinite(values)]


def _roles(signals: list[Seen]) -> tuple[list[Seen], list[Seen]]:
    likely = [signal for signal in signals if not _NEITHER.search(signal.words)]
    likely = likely if len(likely) > 1 else signals
    inputs = [signal for signal in likely if _INPUT.search(signal.words) and not _OUTPUT.search(signal.words)]
    if not 0 < len(inputs) < len(likely):
        unnamed = [signal for signal in likely if not _OUTPUT.search(signal.words)] or likely
        inputs = [max(unnamed, key=lambda signal: signal.held if signal.held > 0.3 else 0.0)]
    others = [signal for signal in likely if signal not in inputs]
    outputs = [signal for signal in others if _OUTPUT.search(signal.words)] or others[:1]
    return inputs, outputs[: len(inputs)]
