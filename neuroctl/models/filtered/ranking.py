"""Which filters explain the logs: a fit for each pole and order, ranked."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from neuroctl.models.filtered.grid import Segment
from neuroctl.models.filtered.loads import Load
from neuroctl.models.filtered.regression import Fit, Regression
from neuroctl.models.filters import Filters
from neuroctl.scenario.internal_model import Exosystem

POLES = (0.0, 0.3, 0.5, 0.65, 0.78, 0.86, 0.92, 0.96, 0.98)
_MEASURED_ORDERS = (0, 1, 2, 3, 4, 6, 8)
# The most stages for one signal, and for all of a kind.
_MEASURED_STAGES = 24
_INPUT_STAGES = (24, 48)


@dataclass(frozen=True, eq=False)
class Ranking:
    """The fits at one step."""

    segments: Sequence[Segment]
    rows: int
    fits: list[Fit]  # for each pole and order of the measurements, with the best order of the inputs; best first

    @property
    def best(self) -> Fit:
        return self.fits[0]


def rank(segments: Sequence[Segment], step: float, exosystem: Exosystem, load: Load) -> Ranking | None:
    """Return the fits, or None if the segments are too short for any."""
    if not segments:
        return None
    q = segments[0].measured.shape[1]
    m = segments[0].inputs.shape[1]
    rows = sum(int(part.known.sum()) for part in segments)
    longest = max(len(part.t) for part in segments)
    fits = []
    for pole in POLES:
        # A stage delays by this many steps. The chain must be short beside the log.
        room = int(longest / 2 / ((1 + pole) / (1 - pole)))
        if room < 2:
            break
        orders = [order for order in _MEASURED_ORDERS if order <= min(room, max(1, _MEASURED_STAGES // q))]
        largest = Filters(step, pole, q, m, orders[-1], min(room, _INPUT_STAGES[0], max(2, _INPUT_STAGES[1] // m)))
        regression = Regression(segments, largest, exosystem, all(map(_starts_at_rest, segments)), load)
        for order in orders:
            # The gain needs a filter of each input, by which it can roll off.
            if family := [fit for fit in regression.fits(order) if fit.filters.input_order]:
                fits.append(min(family, key=lambda fit: fit.score(rows)))
    fits.sort(key=lambda fit: fit.score(rows))
    return Ranking(segments, rows, fits) if fits else None


def _starts_at_rest(segment: Segment) -> bool:
    """Whether nothing moves before the first change of an input, so that the filters' start is known."""
    still = int((segment.inputs != segment.inputs[0]).any(axis=1).argmax())
    if still < 5:
        return False
    noise = np.median(np.abs(np.diff(segment.measured, 2, axis=0)), axis=0)
    quiet = np.maximum(3 * noise, 0.01 * segment.measured.std(axis=0))
    later = np.ptp(segment.measured[still : 2 * still + 1], axis=0)
    before = np.ptp(segment.measured[: still + 1], axis=0)
    return bool((before <= quiet).all() and ((before <= 0.1 * later).all() or still >= 30))
