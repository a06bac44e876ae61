"""The set of models about one fit."""

import numpy as np
from scipy import linalg

from neuroctl.models.consistent_set import ConsistentSet, Ellipsoid, OperatingPoint, square_root
from neuroctl.models.filtered.ranking import Ranking
from neuroctl.models.filtered.regression import Fit
from neuroctl.models.quantiles import greatest_root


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
    misses = fit.misses(columns)
    free = nuisance[:, fit.regression.projected.signals(np.ones(1)).shape[1] :]
    constant = linalg.lstsq(np.c_[np.ones(len(free)), free], misses)[0][0] / filters.step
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
