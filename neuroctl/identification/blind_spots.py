"""The resonances that a log's inputs were too weak to show."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from neuroctl.identification.signals import filled, heads
from neuroctl.logs.log import Log

# A resonance is this wide on each side, and shows from this many standard errors.
_WIDTH = 0.05
_SHOWS = 6.0
# The largest that is looked for has the log's own gain: one deviation of a signal for one of an input.
_LARGEST = 1.0


@dataclass(frozen=True, eq=False)
class BlindSpots:
    frequencies: np.ndarray  # rad/s, up to the Nyquist frequency
    gains: np.ndarray  # for each, the size from each input to each measured signal that would have gone unseen


def faint_resonances(logs: Sequence[Log]) -> BlindSpots | None:
    """Return, over the whole spectrum, the largest resonances that the noise would hide."""
    if not (logs := _long_enough(logs)):
        return None
    h = logs[0].sample_time
    inputs = [filled(log.u) for log in logs]
    frequencies = np.geomspace(min(8 / max(map(len, inputs)), 0.5), 1.0, 60) * np.pi / h
    energy = np.full((len(frequencies), inputs[0].shape[1]), 1e-300)
    for u in inputs:
        spectrum = np.abs(np.fft.rfft((u - u.mean(axis=0)) * _tapered(len(u))[:, None], 4 * len(u), axis=0)) ** 2
        bins = 2 * np.pi * np.fft.rfftfreq(4 * len(u), h)
        near = np.abs(bins - frequencies[:, None]) <= np.maximum(_WIDTH * frequencies, bins[4])[:, None]
        energy += near @ spectrum / (2 * len(u))
    unseen = _SHOWS * _noise(logs)[:, None] / np.sqrt(energy)[:, None, :]
    return BlindSpots(frequencies, np.minimum(unseen, _largest(logs)))


def _tapered(length: int) -> np.ndarray:
    """Return Tukey's window, which rises over the first 15% and falls over the last."""
    from_an_end = np.minimum(np.arange(length), np.arange(length)[::-1]) / (length - 1)
    return np.asarray((1 - np.cos(np.pi * np.minimum(from_an_end / 0.15, 1.0))) / 2)


def blind_spots(logs: Sequence[Log]) -> BlindSpots | None:
    """Return the top of the spectrum, if the inputs are so smooth that the log shows little of it."""
    logs = _long_enough(logs)
    # Steps have power at every frequency, however noisy the log.
    bends = [[np.mean(np.diff(filled(log.u), order, axis=0) ** 2, axis=0) for order in (1, 2)] for log in logs]
    smooth = np.all([second < 0.3 * first for first, second in bends], axis=0)
    if not smooth.any() or (faint := faint_resonances(logs)) is None:
        return None
    blind = (faint.gains > 0.1 * _largest(logs)) & smooth
    if not blind[-1].any():
        return None
    first = len(blind) - int(np.argmin(np.r_[blind.any(axis=(1, 2))[::-1], False]))
    return BlindSpots(faint.frequencies[first:], (faint.gains * blind)[first:])


def _long_enough(logs: Sequence[Log]) -> list[Log]:
    return [log for log in heads(logs) if len(log.t) > 8]


def _spread(signals: Sequence[np.ndarray]) -> np.ndarray:
    return np.vstack([filled(signal) for signal in signals]).std(axis=0)


def _largest(logs: Sequence[Log]) -> np.ndarray:
    return _LARGEST * _spread([log.x for log in logs])[:, None] / _spread([log.u for log in logs])


def _noise(logs: Sequence[Log]) -> np.ndarray:
    """Return each measured signal's noise: what neither its smoothness nor the row before accounts for."""
    measured = [filled(log.x) for log in logs]
    inputs = [filled(log.u) for log in logs]
    rough = np.median(np.abs(np.vstack([np.diff(x, 3, axis=0) for x in measured])), axis=0) / 3
    before = np.vstack([np.diff(np.c_[x, u][:-1], axis=0) for x, u in zip(measured, inputs, strict=True)])
    after = np.vstack([np.diff(x[1:], axis=0) for x in measured])
    before /= np.linalg.norm(before, axis=0) + 1e-300
    missed = (after - before @ np.linalg.lstsq(before, after)[0]).std(axis=0)
    return np.maximum(np.minimum(rough, missed), 1e-4 * _spread(measured))
