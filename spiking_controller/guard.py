"""The guard of a running controller: its thresholds, its model of the rig, and its state in floating point."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isfinite
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from spiking_controller.arrays import block_diagonal, compact
from spiking_controller.rules import ARRAYS, NUMBERS, OutputLimits, Screen, SensorLimits, Watch

# Why a controller holds its safe inputs. The exports use the same numbers.
RUNNING = 0
TRIPPED = 1
UNANSWERED = 2
# Each fault is a state of `Screen` or of `Watch`. Those of an output only raise the alarm under on_mismatch = "warn".
SENSOR_FAULTS = {"tripped": TRIPPED, "unreadable": UNANSWERED}
OUTPUT_FAULTS = {"unreachable": TRIPPED, "astray": TRIPPED, "unanswered": UNANSWERED, "unsettled": UNANSWERED}
FAULTS = SENSOR_FAULTS | OUTPUT_FAULTS
# Up to so many signals, plain numbers are quicker than arrays.
_FEW = 10


class Shadow(NamedTuple):
    """A small model of each signal, with a load. C s is the signal's change since the first tick.

    s ← A (s + L [residuals for the states; for the loads]) + B (level - u₀),     from s = start · [signals; u₀; 1].
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    L: np.ndarray
    start: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class GuardRule:
    """One agent's guard, for one tick. Its signals are what is measured, and then any outputs measured apart."""

    sensors: SensorLimits
    outputs: OutputLimits
    shadow: Shadow
    window: int  # ticks
    safe_inputs: np.ndarray  # NaN where none is known, so that those applied at the start stand in
    stops: bool  # whether a fault of an output stops the controller


class Fault(NamedTuple):
    """What the guard found first."""

    kind: str  # a key of FAULTS
    signal: int  # among the agent's signals, or among its outputs
    value: float  # the reading, or the output
    time: float

    @property
    def code(self) -> int:
        return FAULTS[self.kind]


class Guard:
    """The guards of agents that share a tick. In each tick, call `screen`, `watch` and `advance`."""

    def __init__(self, rules: Sequence[GuardRule], places: np.ndarray) -> None:
        """`places` are those of the outputs among all signals."""
        self._places = places
        self._sensor_limits, self._output_limits = (
            list(map(np.concatenate, zip(*limits, strict=True)))
            for limits in ([rule.sensors for rule in rules], [rule.outputs for rule in rules])
        )
        self._as_numbers = len(self._sensor_limits[0]) <= _FEW
        self._windows = np.concatenate([np.full(len(rule.outputs.band), rule.window) for rule in rules])
        blocks = [_one_product(rule.shadow) for rule in rules]
        grid = [[block_diagonal([each[row][column] for each in blocks]) for column in range(4)] for row in range(3)]
        starts = [np.hsplit(rule.shadow.start, [len(rule.shadow.C), -1]) for rule in rules]
        from_signals, from_inputs, constants = zip(*starts, strict=True)
        self._start = sparse.hstack([block_diagonal(from_signals), block_diagonal(from_inputs), np.vstack(constants)])
        self._step = compact(sparse.block_array(grid))
        self._states = sum(len(rule.shadow.A) for rule in rules)

    def start(self, first: np.ndarray, applied: np.ndarray) -> None:
        """Begin anew, from these readings and inputs."""
        arithmetic = NUMBERS if self._as_numbers else ARRAYS
        sensors = zip(*map(self._split, [*self._sensor_limits, first]), strict=True)
        outputs = zip(*map(self._split, [*self._output_limits, first[self._places]]), strict=True)
        self._screens = [Screen(SensorLimits(*limits), start, arithmetic) for *limits, start in sensors]
        self._watches = [Watch(OutputLimits(*limits), start, arithmetic) for *limits, start in outputs]
        self._first = first
        self._ticks = 0
        self._next_review = self._windows.min()
        self._result = np.zeros(self._states + 2 * len(first))  # [s; the shadow; its last change]
        self._result[: self._states] = self._start @ np.r_[first, applied, 1.0]
        self.has_fault = False

    def _split(self, values: np.ndarray) -> list[Any]:
        return values.tolist() if self._as_numbers else [values]

    def _joined(self, parts: Sequence[Any]) -> np.ndarray:
        return np.array(parts) if self._as_numbers else parts[0]

    def screen(self, readings: np.ndarray) -> np.ndarray:
        """Return the readings, with a stand-in for each bad one."""
        changes = self._result[self._states + len(readings) :]
        if self._as_numbers:
            each = zip(self._screens, readings.tolist(), changes.tolist(), strict=True)
            screened = np.array(
                [one.step(x, False, dx) if isfinite(x) else one.step(0.0, True, dx) for one, x, dx in each]
            )
        else:
            good = np.isfinite(readings)
            screened = self._screens[0].step(np.where(good, readings, 0.0), ~good, changes)
        self._residuals = screened - self._first - self._result[self._states : self._states + len(readings)]
        return screened

    def watch(self, outputs: np.ndarray, errors: np.ndarray, aims: np.ndarray) -> np.ndarray:
        """Return what to add to the outputs before the law reads them. It is zero unless the input is capped."""
        arguments = zip(
            self._watches, *map(self._split, (outputs, errors, aims, self._residuals[self._places])), strict=True
        )
        caps, taken, learned = zip(*[watch.step(*values) for watch, *values in arguments], strict=True)
        self._for_loads = self._residuals.copy()
        self._residuals[self._places] = self._joined(taken)
        self._for_loads[self._places] = self._joined(learned)
        self._ticks += 1
        if self._ticks == self._next_review:
            left = -self._ticks % self._windows
            for watch, due in zip(self._watches, self._split(left == 0), strict=True):
                watch.review(due)
            self._next_review = self._ticks + np.where(left, left, self._windows).min()
        flags = [each.tripped | each.unreadable for each in self._screens]
        flags += [each.unreachable | each.astray | each.unanswered | each.unsettled for each in self._watches]
        self.has_fault = any(flags if self._as_numbers else map(np.any, flags))
        return self._joined(caps)

    def advance(self, moved_inputs: np.ndarray) -> None:
        """Take this tick's levels, less those at the start."""
        self._result = self._step.dot(
            np.concatenate([self._result[: self._states], self._residuals, self._for_loads, moved_inputs])
        )

    def flags(self, kind: str) -> np.ndarray:
        """Return whether each signal, or each output, has this fault now."""
        return self._joined(
            [getattr(each, kind) for each in (self._screens if kind in SENSOR_FAULTS else self._watches)]
        )


def _one_product(shadow: Shadow) -> list[list[np.ndarray]]:
    """Return the blocks from [s; both residuals; level - u₀] to [the next s; the shadow; its change]."""
    A, B, C, L, _ = shadow
    change = C @ (A - np.eye(len(A)))
    return [[first, *np.hsplit(first @ L, 2), last] for first, last in ((A, B), (C @ A, C @ B), (change, C @ B))]
