"""What the best fit leaves unexplained, and the other fits that the log cannot rule out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from neuroctl.identification.challenge import AlternativeModel
from neuroctl.identification.filters import stages
from neuroctl.identification.ranking import Ranking
from neuroctl.identification.regression import Fit, Regression, Segment, orthonormal

# A fit whose error has at most this much more variance, as a logarithm, is not ruled out.
_AS_GOOD = 0.2
_NEAR_SCORE = 10.0
_CLEAR_DRIFT = 25.0
_MOST_ROWS = 50_000
_KNOTS = (0.15, 0.3, 0.42, 0.58, 0.7, 0.85)
_ARX_ORDERS = (2, 3, 5, 8, 12)
_MOST_ARX_STATES = 60
_INPUT_LAGS = 12
# A residual below this share of a reading's usual change has no pattern worth a word.
_NEGLIGIBLE = 0.005


@dataclass(frozen=True, eq=False)
class ResidualTests:
    ranking: Ranking
    finest: "ResidualTests | None" = None  # the tests at the log's own step, if these are at a coarser one

    @cached_property
    def segments(self) -> list[Segment]:
        """An even sample of the segments, of bounded size."""
        return list(self.ranking.segments[:: -(-self.ranking.rows // _MOST_ROWS)])

    @cached_property
    def _equations(self) -> tuple[np.ndarray, np.ndarray]:
        regressors, residual = map(np.vstack, zip(*map(self.ranking.best.residual, self.segments), strict=True))
        return regressors, residual

    @cached_property
    def spread(self) -> tuple[np.ndarray, np.ndarray]:
        signals = np.vstack([np.c_[part.measured, part.inputs] for part in self.segments])
        return signals.mean(axis=0), signals.std(axis=0)

    def _standard(self, segment: Segment) -> list[np.ndarray]:
        """Return (measured, inputs) in deviations from their means, with one signal in each row."""
        signals = (np.c_[segment.measured, segment.inputs] - self.spread[0]) / self.spread[1]
        return np.vsplit(signals[:-1].T, [segment.measured.shape[1]])

    def _columns(self, features: Callable[[Segment], np.ndarray]) -> np.ndarray:
        regression = self.ranking.best.regression
        return np.vstack([regression.equations(part, features(part).T)[0] for part in self.segments])

    @cached_property
    def _basis(self) -> np.ndarray:
        return orthonormal(self._equations[0])

    @cached_property
    def _longer_basis(self) -> np.ndarray:
        """With more of the inputs' past, so that dynamics which the fit missed cannot pass for something else."""

        def past(part: Segment) -> np.ndarray:
            inputs = self._standard(part)[1]
            change = np.diff(inputs, prepend=inputs[:, :1])
            return np.vstack([self._lagged(change, _INPUT_LAGS, pole) for pole in (None, 0.0)])

        columns = self._columns(past)
        return linalg.orth(np.c_[self._basis, columns / (np.linalg.norm(columns, axis=0) + 1e-300)], rcond=1e-6)

    def _explained_by(
        self, features: Callable[[Segment], np.ndarray], basis: np.ndarray | None = None
    ) -> tuple[float, np.ndarray]:
        """Return the share of a residual that more regressors explain, or zero if chance could; and their weights.

        What the columns of `basis` explain does not count. By default, they span the fit's own regressors.
        """
        residual = self._equations[1]
        basis = self._basis if basis is None else basis
        more = self._columns(features)
        sizes = np.linalg.norm(more, axis=0) + 1e-300
        more = (more - basis @ (basis.T @ more)) / sizes
        axes, values, turn = linalg.svd(more, full_matrices=False, check_finite=False, lapack_driver="gesvd")
        kept = values > 1e-6
        along = axes[:, kept].T @ residual
        count = np.count_nonzero(kept)
        spare = len(residual) - basis.shape[1]
        share = float(((along**2).sum(axis=0) / (residual**2).sum(axis=0)).max())
        weights = turn[kept].T @ (along / values[kept, None]) / sizes[:, None]
        by_chance = share * spare <= count + 7 * np.sqrt(2 * count)
        return (0.0 if by_chance else share - count / spare), weights

    def _not_linear(self, features: Callable[[Segment], np.ndarray]) -> float:
        """Return the share of the residual that these regressors explain, and that no linear ones do."""
        residual = self._equations[1]
        changes = np.vstack([np.diff(part.measured, axis=0) for part in self.segments])
        if (residual.std(axis=0) < _NEGLIGIBLE * changes.std(axis=0)).all():
            return 0.0
        share, weights = self._explained_by(features, self._longer_basis)
        # A residual that is not white lets chance explain more.
        return max(share - len(weights) / len(residual), 0.0)

    @cached_property
    def late_response(self) -> float:
        """The share of the residual that older inputs explain than the filters remember."""
        longest = max(len(part.t) for part in self.segments)

        def older(part: Segment, reach: float) -> np.ndarray:
            delay = max(reach / 16, 1.0)
            inputs = self._standard(part)[1]
            return stages(inputs - inputs[:, :1], (delay - 1) / (delay + 1), 16)[1:].reshape(-1, inputs.shape[1])

        reaches = [reach for reach in (32, 128, 512) if reach < longest / 3]
        return max((self._explained_by(lambda part, r=r: older(part, r))[0] for r in reaches), default=0.0)  # type: ignore[misc]

    @cached_property
    def curvature(self) -> float:
        """The share of the residual that squares, cubes and products of the signals explain."""

        def powers(part: Segment) -> np.ndarray:
            y, u = self._standard(part)
            return self._lagged(np.vstack([y**2, y**3, u**2, u**3, y[0] * u]))

        return self._not_linear(powers)

    @cached_property
    def sluggish_actuator(self) -> float:
        """The share of the residual that the size of the inputs' changes explains, as with a rate limit."""
        if self.finest is not None:
            return self.finest.sluggish_actuator  # a mean over a coarser step blurs when an input changed

        def changes(part: Segment) -> np.ndarray:
            u = self._standard(part)[1]
            change = np.diff(u, prepend=u[:, :1])
            return self._lagged(change * np.abs(change), _INPUT_LAGS)

        return self._not_linear(changes)

    def _lagged(self, signals: np.ndarray, most: int = 4, pole: float | None = None) -> np.ndarray:
        order = int(np.clip(self.ranking.rows // (40 * len(signals)), 0, most))
        pole = self.ranking.best.filters.pole if pole is None else pole
        return stages(signals, pole, order).reshape(-1, signals.shape[1])

    def _plain_fits(self) -> Iterator[Fit]:
        """Plain lags are what an engineer would fit, so they count even where they take many more parameters."""
        best = self.ranking.best
        signals = best.filters.measured + best.filters.inputs
        orders = [k - 1 for k in _ARX_ORDERS if k * signals <= min(_MOST_ARX_STATES, self.ranking.rows / 10)]
        if orders:
            largest = replace(best.filters, pole=0.0, measured_order=orders[-1], input_order=orders[-1])
            regression = Regression(
                self.segments, largest, best.regression.exosystem, best.regression.at_rest, best.regression.load
            )
            yield from (fit for order in orders for fit in regression.fits(order) if fit.filters.input_order == order)

    @cached_property
    def early_response(self) -> float:
        """The share of the residual that the next row's inputs explain."""
        return self._explained_by(lambda part: (part.inputs[1:] - part.inputs[0]).T)[0]

    @cached_property
    def answers_early_as_later(self) -> bool:
        """Whether the readings move with the next row's inputs in the direction in which they answer earlier ones."""
        early = self._explained_by(lambda part: (part.inputs[1:] - part.inputs[0]).T)[1]
        plant = self.ranking.best.plant()
        later = plant.steps(8 * plant.step, 8)[1][-1]
        scale = self.spread[1][: len(later), None]
        return bool((early.T * later / scale**2).sum() > 0)

    @cached_property
    def drift(self) -> float:
        """How far a load drifts over the log, in deviations of the inputs; zero unless that is clear.

        The fits must be those with a ramp.
        """
        best = self.ranking.best
        q = best.filters.measured
        m = best.filters.inputs
        regression = best.regression
        level, ramped = (
            Regression(
                self.segments,
                best.filters,
                regression.exosystem,
                regression.at_rest,
                replace(regression.load, ramp=ramp),
            ).fit()
            for ramp in (False, True)
        )
        if level is None or ramped is None or (level.misfit - ramped.misfit) * ramped.spare < _CLEAR_DRIFT:
            return 0.0
        columns, nuisance = regression.raw(self.segments[0])
        slope = linalg.lstsq(nuisance, best.one_step_errors(columns))[0][1]
        steady = best.coefficients[-m * (best.filters.input_order + 1) :].reshape(-1, m, q).sum(axis=0)
        return float(
            (np.abs(slope) * np.ptp(nuisance[:, 1]) / np.linalg.norm(steady.T * self.spread[1][q:], axis=1)).max()
        )

    @cached_property
    def slopes(self) -> np.ndarray:
        """The actuators' gains over parts of their ranges, in the fit's: all one, unless a bend is clear."""
        best = self.ranking.best
        m = self.ranking.best.filters.inputs
        inputs = np.hstack([self._standard(part)[1] for part in self.segments])
        knots = np.quantile(inputs, _KNOTS, axis=1).T
        through = best.coefficients[-m * (best.filters.input_order + 1) :].reshape(-1, m, best.filters.measured)

        def hinges(part: Segment, k: int, j: int) -> np.ndarray:
            bends = np.maximum(self._standard(part)[1][k] - knots[k][:, None], 0.0) * self.spread[1][k - m]
            return np.tensordot(through[:, k, j], stages(bends - bends[:, :1], best.filters.pole, len(through) - 1), 1)

        slopes = [np.ones(1)]
        for k in range(m):
            j = int((np.linalg.norm(through[:, k], axis=0) / np.sqrt(np.diag(best.covariance))).argmax())
            share, weights = self._explained_by(partial(hinges, k=k, j=j))
            if share > 0.1 and len(np.unique(inputs[k])) > 2 * len(_KNOTS):
                # The fit's own gain is the one that explains most of the bent input.
                bent = np.maximum(inputs[k][:, None] - knots[k], 0.0) @ weights[:, j]
                slopes.append(1 + np.r_[0, np.cumsum(weights[:, j])] - bent @ inputs[k] / (inputs[k] @ inputs[k]))
        return np.concatenate(slopes)

    def near_fits(self) -> Iterator[AlternativeModel]:
        ranking = self.ranking
        leaders = {fit.filters.pole: fit for fit in reversed(ranking.fits)}
        for fit in sorted(leaders.values(), key=lambda fit: fit.misfit):
            if fit.score(ranking.rows) <= ranking.best.score(ranking.rows) + _NEAR_SCORE:
                yield AlternativeModel("a model with other hidden states that fits the log as well", fit.plant())

    def alternatives(self) -> Iterator[AlternativeModel]:
        best = self.ranking.best
        yield from self.near_fits()
        steepest = self.slopes.max()
        if steepest > 1:
            name = f"the steepest part of an actuator's range, where the gain is {steepest:.2g} times the fit's"
            yield AlternativeModel(name, replace(best.plant(), B=1.1 * steepest * best.plant().B), "not-linear")
        for fit in self._plain_fits():
            if fit.misfit <= best.misfit + _AS_GOOD:
                name = f"an ARX model of order {fit.filters.input_order + 1}, which fits the log as well"
                yield AlternativeModel(name, fit.plant())
