"""What a log's signals show by themselves: how the inputs were moved, and how the readings changed.

The fit is a long, free impulse response. It takes nothing from earlier readings, so it cannot mistake a fault of the
sensor or a load for dynamics. The checks of the readings all start from it.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from neuroctl.common.findings import Answer, Finding
from neuroctl.common.wording import counted
from neuroctl.identification.filters import stages
from neuroctl.logs.log import Log

MOST_ROWS = 20_000
_MOST_SINES = 3
# Pairs of a pole and a number of stages. They remember the last rows exactly, and older ones ever more roughly.
_MEMORIES = ((0.0, 16), (0.8, 12), (0.96, 8))
_ROWS_AHEAD = 5


def with_signals(log: Log, *, inputs: np.ndarray | None = None, rows: slice = slice(None)) -> Log:
    """Return the log with other inputs, or only some of its rows."""
    other = copy(log)
    other.t = log.t[rows]
    other.x = log.x[rows]
    other.y = log.y[rows]
    other.u = (log.u if inputs is None else inputs)[rows]
    other.usable = log.usable[rows][: len(other.t) - 1]
    return other


def longest_head(logs: Sequence[Log]) -> Log:
    return max(heads(logs), key=lambda log: len(log.t))


def heads(logs: Sequence[Log]) -> list[Log]:
    """Return the usable logs, cut to a bounded number of rows in all."""
    usable = [log for log in logs if log.usable.any()]
    cut = [with_signals(log, rows=slice(max(500, MOST_ROWS // len(usable)))) for log in usable]
    return [log for log in cut if log.usable.any()] or usable


def filled(values: np.ndarray) -> np.ndarray:
    """Return the columns with each empty cell taken from the last full one, or else from the first."""
    known = np.isfinite(values)
    if known.all():
        return values
    latest = np.maximum.accumulate(np.where(known, np.arange(len(values))[:, None], known.argmax(axis=0)), axis=0)
    return np.take_along_axis(values, latest, axis=0)


def delayed(inputs: np.ndarray, rows: float) -> np.ndarray:
    """Return the inputs' means over each step, if they act so many rows late."""
    places = np.arange(len(inputs))
    return np.column_stack([np.interp(places - rows, places, column) for column in filled(inputs).T])


def skipped_steps(logs: Sequence[Log]) -> tuple[str, ...]:
    """Return a note on the steps that give no equation, if there are any."""
    count = sum(int((~log.usable).sum()) for log in logs)
    return (f"skipped {counted(count, 'step')} at an empty cell, a gap or a repeated stamp",) if count else ()


def input_changes(logs: Sequence[Log]) -> np.ndarray:
    """Mark, for each step and input, whether it changes."""
    return np.vstack([np.diff(filled(log.u), axis=0) != 0 for log in logs])


