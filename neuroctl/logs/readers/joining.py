"""Signals with time stamps of their own, joined in time: inputs are held, and measurements are put on one grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from neuroctl.common.errors import InputError
from neuroctl.logs.log import MAX_ROWS

# Stamps within this share of a step are one instant, at which a logger wrote several messages in turn.
_SAME_INSTANT = 0.1
# In a signal's own steps: a measurement is not bridged over a longer gap, and a stream of inputs not held.
_GAP = 1.6
_DROPOUT = 5.0


@dataclass(frozen=True, eq=False)
class Signal:
    name: str
    values: np.ndarray
    t: np.ndarray | None  # seconds after `origin`
    origin: float = 0.0


def on_one_clock(signals: Sequence[Signal]) -> bool:
    """Whether the signals are the columns of one table, in which an empty cell is a missed sample."""
    first = signals[0]
    for other in signals[1:]:
        same = other.t is first.t or (np.array_equal(other.t, first.t, equal_nan=True) and other.origin == first.origin)  # type: ignore[arg-type]
        if not same:
            return False
    whole = np.all([np.isfinite(signal.values) for signal in signals], axis=0)
    return bool((whole[1:] & whole[:-1]).mean() > 0.05) if len(whole) > 1 else True


def joined(inputs: Sequence[Signal], measured: Sequence[Signal]) -> tuple[np.ndarray, list[np.ndarray], str]:
    """Return the grid, the inputs and then the measurements on it, and what was done."""
    origin = min(signal.origin for signal in (*inputs, *measured))
    held, read = ([_samples(signal, origin) for signal in group] for group in (inputs, measured))
    if few := [signal.name for signal, (t, _) in zip(measured, read, strict=True) if len(t) < 3]:
        raise InputError(f"{few[0]!r} has fewer than three samples with a time; choose another, or record it")
    end = max(t[-1] for t, _ in held + read)
    read = [_held_between_changes(t, values, end) for t, values in read]
    steps = [float(np.median(np.diff(t))) for t, _ in read]
    # The slowest measurement sets the grid, since samples that it never took cannot be made up.
    slowest = next(k for k, step in enumerate(steps) if step > 0.95 * max(steps))
    grid = read[slowest][0]
    near = _SAME_INSTANT * steps[slowest]
    held = [(_snapped(t, grid, near), values) for t, values in held]
    columns = [_held(t, values, grid, steps[slowest]) for t, values in held]
    columns += [
        _bridged(_snapped(t, grid, near * step / steps[slowest]), values, grid, step)
        for (t, values), step in zip(read, steps, strict=True)
    ]
    whole = np.flatnonzero(np.isfinite(columns).all(axis=0))
    if len(whole) < 3:
        spans = ", ".join(
            f"{signal.name!r} from {t[0]:.6g} to {t[-1]:.6g} s"
            for signal, (t, _) in zip((*inputs, *measured), held + read, strict=True)
        )
        raise InputError(f"the signals do not overlap in time ({spans}); record them with one clock and one time unit")
    kept = slice(whole[0], whole[-1] + 1)
    said = (
        f"joined in time, on the stamps of {measured[slowest].name!r}: the inputs were held from each of their "
        "stamps to the next" + (", and the other measurements interpolated" if len(measured) > 1 else "")
    )
    return grid[kept], [column[kept] for column in columns], said


def _samples(signal: Signal, origin: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the known samples in order of time. Of several with one stamp, the last counts."""
    assert signal.t is not None
    known = np.isfinite(signal.t) & np.isfinite(signal.values)
    if not known.any():
        raise InputError(f"{signal.name!r} has no sample with a time; choose another, or record it")
    t = signal.t[known] + (signal.origin - origin)
    values = signal.values[known]
    last = np.append(np.diff(t) > 0, True)
    return t[last], values[last]


def _held_between_changes(t: np.ndarray, values: np.ndarray, end: float) -> tuple[np.ndarray, np.ndarray]:
    """A coarse sensor that is logged only when it changes has no gaps: it reads the same in between."""
    gaps = np.diff(t)
    changes = np.abs(np.diff(values))
    step = float(np.percentile(gaps, 10))
    on_change = changes.all() and np.median(changes) < 1.01 * changes.min() and np.percentile(gaps, 90) > _GAP * step
    if not on_change or (end - t[0]) / step > MAX_ROWS:
        return t, values
    grid = np.arange(t[0], end + step / 2, step)
    return grid, values[np.searchsorted(t, grid + _SAME_INSTANT * step, "right") - 1]


def _snapped(t: np.ndarray, grid: np.ndarray, near: float) -> np.ndarray:
    after = np.clip(np.searchsorted(grid, t), 1, len(grid) - 1)
    nearest = np.where(t - grid[after - 1] < grid[after] - t, grid[after - 1], grid[after])
    # An input that is far faster than the grid has many stamps near each instant, and needs no help.
    fast = len(t) > 2 and np.median(np.diff(t)) < 2 * near
    return t if fast else np.where(np.abs(t - nearest) <= near, nearest, t)


def _held(t: np.ndarray, values: np.ndarray, grid: np.ndarray, step: float) -> np.ndarray:
    """Return the held input's mean from each instant to the next, or NaN where it is not known."""
    edges = np.append(grid, grid[-1] + step)
    first = np.searchsorted(t, edges[:-1], "right") - 1
    last = np.searchsorted(t, edges[1:], "left") - 1
    area = np.append(0.0, np.cumsum((values[:-1] - values[0]) * np.diff(t)))
    latest = np.append(first, last[-1]).clip(0)
    means = values[0] + np.diff(area[latest] + (values[latest] - values[0]) * (edges - t[latest])) / np.diff(edges)
    means = np.where(first == last, values[first], means)
    unknown = first < 0
    if len(t) > 2:
        usual_step = float(np.median(np.diff(t)))
        # An input that is logged only when it changes holds for good. A stream that falls silent is not known.
        if (np.diff(values) == 0).mean() > 0.1 or (
            usual_step < _GAP * step and np.percentile(np.diff(t), 90) < _GAP * usual_step
        ):
            silent = np.append(np.diff(t), np.inf) > max(_DROPOUT * usual_step, _GAP * step)
            unknown |= silent[last] & (edges[1:] - t[last] > _GAP * max(usual_step, step))
    return np.where(unknown, np.nan, means)


def _bridged(t: np.ndarray, values: np.ndarray, grid: np.ndarray, step: float) -> np.ndarray:
    after = np.clip(np.searchsorted(t, grid), 1, len(t) - 1)
    known = (t[after] == grid) | (t[after - 1] == grid) | (t[after] - t[after - 1] < _GAP * step)
    return np.where(known, np.interp(grid, t, values, np.nan, np.nan), np.nan)
