"""Logs on an even grid, as unbroken segments."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from neuroctl.logs.log import Log
from neuroctl.models.signals import skipped_steps

# Stamps that wander by less than this share of a step count as even.
_JITTER = 0.03
# Up to this many missing rows are bridged for the filters' sake. A longer gap starts a new segment.
_BRIDGED = 4
_SHORTEST = 12
_LONGEST = 25_000


@dataclass(frozen=True, eq=False)
class Segment:
    """Rows one step apart. A row that is not `known` was filled in, and gives no equation."""

    t: np.ndarray
    inputs: np.ndarray
    measured: np.ndarray
    known: np.ndarray

    def rows(self, part: slice) -> "Segment":
        return Segment(self.t[part], self.inputs[part], self.measured[part], self.known[part])


def log_step(logs: Sequence[Log]) -> float:
    """Return the step of the coarsest log, as a round number if its stamps wander."""
    log = max(logs, key=lambda log: log.sample_time)
    steps = np.diff(log.t)[log.usable]
    if not len(steps):
        return log.sample_time
    mean = float(steps.mean())
    return float(f"{mean:.12g}" if steps.std() <= 1e-6 * mean else f"{mean:.3g}")


def on_grid(logs: Sequence[Log], step: float, multiple: int = 1) -> list[Segment]:
    """Return the segments, with rows `multiple` steps apart. Each input is its mean over the step after a row."""
    return [segment for log in logs for segment in _segments(log, step, multiple)]


def grid_notes(logs: Sequence[Log], step: float) -> list[str]:
    """Say what `on_grid` does to these logs."""
    notes = []
    if not all(_is_even(log, step) for log in logs):
        notes.append(f"put the rows on an even grid of {step:g} s: inputs are held, and measurements interpolated")
    elif any(np.ptp(np.diff(log.t)[log.usable]) > 1e-5 * step for log in logs):
        notes.append(f"the stamps wander a little, and were taken as {step:g} s apart")
    notes += skipped_steps(logs)
    return notes


def _complete(log: Log) -> np.ndarray:
    rows = np.flatnonzero(np.isfinite(np.c_[log.t, log.u, log.x]).all(axis=1))
    return rows[np.append(np.diff(log.t[rows]) > 0, True)] if len(rows) else rows


def _is_even(log: Log, step: float) -> bool:
    steps = np.diff(log.t)[log.usable] / step
    return bool(len(steps) and steps.std() < _JITTER and abs(steps.mean() - 1) < 0.01)


def _segments(log: Log, step: float, multiple: int) -> Iterator[Segment]:
    rows = _complete(log)
    even = _is_even(log, step)
    usual_step = log.sample_time
    for part in np.split(rows, np.flatnonzero(np.diff(log.t[rows]) > (_BRIDGED + 1.5) * usual_step) + 1):
        if len(part) < _SHORTEST:
            continue
        # Places are counted in steps, so that even rows fall on the grid exactly.
        widths = np.diff(log.t[part]) / step
        widths = np.maximum(np.round(widths), 1) if even else widths
        places = np.r_[0.0, np.cumsum(widths)]
        grid = np.arange(0, places[-1] + 1e-6, multiple)
        # A row that lacks a reading may still say when an input changed.
        logged = np.arange(part[0], part[-1] + 1)
        logged = logged[np.isin(logged, part) | np.isfinite(np.c_[log.t[logged], log.u[logged]]).all(axis=1)]
        changes_at = np.interp(log.t[logged], log.t[part], places)
        inputs = _inputs_on(grid, multiple, np.round(changes_at) if even else changes_at, log.u[logged], even)
        before = np.minimum(np.searchsorted(places, grid + 1e-6) - 1, len(widths) - 1)
        known = (widths[before] < 1.6 * usual_step / step) | (grid - places[before] < 1e-6)
        whole = Segment(log.t[part[0]] + step * grid, inputs, _interpolated(grid, places, log.x[part]), known)
        # Pieces of bounded length keep the memory bounded.
        for piece in np.array_split(np.arange(len(grid)), -(-len(grid) // _LONGEST)):
            if len(piece) >= _SHORTEST:
                yield whole.rows(slice(piece[0], piece[-1] + 1))


def _interpolated(at: np.ndarray, places: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(at, places, column) for column in values.T])


def _inputs_on(grid: np.ndarray, multiple: int, places: np.ndarray, inputs: np.ndarray, even: bool) -> np.ndarray:
    """Return each input's mean over the step after each point of the grid."""
    if even and multiple == 1:
        return inputs[np.searchsorted(places, grid, side="right") - 1]
    ends = np.r_[places, places[-1] + multiple]
    areas = np.cumsum(np.diff(ends)[:, None] * (inputs - inputs[0]), axis=0)
    areas = _interpolated(np.r_[grid, grid[-1] + multiple], ends, np.vstack([0 * areas[:1], areas]))
    return inputs[0] + np.diff(areas, axis=0) / multiple
