"""A sine in the readings that neither the inputs nor the exosystem account for."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, optimize

from neuroctl.logs.log import Log
from neuroctl.models.filtered.grid import on_grid
from neuroctl.models.filtered.loads import Load
from neuroctl.models.filtered.regression import Regression
from neuroctl.models.filters import Filters
from neuroctl.models.increments import increments_of
from neuroctl.models.signals import filled, longest_head
from neuroctl.scenario.internal_model import Exosystem

# A line in the spectrum is this many times above the power about it, and has this many periods in the log.
_CONTRAST = 25.0
_FEWEST_PERIODS = 3
# A smaller sine than this share of the reading's deviation is not worth a word.
_SMALLEST = 0.01
# Twice the logarithm of the likelihood ratio from which a fit with the sine is clearly better.
_CLEAR = 50.0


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
