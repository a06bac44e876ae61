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
_TURNS = (360.0, 2 * np.pi, *(2.0 ** np.arange(8, 33)))  # degrees, radians, and an encoder's counts


def prepared(logs: Sequence[Log]) -> tuple[list[Log], list[Finding]]:
    cleaned = []
    places = []
    findings = list[Finding]()
    for log in logs:
        codes = _error_codes(log)
        unwrapped = _unwrapped(_without(log, codes), findings)
        bad = codes | _bad_readings(unwrapped)
        cleaned.append(_with_rest_before(_without(unwrapped, bad)))
        places += [(log, row, column) for row, column in np.argwhere(bad)]
    if not places:
        return cleaned, findings
    log, row, column = places[0]
    message = (
        f"skipped {counted(len(places), 'bad reading')} that jumped out and back. The first is "
        f"{log.state_names[column]!r} = {log.x[row, column]:.4g}, in data row {row + 1} of {log.source}"
    )
    return cleaned, [*findings, Finding("bad-readings", "yes", message)]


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


def _error_codes(log: Log) -> np.ndarray:
    """Mark a value such as -127 that repeats exactly, far from all others, under inputs that gave others too."""
    marks = np.zeros(log.x.shape, bool)
    for column, readings in enumerate(filled(log.x).T):
        values = np.unique(readings)
        for code, others in ((values[0], values[1:]), (values[-1], values[:-1])) if len(values) > 10 else ():
            rows = readings == code
            inputs = filled(log.u)
            ordinary = (inputs[~rows].min(axis=0) <= inputs[rows]) & (inputs[rows] <= inputs[~rows].max(axis=0))
            if np.abs(others - code).min() > np.ptp(others) / 2 and 1 < rows.sum() < len(rows) / 4 and ordinary.all():
                marks[:, column] |= rows
    return marks & np.isfinite(log.x)


def _unwrapped(log: Log, findings: list[Finding]) -> Log:
    """Return the log with any angle that wraps made continuous, and add the finding."""
    for column, readings in enumerate(filled(log.x).T):
        turn = next((turn for turn in _TURNS if 0.85 * turn < np.ptp(readings) <= turn), 0.0)
        steps = np.abs(np.diff(readings))
        wraps = steps > turn / 2
        if turn and wraps.any() and steps[wraps].min() > 0.8 * turn and np.histogram(readings, 8)[0].all():
            turns = np.unwrap(readings, period=turn) - readings
            log = copy(log)
            log.x = log.x + np.outer(turns, np.arange(log.x.shape[1]) == column)
            log.y = log.y + np.outer(turns, [state == column for state in log.output_states])
            message = (
                f"{log.state_names[column]!r} wraps at {turn:.6g}, and was unwrapped. The controller cannot do that"
            )
            findings.append(Finding("wraps", "only-if", message, "Count whole turns, in the log and on the rig"))
    return log


def _bad_readings(log: Log) -> np.ndarray:
    """Mark the cells of the measured signals that jump out and straight back."""
    if log.usable.sum() < _FEWEST_ROWS:
        return np.zeros(log.x.shape, bool)
    bad = _far_out(filled(log.x))
    # Smaller ones show only beside what the inputs explain.
    for _ in range(_PASSES):
        head = with_signals(_without(log, bad), rows=slice(MOST_ROWS))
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
