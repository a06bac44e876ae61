"""Step 1, diagnose: what inputs and outputs show before a model is chosen.

Each hides the rig's quick motion, and blurs when it answered. The loop must allow for that much more dead time.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from neuroctl.common.errors import NoDesignError
from neuroctl.common.findings import Finding
from neuroctl.common.wording import listing
from neuroctl.identification.filters import Filters
from neuroctl.identification.regression import Load, Regression, on_grid
from neuroctl.identification.signals import (
    filled,
    heads,
    in_open_loop,
    increments_of,
    input_changes,
    longest_head,
    sines,
    slow_sensor,
    with_signals,
)
from neuroctl.identification.simple import simple_fit
from neuroctl.logs.log import Log
from neuroctl.scenario.internal_model import Exosystem

# A log with no more steps than this is a step test. It cannot pin down a model of high order.
_STEP_TEST = 4
_FITS_IN_PART = 0.93  # the share of a part's deviation that a simple model must explain
_FEWEST_ROWS = 60
_WIDEST_MEAN = 25
_PARTS = 9
_FEWEST_IN_A_PART = 12
_FEWEST_FOR_GAINS = 300
_STANDARD_ERRORS = 4.0
# From this ratio between the highest gain and the lowest, the rig is not linear.
_UNEVEN = 1.3
# A line in the spectrum is this many times above the power about it, and has this many periods in the log.
_CONTRAST = 25.0
_FEWEST_PERIODS = 3
# A smaller sine than this share of the reading's deviation is not worth a word.
_SMALLEST = 0.01
# Twice the logarithm of the likelihood ratio from which a fit with the sine is clearly better.
_CLEAR = 50.0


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
    if sensor := slow_sensor(log):
        return LoggerFlaw(sensor[0], sensor[1] / 4)
    for name, readings in zip(log.state_names, filled(log.x).T, strict=True):
        if flaw := _logged_on_change(name, readings) or _interpolated(name, readings, filled(log.u)):
            return flaw
    return _smoothed(log)


def _logged_on_change(name: str, readings: np.ndarray) -> LoggerFlaw | None:
    changes = np.abs(np.diff(readings))
    moved = np.flatnonzero(changes)
    if len(moved) < 12 or len(moved) > 0.9 * len(changes):
        return None
    sizes = changes[moved]
    multiples = sizes / sizes.min()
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


@dataclass(frozen=True)
class UnevenGain:
    output: str
    lowest: float
    highest: float
    steepest_at: float

    @property
    def finding(self) -> Finding:
        message = (
            f"the plant is not linear over this log: over the range of {self.output!r} its gain runs from "
            f"{self.lowest:.2g} to {self.highest:.2g} times the model's, and is highest near {self.steepest_at:.4g}. "
            "The loop allows for the highest"
        )
        return Finding("not-linear", "yes", message, "Record smaller steps about the target")


def uneven_gain(logs: Sequence[Log]) -> UnevenGain | None:
    """In each part of an output's range, set its changes against those that a linear fit explains."""
    log = longest_head(logs)
    # Under feedback, an impulse response can be far from the rig's.
    if log.usable.sum() < _FEWEST_FOR_GAINS or not in_open_loop([log]):
        return None
    increments = increments_of(log)
    readings = filled(log.x)
    found = []
    for k, name in enumerate(log.output_names):
        levels = (readings[1:, k] + readings[:-1, k])[increments.known] / 2
        explained = increments.explained[increments.known, k]
        unexplained = increments.unexplained[increments.known, k]
        parts = _parts(levels)
        energies = np.array([explained[part] @ explained[part] for part in parts]) + 1e-300
        gains = 1 + np.array([explained[part] @ unexplained[part] for part in parts]) / energies
        left = [unexplained[part] - (gain - 1) * explained[part] for part, gain in zip(parts, gains, strict=True)]
        errors = _STANDARD_ERRORS * np.array([values.std() for values in left]) / np.sqrt(energies)
        steepest = int((gains - errors).argmax())
        flattest = int((gains + errors).argmin())
        if gains[steepest] - errors[steepest] > _UNEVEN * max(gains[flattest] + errors[flattest], 0.0):
            level = float(np.median(levels[parts[steepest]]))
            found.append(UnevenGain(name, max(float(gains[flattest]), 0.0), float(gains[steepest]), level))
    return max(found, key=lambda uneven: uneven.highest, default=None)


