"""Soft moves: the pseudo-gradient gets a shift that starts where the plant is, and fades to nothing."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# σ(s) = 1 - 10 s³ + 15 s⁴ - 6 s⁵ goes from one to zero, with no slope and no bend at either end.
SIGMA = np.polynomial.Polynomial([1.0, 0.0, 0.0, -10.0, 15.0, -6.0])


def sigma(elapsed: float, move_time: float) -> float:
    if elapsed >= move_time:
        return 0.0
    s = elapsed / move_time
    return 1 - s * s * s * (10 - s * (15 - 6 * s))


class Change(NamedTuple):
    """At `time`, `offset` is added to the pseudo-gradient of the agent whose rows these are."""

    time: float
    rows: slice
    offset: np.ndarray
    target: np.ndarray  # that this stands for


class Term(NamedTuple):
    """From `start` to `end`, size · σ(t - start) is added to the pseudo-gradient; or if not `fades`, size itself."""

    start: float
    end: float
    size: np.ndarray
    fades: bool


@dataclass(frozen=True, eq=False)
class Moves:
    move_time: float = 0.0
    changes: Sequence[Change] = ()

    @property
    def end(self) -> float:
        return max((change.time for change in self.changes), default=0.0) + self.move_time

    def terms(self, first_error: np.ndarray, ticks: np.ndarray) -> list[Term]:
        """Return all that is added to the pseudo-gradient. A change waits for the next of its row's `ticks`.

        A change cuts its agent's move short, and takes over what is left of it.
        """
        rows = np.arange(len(first_error))
        terms = [Term(0.0, self.move_time, -first_error, True)] if self.move_time else []
        for time, changed_rows, offset, _ in sorted(self.changes, key=lambda change: change.time):
            tick = ticks[changed_rows.start]
            mine = (rows >= changed_rows.start) & (rows < changed_rows.stop)
            time = np.ceil(time / tick - 1e-6) * tick if tick else time
            step = np.zeros(len(rows))
            step[changed_rows] = offset
            left = -step
            for k, term in enumerate(list(terms)):
                if term.fades and term.end > time and term.size[changed_rows].any():
                    left = left + mine * term.size * sigma(time - term.start, self.move_time)
                    terms[k] = term._replace(size=term.size * ~mine)
                    terms.append(Term(term.start, time, term.size * mine, True))
            terms += [Term(time, np.inf, step, False), Term(time, time + self.move_time, left, True)]
        return [term for term in terms if term.end > term.start and term.size.any()]

    def breaks(self, terms: Sequence[Term]) -> list[float]:
        """Return the times between which the sum of the terms is a polynomial, from zero to infinity."""
        return sorted({0.0, np.inf, *(time for term in terms for time in (term.start, term.end))})

    def polynomial(self, terms: Sequence[Term], start: float, rows: int) -> np.ndarray:
        """Return the coefficients (rows, degree + 1) of that sum from `start` on, in (t - start) / move_time."""
        active = [term for term in terms if term.start <= start < term.end]
        result = np.zeros((rows, len(SIGMA.coef) if any(term.fades for term in active) else 1))
        for term in active:
            shape = np.ones(1)
            if term.fades:
                shape = np.asarray(
                    SIGMA(np.polynomial.Polynomial([(start - term.start) / self.move_time, 1])).coef, float
                )
            result[:, : len(shape)] += np.outer(term.size, shape)
        return result


class Shift:
    """The sum of the terms, step by step. It is worked out only while it changes."""

    def __init__(self, moves: Moves, terms: Sequence[Term], dt: float, value: np.ndarray) -> None:
        self._move_time = moves.move_time
        self._dt = dt
        self.value = value
        self._terms = [(*in_steps(term, dt), term) for term in terms]
        self._breaks = sorted({step for first, last, _ in self._terms for step in (first, last)} | {np.inf})
        self.rewind()

    def rewind(self) -> None:
        self.next_change = 0.0
        self._until = 0.0
        self._steady = 0 * self.value
        self._fading: list[tuple[float, np.ndarray]] = []

    def update(self, step: int) -> None:
        """Write the sum for this step to `value`, in place."""
        if step >= self._until:
            active = [(first, term) for first, last, term in self._terms if first <= step < last]
            self._steady = sum((term.size for _, term in active if not term.fades), np.zeros(len(self.value)))
            self._fading = [(first, term.size) for first, term in active if term.fades]
            self._until = next(later for later in self._breaks if later > step)
        self.value[:] = self._steady
        for first, size in self._fading:
            self.value += size * sigma((step - first) * self._dt, self._move_time)
        self.next_change = step + 1 if self._fading else self._until


def in_steps(term: Term, dt: float) -> tuple[float, float]:
    """Return the first step of a term, and the first after it."""
    return float(np.ceil(term.start / dt - 1e-6)), float(np.ceil(term.end / dt - 1e-6))
