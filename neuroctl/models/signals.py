"""What a log's signals show by themselves: how the inputs were moved, and how the sensors were read."""

from collections.abc import Sequence
from copy import copy

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from neuroctl.base.findings import Answer, Finding
from neuroctl.base.wording import counted
from neuroctl.logs.log import Log

MOST_ROWS = 20_000
_MOST_SINES = 3


def with_signals(log: Log, *, inputs: np.ndarray | None = None, rows: int | None = None) -> Log:
    """Return the log with other inputs, or only its first rows."""
    other = copy(log)
    other.t = log.t[:rows]
    other.x = log.x[:rows]
    other.y = log.y[:rows]
    other.u = (log.u if inputs is None else inputs)[:rows]
    other.usable = log.usable[: len(other.t) - 1]
    return other


def longest_head(logs: Sequence[Log]) -> Log:
    return max(heads(logs), key=lambda log: len(log.t))


def heads(logs: Sequence[Log]) -> list[Log]:
    """Return the usable logs, cut to a bounded number of rows in all."""
    usable = [log for log in logs if log.usable.any()]
    cut = [with_signals(log, rows=max(500, MOST_ROWS // len(usable))) for log in usable]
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
        f"an input is {'one sine' if count == 1 else f'{count} sines'}, which cannot tell a dead time or a lag from "
        "other dynamics, and shows nothing at other frequencies",
        "Record random steps",
    )


def slow_sensor(logs: Sequence[Log]) -> str | None:
    """Describe a measured signal that changes only in every so many rows."""
    log = logs[0]
    for name, column in zip(log.state_names, filled(log.x).T, strict=True):
        gaps = np.diff(np.flatnonzero(np.diff(column)))
        if len(gaps) >= 12 and (every := int(np.median(gaps))) > 1:
            regular = (np.abs(gaps - every) <= (every > 2)).mean() > 0.8 and (gaps < every - 1).mean() < 0.02
            if regular and len(np.unique(np.abs(np.diff(column)).round(12))) > 6:
                return f"{name!r} is a sensor that updates only every {every} rows, and repeats its value in between"
    return None
