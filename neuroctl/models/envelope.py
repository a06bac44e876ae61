"""What a log has visited, and how finely its sensors read."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from neuroctl.logs.log import Log
from neuroctl.models.signals import MOST_ROWS

# The median size of a third difference of white noise, in its deviations.
_THIRD_DIFFERENCE = 0.6745 * np.sqrt(20)


@dataclass(frozen=True, eq=False)
class Envelope:
    """Each array has the measured signals, and then the outputs."""

    ranges: np.ndarray  # [low, high]
    resolution: np.ndarray  # the sensor's last digit, or zero where its noise hides that

    @classmethod
    def of(cls, logs: Sequence[Log]) -> "Envelope":
        signals = np.vstack([np.c_[log.x, log.y] for log in logs])
        signals = signals[np.isfinite(signals).all(axis=1)]
        head = signals[:MOST_ROWS]
        rises = np.diff(np.sort(head, axis=0), axis=0)
        finest = np.where(rises > 1e-12 * np.abs(head[1:]), rises, np.inf).min(axis=0, initial=np.inf)
        noise = np.median(np.abs(np.diff(head, 3, axis=0)), axis=0) / _THIRD_DIFFERENCE if len(head) > 3 else 0.0
        is_coarse = np.isfinite(finest) & (noise < finest)
        return cls(np.c_[signals.min(axis=0), signals.max(axis=0)], np.where(is_coarse, finest, 0.0))
