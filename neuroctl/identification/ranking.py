"""Which filters explain the logs: a fit for each pole and order, ranked, and the set of models about each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from neuroctl.identification.consistent_set import ConsistentSet, Ellipsoid, OperatingPoint, greatest_root, square_root
from neuroctl.identification.filters import Filters
from neuroctl.identification.regression import Fit, Load, Regression, Segment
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


def filtered_set(fit: Fit, ranking: Ranking, outputs: int, confidence: float) -> ConsistentSet:
    """Return the least-squares region, widened by what the best fit explains and this one does not."""
    filters = fit.filters
    best = ranking.best
    q = filters.measured
    n = len(fit.centre)
    scatter = greatest_root(q, len(fit.columns), fit.spare, confidence) * fit.spare * fit.covariance
    root = square_root(fit.covariance)
    surplus, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, fit.covariance - best.covariance).T))
    bias = root @ axes * np.sqrt(fit.spare * np.maximum(surplus, 0.0))
    left = np.eye(n, q) @ square_root(scatter + bias @ bias.T) / filters.step
    point = _operating_point(fit, ranking, outputs)
    return ConsistentSet(
        dynamics=Ellipsoid(fit.centre, left, fit.whitener),
        outputs=Ellipsoid.exact(np.eye(outputs, n)),
        exosystem=fit.regression.exosystem,
        point=point,
        noise="estimated",
        confidence=confidence,
        samples=ranking.rows,
        window=None,
        unexplained=float((np.sqrt(np.diag(fit.covariance)) / point.state_scale[:q]).max()),
        filters=filters,
        innovation=root,
    )


def _operating_point(fit: Fit, ranking: Ranking, outputs: int) -> OperatingPoint:
    """The central model's constant term, and its point of rest that is nearest to the log's first row."""
    filters = fit.filters
    q = fit.filters.measured
    signals = [np.c_[part.measured, part.inputs] for part in ranking.segments]
    scale = np.sqrt(np.average([values.var(axis=0) for values in signals], axis=0, weights=list(map(len, signals))))
    spread = np.eye(len(scale))[np.r_[:q, filters.sources, q : len(scale)]]  # signals at rest, to [x; u]
    columns, nuisance = fit.regression.first_rows
    one_step_errors = fit.one_step_errors(columns)
    free = nuisance[:, fit.regression.projected.signals(np.ones(1)).shape[1] :]
    constant = linalg.lstsq(np.c_[np.ones(len(free)), free], one_step_errors)[0][0] / filters.step
    static = fit.centre[:q] @ spread
    # The measurements stay as logged, as far as inputs within a few deviations can hold them there.
    freedom = scale * np.where(np.arange(len(scale)) < q, 0.02, 1.0)
    rest = signals[0][0] - freedom * linalg.lstsq(static * freedom, constant)[0]
    return OperatingPoint(
        x0=(spread @ rest)[: len(fit.centre)],
        drift=np.eye(len(fit.centre), q) @ (constant - static @ signals[0][0]),
        output_offset=np.zeros(outputs),
        state_scale=(spread @ scale)[: len(fit.centre)],
        input_scale=scale[q:],
        output_scale=scale[:outputs],
        sample_time=filters.step,
        duration=filters.step * max(map(len, signals)),
        offset=False,
        inputs=rest[q:],
    )
