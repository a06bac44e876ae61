"""The targets' path. A move is a shift of the pseudo-gradient that starts where the plant is, and fades to nothing."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spiking_controller.arrays import consecutive_indices
from spiking_controller.law import ControlLaw

# σ(s) = 1 - 10 s³ + 15 s⁴ - 6 s⁵ goes from one to zero, with no slope and no bend at either end.
SIGMA = np.polynomial.Polynomial([1.0, 0.0, 0.0, -10.0, 15.0, -6.0])
# A board has room for so many moves at once. So beyond two, they begin at least a third of the move time apart, and
# the targets that come in between are gathered into one.
SLOTS = 4


def sigma(elapsed: float, move_time: float) -> float:
    if elapsed >= move_time:
        return 0.0
    s = max(elapsed, 0.0) / move_time
    return 1 - s * s * s * (10 - s * (15 - 6 * s))


def spacing(move_time: float, tick: float) -> int:
    """Return the ticks from the beginning of one move to that of the next, while two or more are under way."""
    return math.ceil(move_time / (SLOTS - 1) / tick - 1e-6)


class TargetChange(NamedTuple):
    """A new target that is known ahead. It waits for its agent's next tick."""

    time: float
    agent: int
    target: np.ndarray


class Move(NamedTuple):
    """From `start` on, size · σ is added to these rows of the pseudo-gradient."""

    start: float
    rows: np.ndarray
    size: np.ndarray


class Path:
    """`offset` is Q for the latest targets, and `shift` what the moves under way still add to it."""

    def __init__(
        self, laws: Sequence[ControlLaw], ticks: Sequence[float], changes: Sequence[TargetChange] = ()
    ) -> None:
        """`ticks` are each agent's, in seconds; or zeros, for continuous time."""
        self._laws = laws
        self._ticks = ticks
        self._rows = consecutive_indices([law.outputs for law in laws])
        self.move_time = laws[0].move_time
        self.offset = np.concatenate([law.Q for law in laws])
        self._changes = sorted(
            (change._replace(time=self._on_a_tick(change)) for change in changes), key=lambda c: c.time
        )
        self.rewind()

    def _on_a_tick(self, change: TargetChange) -> float:
        tick = self._ticks[change.agent]
        return math.ceil(change.time / tick - 1e-6) * tick if tick else change.time

    def rewind(self) -> None:
        """Return to the time before the first tick. The targets stay."""
        self.moves: list[Move] = []
        self._waiting = deque(self._changes)
        self._latest: dict[int, tuple[Move, float]] = {}  # each agent's last move, and the start of the one before it
        self._has_begun = False

    def begin(self, first_error: np.ndarray) -> None:
        """Start from the present outputs, whose pseudo-gradient this is."""
        self._has_begun = True
        if self.move_time:
            self.moves = [Move(0.0, np.arange(len(first_error)), -first_error)]

    def set_target(self, now: float, agent: int, target: np.ndarray) -> None:
        rows = self._rows[agent]
        offset = -self._laws[agent].target_gain @ target
        size = self.offset[rows] - offset
        self.offset[rows] = offset
        if not (self._has_begun and self.move_time and size.any()):
            return
        tick = self._ticks[agent]
        soon = now - 1e-6 * (tick or self.move_time)
        last, before = self._latest.get(agent, (None, -np.inf))
        if last is not None and last.start > soon:
            last.size[:] += size
            return
        previous = 0.0 if last is None else last.start
        gap = spacing(self.move_time, tick) * tick if tick else self.move_time / (SLOTS - 1)
        ended = before + (math.ceil(self.move_time / tick - 1e-6) * tick if tick else self.move_time)
        move = Move(max(now, min(previous + gap, ended)), rows, size)
        self._latest[agent] = move, previous
        self.moves.append(move)

    def follow_schedule(self, now: float) -> None:
        while self._waiting and self._waiting[0].time <= now * (1 + 1e-9):
            self.set_target(*self._waiting.popleft())

    @property
    def next_change(self) -> float:
        """The time from which the pseudo-gradient's constant may differ from what it is now."""
        return 0.0 if self.moves else self._waiting[0].time * (1 - 1e-9) if self._waiting else np.inf

    def shift(self, now: float) -> np.ndarray:
        """Return what the moves add at this time, and forget those that have ended."""
        shift = np.zeros(len(self.offset))
        for start, rows, size in self.moves:
            shift[rows] += size * sigma(now - start, self.move_time)
        self.moves = [move for move in self.moves if now - move.start < self.move_time]
        return shift


class MoveTerm(NamedTuple):
    """From `start` to `end`, size · σ(t - start) is added to the pseudo-gradient; or if not `fades`, size itself."""

    start: float
    end: float
    size: np.ndarray
    fades: bool


def terms_of(
    laws: Sequence[ControlLaw], ticks: Sequence[float], changes: Sequence[TargetChange], first_error: np.ndarray
) -> list[MoveTerm]:
    """Return all that a whole run's moves add to the pseudo-gradient, for an engine that must know them ahead."""
    path = Path(laws, ticks, changes)
    path.begin(first_error)
    terms = [MoveTerm(0.0, path.move_time, move.size, True) for move in path.moves]
    if not path.move_time:
        while (time := path.next_change / (1 - 1e-9)) < np.inf:
            before = path.offset.copy()
            path.follow_schedule(time)
            terms.append(MoveTerm(time, np.inf, path.offset - before, False))
    path.follow_schedule(np.inf)
    for start, rows, part in path.moves[1:]:
        size = np.zeros(len(first_error))
        size[rows] = part
        terms += [MoveTerm(start, np.inf, -size, False), MoveTerm(start, start + path.move_time, size, True)]
    return [term for term in terms if term.size.any()]


def polynomial(terms: Sequence[MoveTerm], start: float, move_time: float, rows: int) -> np.ndarray:
    """Return the coefficients (rows, degree + 1) of the terms' sum from `start` on, in (t - start) / move_time."""
    active = [term for term in terms if term.start <= start < term.end]
    result = np.zeros((rows, len(SIGMA.coef) if any(term.fades for term in active) else 1))
    for term in active:
        shape = (
            SIGMA(np.polynomial.Polynomial([(start - term.start) / move_time, 1])).coef if term.fades else np.ones(1)
        )
        result[:, : len(shape)] += np.outer(term.size, np.asarray(shape, float))
    return result


def in_steps(term: MoveTerm, dt: float) -> tuple[float, float]:
    """Return the first step of a term, and the first after it."""
    return float(np.ceil(term.start / dt - 1e-6)), float(np.ceil(term.end / dt - 1e-6))


def softened(t: np.ndarray, step: np.ndarray, move_time: float) -> np.ndarray:
    """Return the answer to a soft move, from the answer to a step at these even times."""
    shares = -np.diff(SIGMA(np.minimum(t / move_time, 1.0)))
    return np.apply_along_axis(lambda column: np.convolve(column, shares)[: len(t)], 0, step)
