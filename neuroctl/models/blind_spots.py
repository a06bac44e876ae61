"""The frequencies at which a log's inputs were too weak to show a resonance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from neuroctl.logs.log import Log
from neuroctl.models.signals import filled, heads

# A resonance is this wide on each side, and shows from this many standard errors.
_WIDTH, _SHOWS = 0.05, 6.0
# The largest that is looked for has the log's own gain: one deviation of a signal for one of an input.
_LARGEST = 1.0


@dataclass(frozen=True, eq=False)
class BlindSpots:
    frequencies: np.ndarray  # rad/s, up to the Nyquist frequency
    gains: np.ndarray  # for each, the size from each input to each measured signal that would have gone unseen

    def __str__(self) -> str:
        return (
            f"the inputs have almost no power above {self.frequencies[0]:.2g} rad/s, so the log cannot vouch for the "
            "plant there: a resonance would go unseen, and could make the loop fail. Record random steps"
        )


def blind_spots(logs: Sequence[Log]) -> BlindSpots | None:
    """Return the top of the spectrum, if the inputs are so smooth that the log shows little of it."""
    from scipy.signal.windows import tukey

    logs = [log for log in heads(logs) if len(log.t) > 8]
    if not logs:
        return None
    h, inputs, measured = logs[0].sample_time, [filled(log.u) for log in logs], [filled(log.x) for log in logs]
    frequencies = np.geomspace(min(8 / max(map(len, inputs)), 0.5), 1.0, 60) * np.pi / h
    energy = np.full((len(frequencies), inputs[0].shape[1]), 1e-300)
    for u in inputs:
        spectrum = np.abs(np.fft.rfft((u - u.mean(axis=0)) * tukey(len(u), 0.3)[:, None], 4 * len(u), axis=0)) ** 2
        bins = 2 * np.pi * np.fft.rfftfreq(4 * len(u), h)
        near = np.abs(bins - frequencies[:, None]) <= np.maximum(_WIDTH * frequencies, bins[4])[:, None]
        energy += near @ spectrum / (2 * len(u))
    spread = np.vstack(measured).std(axis=0)
    noise = np.median(np.abs(np.vstack([np.diff(x, 3, axis=0) for x in measured])), axis=0) / 3
    unseen = _SHOWS * np.maximum(noise, 1e-4 * spread)[:, None] / np.sqrt(energy)[:, None, :]
    largest = _LARGEST * spread[:, None] / np.vstack(inputs).std(axis=0)
    # Steps have power at every frequency, however noisy the log.
    smooth = [
        np.mean(np.diff(u, 2, axis=0) ** 2, axis=0) < 0.3 * np.mean(np.diff(u, axis=0) ** 2, axis=0) for u in inputs
    ]
    blind = (unseen > 0.1 * largest) & np.all(smooth, axis=0)
    if not blind[-1].any():
        return None
    first = len(blind) - int(np.argmin(np.r_[blind.any(axis=(1, 2))[::-1], False]))
    return BlindSpots(frequencies[first:], (np.minimum(unseen, largest) * blind)[first:])