def sines(logs: Sequence[Log]) -> int | None:
    """Return how few sines account for an input that changes in most rows, or None if three do not."""
    for column in np.flatnonzero(input_changes(logs).mean(axis=0) > 0.5):
        signals = [values for log in logs if len(values := filled(log.u)[:, column]) > 40]
        for count in range(1, _MOST_SINES + 1) if signals else ():
            # Sines obey a recursion over any stride. A long one tells them from a signal that is only smooth.
            strides = {1, 2, *(max(1, len(signals[0]) // (share * (count + 1))) for share in (5, 13))}
            if all(_miss(signals, 2 * count, stride) < 0.02 for stride in strides):
                return count
    return None


def _miss(signals: list[np.ndarray], order: int, stride: int) -> float:
    """Return the share of the signals that no linear recursion of this order foretells."""
    rows = [
        sliding_window_view(signal, order * stride + 1)[:, ::stride]
        for signal in signals
        if len(signal) > order * stride
    ]
    lags = np.vstack([windows - windows.mean(axis=0) for windows in rows])
    return float(
        np.linalg.norm(lags[:, -1] - lags[:, :-1] @ np.linalg.lstsq(lags[:, :-1], lags[:, -1])[0])
        / (np.linalg.norm(lags[:, -1]) + 1e-300)
    )


def in_open_loop(logs: Sequence[Log]) -> bool:
    """Whether the inputs cannot have followed the sensors' noise: they are mostly held, or smooth."""
    held = input_changes(logs).mean(axis=0) < 0.5
    columns = [[filled(log.u)[:, k] for log in logs if len(log.u) > 40] for k in np.flatnonzero(~held)]
    return all(signals and _miss(signals, 8, 1) < 2e-4 for signals in columns)


def few_sines(count: int, effect: Answer) -> Finding:
    return Finding(
        "input-not-excited",
        effect,
        f"an input is {'a ramp or one sine' if count == 1 else f'{count} sines'}, which cannot tell a dead time "
        "or a lag from other dynamics, and shows nothing at other frequencies",
        "Record random steps",
    )


def update_period(readings: np.ndarray) -> float | None:
    """Return the rows from one fresh reading to the next, for a sensor that repeats its value in between."""
    changes = np.abs(np.diff(readings))
    gaps = np.diff(np.flatnonzero(changes))
    if len(gaps) < 12 or (every := int(np.median(gaps))) == 1:
        return None
    # A sensor that is out of step with the rows is a row early or late. Rounding repeats too, but in few sizes.
    out_of_step = every > 2 and (np.abs(gaps - every) <= 1).mean() > 0.8 and (gaps < every - 1).mean() < 0.02
    sizes = np.unique(np.round(changes[changes > 0] / changes[changes > 0].min(), 1))
    return every if ((gaps % every == 0).mean() > 0.9 or out_of_step) and len(sizes) > 3 else None


def slow_sensor(log: Log) -> tuple[str, float] | None:
    """Describe the first measured signal that has an update period, and give that period."""
    for name, readings in zip(log.state_names, filled(log.x).T, strict=True):
        if every := update_period(readings):
            return f"{name!r} updates only every {every} rows, and repeats its value in between", every
    return None


@dataclass(frozen=True, eq=False)
class Increments:
    """Row k is about the change from reading k to reading k + 1."""

    explained: np.ndarray  # (steps, measured)
    unexplained: np.ndarray  # zero where the step is not known
    known: np.ndarray  # (steps,)

    @cached_property
    def scatter(self) -> np.ndarray:
        """Each signal's standard deviation of the unexplained change, which a few bad readings do not sway."""
        return np.percentile(np.abs(self.unexplained[self.known]), 80, axis=0) / 1.28

    def autocorrelation(self, lag: int) -> np.ndarray:
        """Of the unexplained changes. They are clipped, so that a few large ones do not decide it."""
        clipped = np.clip(self.unexplained, -3 * self.scatter, 3 * self.scatter)
        return (clipped[lag:] * clipped[:-lag]).sum(axis=0) / ((clipped**2).sum(axis=0) + 1e-300)


def increments_of(log: Log, *, looking_ahead: bool = False, leaving_out: np.ndarray | None = None) -> Increments:
    """With `looking_ahead`, a few later inputs count too, as they do behind a logger that smooths.

    `leaving_out` marks steps that are to have no say in the fit.
    """
    inputs = filled(log.u)
    inputs = inputs - inputs[0]
    if looking_ahead:
        inputs = np.vstack([inputs, np.tile(inputs[-1], (_ROWS_AHEAD, 1))])[_ROWS_AHEAD:]
    steps = len(inputs) - 1
    known = log.usable
    # A short log gets fewer stages, or they would fit anything.
    room = known.sum() / (4 * inputs.shape[1] * sum(count for _, count in _MEMORIES))
    columns = [np.ones((1, steps))]
    for pole, count in _MEMORIES:
        order = int(count * min(room, 1.0))
        columns.append(stages(inputs[:-1].T, pole, order)[1 if pole else 0 :].reshape(-1, steps))
        columns.append(np.maximum(pole, 0.5) ** np.minimum(np.arange(steps), 500)[None])  # the start, fading
    # A warm-up from cold fades as slowly as the rig does, and would pass for another gain at low readings.
    columns.append(stages(np.eye(1, steps) + 1e-30, pole, order)[1:, 0])
    regressors = np.vstack(columns).T
    regressors /= np.linalg.norm(regressors, axis=0) + 1e-300
    changes = np.diff(filled(log.x), axis=0)
    fitted = known if leaving_out is None else known & ~leaving_out
    gram = regressors[fitted].T @ regressors[fitted] + 1e-11 * np.eye(regressors.shape[1])
    explained = regressors @ linalg.cho_solve(linalg.cho_factor(gram), regressors[fitted].T @ changes[fitted])
    return Increments(explained, np.where(known[:, None], changes - explained, 0.0), known)


def sensor_noise(logs: Sequence[Log]) -> np.ndarray:
    """Return the deviation of each measured signal's white noise, at most. A change holds that of two readings."""
    increments = increments_of(longest_head(logs))
    return increments.unexplained[increments.known].std(axis=0) / np.sqrt(2)
