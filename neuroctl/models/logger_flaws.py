"""What a logger did to the readings: filled rows in, repeated them, or smoothed them.

Each hides the rig's quick motion, and blurs when it answered. The loop must allow for that much more dead time.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from neuroctl.base.findings import Finding
from neuroctl.logs.log import Log
from neuroctl.models.increments import increments_of
from neuroctl.models.signals import filled, in_open_loop, longest_head

_FEWEST_ROWS = 60
_WIDEST_MEAN = 25


@dataclass(frozen=True)
class LoggerFlaw:
    message: str
    blur: float  # in rows

    @property
    def finding(self) -> Finding:
        message = f"{self.message}, so the log hides the rig's quick motion and its noise. The loop allows for that"
        return Finding("processed-readings", "only-if", message, "Log every raw reading")


def logger_flaw(logs: Sequence[Log]) -> LoggerFlaw | None:
    log = longest_head(logs)
    if log.usable.sum() < _FEWEST_ROWS:
        return None
    for name, readings in zip(log.state_names, filled(log.x).T, strict=True):
        if flaw := _repeated(name, readings) or _interpolated(name, readings, filled(log.u)):
            return flaw
    return _smoothed(log)


def _repeated(name: str, readings: np.ndarray) -> LoggerFlaw | None:
    changes = np.abs(np.diff(readings))
    moved = np.flatnonzero(changes)
    if len(moved) < 12 or len(moved) > 0.9 * len(changes):
        return None
    sizes = changes[moved]
    gaps = np.diff(moved)
    every = int(np.median(gaps))
    regular = every > 1 and (gaps % every == 0).mean() > 0.9
    multiples = sizes / sizes.min()
    if regular and len(np.unique(np.round(multiples, 1))) > 3:
        return LoggerFlaw(f"{name!r} updates only every {every} rows, and repeats its value in between", every / 4)
    # A sensor's own rounding repeats too, but it has no changes of one and a half times its smallest one.
    between = np.count_nonzero(np.abs(multiples - 1.5) < 0.15)
    if between < max(3, 0.05 * np.count_nonzero(multiples < 2.5)) or sizes.min() < 1e-3 * np.ptp(readings):
        return None
    repeats = 1 - len(moved) / len(changes)
    message = f"{name!r} repeats its last value in {repeats:.0%} of the rows, as when only changes are logged"
    return LoggerFlaw(message, 0.3)


def _interpolated(name: str, readings: np.ndarray, inputs: np.ndarray) -> LoggerFlaw | None:
    """Between two fresh readings, the filled-in ones lie on a straight line."""
    bends = np.diff(readings, 2)
    for every in range(min(20, len(bends) // 15), 1, -1):
        by_phase = np.array([np.abs(bends[phase::every]).mean() for phase in range(every)])
        *_, straight, sharp = np.sort(by_phase)
        rows = np.arange(by_phase.argmax(), len(bends), every)
        # Inputs that change at regular rows bend a raw reading there too.
        if straight < 0.15 * sharp and _apart_from_inputs(bends, inputs, rows, 2 * every + 10) > 2 * straight:
            return LoggerFlaw(f"{name!r} is fresh only every {every} rows, and interpolated in between", every / 6)
    return None


def _apart_from_inputs(bends: np.ndarray, inputs: np.ndarray, rows: np.ndarray, memory: int) -> float:
    """Return the usual size of the bends in these rows, less what the inputs' recent changes explain."""
    changes = np.diff(inputs, axis=0, prepend=inputs[:1])
    recent = np.hstack([changes[np.maximum(rows + 1 - age, 0)] for age in range(memory)])
    left = bends[rows] - recent @ np.linalg.lstsq(recent, bends[rows])[0]
    return float(np.median(np.abs(left)))


def _smoothed(log: Log) -> LoggerFlaw | None:
    """A reading's noise leaves a running mean as it entered it, only later and with the other sign.

    In raw readings that is the next row.
    """
    increments = increments_of(log, looking_ahead=in_open_loop([log]))
    widths = range(1, min(_WIDEST_MEAN, len(log.t) // 10) + 1)
    correlations = np.array([increments.autocorrelation(width) for width in widths])
    chance = 5 / np.sqrt(increments.known.sum())
    for name, column in zip(log.state_names, correlations.T, strict=True):
        # A ringing mode that the fit missed gives a broad dip, and a running mean a sharp one.
        padded = np.r_[1.0, column, 0.0]
        dips = np.minimum(padded[:-2], padded[2:]) - column
        width = int(dips.argmax()) + 1
        # A quick mode's dip is sharp too, but it comes again. Of the widest, that cannot be told.
        is_single = width < len(column) and column[width:].min() > min(0.6 * column[width - 1], -chance)
        if width > 1 and column[0] > -0.2 and dips.max() > max(0.2, chance) and is_single:
            return LoggerFlaw(f"{name!r} was smoothed over about {width} rows", width / 8)
    return None
