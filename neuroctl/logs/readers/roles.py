"""Which of a log's signals are likely to be the inputs and the outputs: by their names, shapes and influences."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from neuroctl.logs.readers.influence import influences
from neuroctl.logs.readers.names import Column, words_in

_INPUT = re.compile(
    r"\b(u|q\d|in|input\w*|cmd|command\w*|control\w*|pwm|duty|heater|power|actuator|throttle|valve|pump|torque|"
    r"force|drive|mv|voltage|volts?|vir)\d*\b"
)
_OUTPUT = re.compile(
    r"\b(y|t\d|out|output\w*|pv|meas\w*|sensor|temp\w*|angle|pos\w*|level|speed|rpm|encoder|height|pressure|flow)\d*\b"
)
NEITHER = re.compile(r"\b(batt\w*|sp\d*|set ?point|ref\w*|target|val|index|count\w*|ambient)\b")
# What a fitting name and an input that rests or jumps count for, beside an influence.
_FOR_A_NAME = 1.0
_FOR_BEING_HELD = 0.3
# An output clearly answers from this influence on. A guess is sure if no other comes within this share of it.
_CLEAR = 0.1
_RIVAL = 0.7
_FEWEST_LEVELS = 5
_MOST_COMPARED = 20


@dataclass(frozen=True, eq=False)
class LoggedSignal:
    column: Column
    values: np.ndarray  # the known ones, in seconds for a time; none if the cells are words
    is_numeric: bool = True  # and no date or clock time

    @property
    def words(self) -> str:
        return " ".join(words_in(str(self.column)))

    @property
    def moves(self) -> bool:
        return len(self.values) > 2 and bool(np.ptp(self.values))

    @property
    def counts_up(self) -> bool:
        steps = np.diff(self.values)
        one_way = min((steps < 0).mean(), (steps > 0).mean()) if self.moves else 1.0
        # A clock may step back now and then, but most of its steps are alike.
        is_even = self.moves and (np.abs(steps - np.median(steps)) <= 0.2 * abs(np.median(steps))).mean() > 0.7
        return bool(one_way <= 0.05 * is_even and (steps != 0).mean() > 0.3)

    @property
    def held(self) -> float:
        """The share of its steps in which it rests, less that in which it creeps. An input rests or jumps."""
        steps = np.abs(np.diff(self.values))
        return float((steps == 0).mean() - ((steps > 0) & (steps < 0.02 * np.ptp(self.values))).mean())

    @property
    def changes(self) -> int:
        return int(np.count_nonzero(np.diff(self.values)))

    @property
    def label(self) -> str:
        return f"column {self.column}" if isinstance(self.column, int) else repr(self.column)

    def __str__(self) -> str:
        name = self.label
        if not len(self.values):
            return f"{name}: no numbers"
        return f"{name}: {len(self.values):,} values, from {self.values.min():.6g} to {self.values.max():.6g}"


class Roles(NamedTuple):
    inputs: list[LoggedSignal]
    outputs: list[LoggedSignal]
    doubt: str | None  # why the guess is not sure


def roles_of(signals: Sequence[LoggedSignal]) -> Roles:
    """Two or more of the signals must move."""
    likely = [signal for signal in signals if not NEITHER.search(signal.words)]
    likely = likely if len(likely) > 1 else list(signals)
    likely = sorted(sorted(likely, key=lambda signal: not role_by_name(signal))[:_MOST_COMPARED], key=likely.index)
    influence = influences(_on_one_grid(likely))
    names = np.array([role_by_name(signal) for signal in likely])
    held = np.array([max(signal.held, 0.0) for signal in likely])
    is_switch = np.array([len(np.unique(signal.values)) < _FEWEST_LEVELS for signal in likely])
    as_input = _FOR_A_NAME * names + _FOR_BEING_HELD * held
    as_output = -_FOR_A_NAME * (names + is_switch)
    # Under feedback the input answers the output too, but less.
    scores = influence - influence.T / 2 + as_input[:, None] + as_output
    np.fill_diagonal(scores, -np.inf)
    first, answer = map(int, np.unravel_index(scores.argmax(), scores.shape))
    inputs = [first]
    outputs = [answer]
    if names[first] > 0:
        inputs = np.flatnonzero(names > 0).tolist()
        outputs = _answers(inputs, scores, names < 0) or outputs
    doubt = _doubt(likely, influence, scores, inputs, outputs)
    return Roles([likely[k] for k in inputs], [likely[k] for k in outputs], doubt)


def role_by_name(signal: LoggedSignal) -> int:
    """Return 1 for an input's name, -1 for an output's, and 0 for any other."""
    return -1 if _OUTPUT.search(signal.words) else int(bool(_INPUT.search(signal.words)))


def _on_one_grid(signals: Sequence[LoggedSignal]) -> np.ndarray:
    """Signals of other lengths are taken to span the same time."""
    rows = max(len(signal.values) for signal in signals)
    return np.column_stack([signal.values[np.arange(rows) * len(signal.values) // rows] for signal in signals])


def _answers(inputs: Sequence[int], scores: np.ndarray, is_named: np.ndarray) -> list[int]:
    """Return the named outputs that answer best, at most one for each input, in the file's order."""
    ranked = np.argsort(-scores[list(inputs)].max(axis=0), kind="stable")
    return sorted([int(k) for k in ranked if is_named[k]][: len(inputs)])


def _doubt(
    signals: Sequence[LoggedSignal],
    influence: np.ndarray,
    scores: np.ndarray,
    inputs: Sequence[int],
    outputs: Sequence[int],
) -> str | None:
    def named(places: Sequence[int]) -> str:
        return " and ".join(signals[k].label for k in places)

    strength = influence[np.ix_(inputs, outputs)].max()
    best = scores[np.ix_(inputs, outputs)].max()
    rivals = scores.copy()
    rivals[np.ix_(inputs, outputs)] = -np.inf
    source, answer = map(int, np.unravel_index(rivals.argmax(), rivals.shape))
    if best - rivals[source, answer] < max((1 - _RIVAL) * strength, _CLEAR):
        return f"it could as well be {named([answer])} that answers {named([source])}"
    is_named = role_by_name(signals[inputs[0]]) > 0 > role_by_name(signals[outputs[0]])
    if strength < _CLEAR and not is_named:
        return f"{named(outputs)} does not clearly answer {named(inputs)}"
    if influence[np.ix_(outputs, inputs)].max() > max(strength, _CLEAR):
        return f"{named(inputs)} answers {named(outputs)} more than the other way round"
    return None
