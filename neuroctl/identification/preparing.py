"""What is done to every log before it is fitted: bad readings are skipped, and a stated rest is put before it."""

from collections.abc import Sequence
from copy import copy

import numpy as np
from scipy import ndimage

from neuroctl.common.findings import Finding
from neuroctl.common.wording import counted
from neuroctl.identification.signals import MOST_ROWS, filled, increments_of, with_signals
from neuroctl.logs.log import Log

_ROWS_OF_REST = 8
_FEWEST_ROWS = 30
# A reading is bad if it jumps this many deviations out and back. If many do, that is what the signal is like.
_DEVIATIONS = 7.0
_MOST_BAD = 0.03
_PASSES = 3
_UNKNOWN_START = 30


def prepared(logs: Sequence[Log]) -> tuple[list[Log], list[Finding]]:
    cleaned = []
    places = []
    for log in logs:
        bad = _bad_readings(log)
        cleaned.append(_with_rest_before(_without(log, bad)))
        places += [(log, row, column) for row, column in np.argwhere(bad)]
    if not places:
        return cleaned, []
    log, row, column = places[0]
    message = (
        f"skipped {counted(len(places), 'bad reading')} that jumped out and straight back. The first is "
        f"{log.state_names[column]!r} = {log.x[row, column]:.4g}, in data row {row + 1} of {log.source}"
    )
    return cleaned, [Finding("bad-readings", "yes", message, "If the live sensor does this too, filter it")]


def _with_rest_before(log: Log) -> Log:
    """Write `inputs_before` as rows of rest, which every fit can use."""
    if log.inputs_before is None:
        return log
    longer = copy(log)
    start = np.nanmin(log.t)
    longer.t = np.r_[start - log.sample_time * np.arange(_ROWS_OF_REST, 0, -1), log.t] + _ROWS_OF_REST * log.sample_time
    longer.u = np.vstack([np.tile(log.inputs_before, (_ROWS_OF_REST, 1)), log.u])
    longer.x = np.vstack([np.tile(filled(log.x)[0], (_ROWS_OF_REST, 1)), log.x])
    longer.y = np.vstack([np.tile(filled(log.y)[0], (_ROWS_OF_REST, 1)), log.y])
    longer.usable = np.r_[np.ones(_ROWS_OF_REST - 1, bool), np.isfinite(log.x[0]).all(), log.usable]
    if log.derivatives is not None:
        longer.derivatives = np.vstack([np.zeros((_ROWS_OF_REST, log.x.shape[1])), log.derivatives])
    longer.inputs_before = None
    longer.added_rows = _ROWS_OF_REST
    return longer


def _without(log: Log, bad: np.ndarray) -> Log:
    """Return the log with those cells empty."""
    if not bad.any():
        return log
    cleaned = copy(log)
    rows = np.asarray(bad.any(axis=1))
    cleaned.x = np.where(rows[:, None], np.nan, log.x)
    cleaned.y = np.where(rows[:, None], np.nan, log.y)
    cleaned.usable = log.usable & ~rows[1:] & ~rows[:-1]
    return cleaned


def _bad_readings(log: Log) -> np.ndarray:
    """Mark the cells of the measured signals that jump out and straight back."""
    if log.usable.sum() < _FEWEST_ROWS:
        return np.zeros(log.x.shape, bool)
    bad = _far_out(filled(log.x))
    # Smaller ones show only beside what the inputs explain.
    for _ in range(_PASSES):
        head = with_signals(_without(log, bad), rows=MOST_ROWS)
        found = _unexplained_jumps(head) if head.usable.sum() >= _FEWEST_ROWS else bad[:0]
        if not found.any():
            break
        bad[: len(found)] |= found
    return bad & np.isfinite(log.x) & (bad.mean(axis=0) <= _MOST_BAD + 1 / len(bad))


def _least_jump(readings: np.ndarray) -> np.ndarray:
    """Return the size below which a jump may be a sensor's last digit, or is too small to matter."""
    sample = np.sort(readings[:: 1 + len(readings) // 50_000], axis=0)
    rises = np.diff(sample, axis=0)
    usual = np.ptp(np.percentile(sample, [2, 98], axis=0), axis=0)
    resolution = np.where(rises > 0, rises, np.inf).min(axis=0)
    return np.maximum(3 * resolution, 0.01 * usual)


def _far_out(readings: np.ndarray) -> np.ndarray:
    """Mark what lies far outside both its neighbours and the signal's largest usual moves."""
    medians = ndimage.median_filter(readings, (5, 1), mode="mirror")
    away = np.abs(readings - medians)
    moves = np.abs(np.diff(readings, axis=0))
    far = (away > 8 * np.percentile(moves, 95, axis=0)) & (away > 5 * _least_jump(readings))
    # At either end there is no way back to see, so the jump must be larger than any that stayed.
    lasting = np.abs(np.diff(medians, axis=0)).max(axis=0)
    far[[0, -1]] &= away[[0, -1]] > 2 * lasting
    return far


def _unexplained_jumps(log: Log) -> np.ndarray:
    increments = increments_of(log)
    least = np.maximum(_DEVIATIONS * increments.scatter, _least_jump(filled(log.x)))
    out = increments.unexplained[:-1]
    back = increments.unexplained[1:]
    size = np.minimum(np.abs(out), np.abs(back))
    jumps = (size > least) & (np.abs(out + back) < 0.4 * size)
    # At the start, the rig still answers inputs from before the log.
    jumps[:_UNKNOWN_START] = False
    return np.pad(jumps, ((1, 1), (0, 0)))