def _parts(levels: np.ndarray) -> list[np.ndarray]:
    """Return the rows of parts that are equally full, and of parts that are equally wide.

    A reading passes quickly through a steep part, so few rows fall there.
    """
    order = np.argsort(levels)
    edges = np.searchsorted(levels[order], np.linspace(levels.min(), levels.max(), _PARTS + 1)[1:-1])
    equally_wide = [part for part in np.split(order, edges) if len(part) >= _FEWEST_IN_A_PART]
    return np.array_split(order, _PARTS) + equally_wide


def periodic_load(logs: Sequence[Log], exosystem: Exosystem) -> float | None:
    """Return the frequency, in rad/s, of a sine in the readings that is neither the inputs' nor the exosystem's."""
    log = longest_head(logs)
    steps = len(log.usable)
    if log.usable.sum() < 100:
        return None
    step = float(np.diff(log.t)[log.usable].mean())
    window = np.hanning(steps)
    resolution = 2 * np.pi / (steps * step)
    input_power = _power(np.diff(filled(log.u), axis=0), window)
    for changes, readings in zip(increments_of(log).unexplained.T, filled(log.x).T, strict=True):
        power = _power(changes[:, None], window)
        contrasts = _contrast(power)[:, 0]
        line = int(contrasts.argmax())
        of_inputs = _contrast(input_power)[max(line - 1, 0) : line + 2].max() > _CONTRAST / 2
        if contrasts[line] < _CONTRAST or of_inputs:
            continue
        frequency, amplitude = _refined(changes, step, (line - 1) * resolution, (line + 1) * resolution)
        stated = any(abs(abs(root) - frequency) < resolution for root in exosystem.roots)
        if stated or amplitude <= _SMALLEST * readings.std():
            continue
        if confirmed := _confirmed(log, step, exosystem, frequency, resolution):
            return confirmed
    return None


def _confirmed(log: Log, step: float, exosystem: Exosystem, frequency: float, resolution: float) -> float | None:
    """Return the frequency near this one with which a fit with poles does best, if it has need of a sine at all.

    Slow dynamics that the impulse response missed can look like a line.
    """
    measured, inputs, _ = log.sizes
    filters = Filters(step, 0.7, measured, inputs, 2, max(3, 20 // inputs))
    segments = on_grid([log], step)

    def misfit(*frequencies: float) -> float:
        fit = Regression(segments, filters, exosystem, False, Load(frequencies=frequencies)).fit()
        return 0.0 if fit is None else fit.misfit

    bounds = (frequency - resolution / 4, frequency + resolution / 4)
    best = optimize.minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-3 * resolution})
    return float(best.x) if (misfit() - best.fun) * log.usable.sum() * measured > _CLEAR else None


def _power(signals: np.ndarray, window: np.ndarray) -> np.ndarray:
    return np.abs(np.fft.rfft((signals - signals.mean(axis=0)) * window[:, None], axis=0)) ** 2


def _contrast(power: np.ndarray) -> np.ndarray:
    """Return each frequency's power over the median of its neighbours', on the side where that is higher."""
    typical = ndimage.median_filter(power, (9, 1), mode="mirror")
    places = np.arange(len(power))
    above = typical[np.minimum(places + 7, len(power) - 1)]
    below = typical[np.maximum(places - 7, 0)] * (places >= 10)[:, None]
    contrast = power / (np.maximum(above, below) + 1e-300)
    contrast[:_FEWEST_PERIODS] = 0.0
    return contrast


def _refined(changes: np.ndarray, step: float, low: float, high: float) -> tuple[float, float]:
    """Return the frequency between these two that explains most of the changes, and its sine's amplitude."""
    t = step * np.arange(len(changes))

    def fitted(frequency: float) -> tuple[float, float]:
        basis = np.c_[np.cos(frequency * t), np.sin(frequency * t), np.ones(len(t))]
        weights = np.linalg.lstsq(basis, changes)[0]
        return float(np.linalg.norm(changes - basis @ weights)), float(np.hypot(*weights[:2]))

    options = {"xatol": 1e-4 * (high - low)}
    frequency = float(optimize.minimize_scalar(lambda f: fitted(f)[0], bounds=(low, high), options=options).x)
    return frequency, fitted(frequency)[1] / (2 * np.sin(frequency * step / 2))


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """What the logs show by themselves. That sets the margins, and which models are tried."""

    logs: Sequence[Log]
    steps: int  # of the input that changes least
    sines: int | None  # how few make up an input, if few do
    flaw: LoggerFlaw | None
    steepest: float  # the highest gain in any part of the range, over the linear model's
    load: Load
    findings: tuple[Finding, ...]

    @property
    def is_step_test(self) -> bool:
        return self.steps <= _STEP_TEST


def diagnose(logs: Sequence[Log], exosystem: Exosystem) -> Diagnosis:
    steps = int(input_changes(logs).sum(axis=0).min())
    flaw = logger_flaw(logs)
    uneven = uneven_gain(logs) if steps > _STEP_TEST else None
    frequency = periodic_load(logs, exosystem) if steps > _STEP_TEST else None
    findings = [found.finding for found in (flaw, uneven) if found is not None]
    if frequency:
        message = (
            f"a periodic load acts in the log, with a period of {2 * np.pi / frequency:.3g} s. It was kept out of the "
            "model, and is in the replay's range"
        )
        findings += [Finding("periodic-load", "yes", message, f"To reject it, set frequencies = [{frequency:.4g}]")]
    load = Load(frequencies=(frequency,) if frequency else ())
    return Diagnosis(logs, steps, sines(heads(logs)), flaw, uneven.highest if uneven else 1.0, load, tuple(findings))


def other_readings(logs: Sequence[Log], exosystem: Exosystem) -> Iterator[tuple[list[Log], Finding]]:
    """Yield other ways to read logs that give no design, each with what is to be said about it."""
    log = logs[0]
    sensors = log.state_names[len(log.output_names) :]
    if len(sensors) > log.loads:
        as_loads = [copy(each) for each in logs]
        for each in as_loads:
            each.loads = len(sensors)
        message = f"{listing(sensors)} gave no design as `sensors`, and is fed forward as a measured load"
        yield as_loads, Finding("sensors-as-loads", "yes", message, "List it under `loads`")

    def explained(part: Log) -> float:
        with suppress(NoDesignError):
            return fit.explained if (fit := simple_fit([part], exosystem, at_rest=False)) else 0.0
        return 0.0

    if len(logs) > 1 or log.sizes[:2] != (1, 1) or explained(log) > _FITS_IN_PART - 0.1:
        return
    # Something else, such as an open door, may have acted in a part. The longest end that fits is kept.
    for share in np.arange(0.9, 0.25, -0.1):
        kept = round(share * len(log.t))
        for rows in (slice(kept), slice(len(log.t) - kept, None)):
            part = with_signals(log, rows=rows)
            if kept > _FEWEST_ROWS and input_changes([part]).any() and explained(part) > _FITS_IN_PART:
                span = f"[{np.nanmin(part.t):.6g}, {np.nanmax(part.t):.6g}]"
                message = f"one model fits the seconds {span} of the log, and not the rest, which was left out"
                yield [part], Finding("part-left-out", "only-if", message, f"If that is right, set span = {span}")
                return
