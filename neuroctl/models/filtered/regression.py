"""Least squares for the next measurement, from the present signals and their filters: measured⁺ = Θ [x; u] + ε."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from neuroctl.base.systems import System
from neuroctl.models.filtered.grid import Segment
from neuroctl.models.filtered.loads import Load, without_wander
from neuroctl.models.filters import Filters, stages
from neuroctl.scenario.internal_model import Exosystem

# No signal is taken as exact: each gets noise of this share of its moves, or a noise-free log would have no rank.
_FLOOR = 2e-4
# The filters' start is unknown. Its effect is projected out, as far as it lasts for this share of a segment.
_START = 0.12
_SAY_OF_THE_WHOLE = 0.2
_WANDER_POLE = 0.8
_OPENING = 5000


class Regression:
    """All equations for one pole, reduced to a triangle from which every lower order's fit follows."""

    def __init__(
        self, segments: Sequence[Segment], largest: Filters, exosystem: Exosystem, at_rest: bool, load: Load
    ) -> None:
        self.load = load
        self.projected = load.projected(exosystem)
        self.segments = segments
        self.largest = largest
        self.exosystem = exosystem
        self.at_rest = at_rest
        self.spare = 0
        triangle = np.zeros((0, len(largest.sources) + 2 * largest.measured + largest.inputs))
        for segment in segments:
            columns, removed = self.equations(segment)
            self.spare += max(0, len(columns) - removed)
            if len(columns) > removed:
                triangle = _reduced(np.vstack([triangle, columns]))
        self.triangle = np.vstack([triangle, np.zeros((triangle.shape[1] - len(triangle), triangle.shape[1]))])

    def raw(self, segment: Segment) -> tuple[np.ndarray, np.ndarray]:
        """Return a row for each step: the measured signals' stages, the inputs' stages, and the next measurement.

        Also return the signals that are projected out: the exosystem's, and the filters' free responses.
        """
        filters = self.largest
        rng = np.random.default_rng(len(segment.t))
        signals = np.vstack([segment.measured.T, segment.inputs.T])
        signals -= signals[:, :1].copy()
        if self.load.wanders:
            signals = without_wander(signals, _WANDER_POLE)
        signals += _FLOOR * np.diff(signals).std(axis=1, keepdims=True) * rng.standard_normal(signals.shape)
        measured, inputs = np.vsplit(signals, [filters.measured])
        steps = len(segment.t) - 1
        banks = [
            stages(values[:, :-1], filters.pole, order).reshape(-1, steps)
            for values, order in ((measured, filters.measured_order), (inputs, filters.input_order))
        ]
        lasting = int(_START * steps * (1 - filters.pole) / (1 + filters.pole))
        count = 1 if self.at_rest else int(np.clip(lasting, 2, max(filters.input_order, filters.measured_order)))
        # A small constant keeps the responses' tails from the slow subnormal numbers.
        free = stages(np.eye(1, steps + 1) + 1e-30, filters.pole, count)[1:, 0, 1:]
        nuisance = np.c_[self.projected.signals(filters.step * np.arange(steps)), free.T]
        return np.vstack([*banks, measured[:, 1:]]).T, nuisance

    @cached_property
    def first_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """`raw` of the first segment's opening."""
        return self.raw(self.segments[0].rows(slice(_OPENING)))

    def equations(self, segment: Segment, others: np.ndarray | None = None) -> tuple[np.ndarray, int]:
        """Return the known rows, or those of `others`, after the projection; and the degrees of freedom it took."""
        columns, nuisance = self.raw(segment)
        columns = columns if others is None else others
        if not (known := segment.known[1:] & segment.known[:-1]).all():
            columns = columns[known]
            nuisance = nuisance[known]
        basis = orthonormal(nuisance)
        return columns - basis @ (basis.T @ columns), basis.shape[1]

    def fit(self) -> "Fit | None":
        """Return the fit with all the stages, if there are rows enough."""
        return next((fit for fit in self.fits(self.largest.measured_order) if fit.filters == self.largest), None)

    def fits(self, measured_order: int) -> Iterator["Fit"]:
        """Yield the fits with this many stages for the measurements, and each number for the inputs."""
        q = self.largest.measured
        m = self.largest.inputs
        first = q * (self.largest.measured_order + 1)
        chosen = np.r_[: q * (measured_order + 1), first : len(self.triangle)]
        triangle = _reduced(self.triangle[:, chosen])
        for input_order in range(self.largest.input_order + 1):
            size = q * (measured_order + 1) + m * (input_order + 1)
            # A signal that stays still in these rows leaves the fit undetermined.
            if self.spare < 3 * size + q or not np.diag(triangle)[:size].all():
                return
            filters = replace(self.largest, measured_order=measured_order, input_order=input_order)
            yield Fit(self, filters, chosen[:size], triangle[:size, :size], *np.vsplit(triangle[:, -q:], [size]))


def _reduced(columns: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(columns, mode="r"))


def orthonormal(columns: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(columns, axis=0)
    kept = sizes > 1e-12 * sizes.max(initial=0.0)
    basis, triangle = linalg.qr(columns[:, kept] / sizes[kept], mode="economic", check_finite=False)
    return basis[:, np.abs(np.diag(triangle)) > 1e-13]


@dataclass(frozen=True, eq=False)
class Fit:
    regression: Regression
    filters: Filters
    columns: np.ndarray  # of the regression, which go by stage and then by signal
    triangle: np.ndarray  # of those columns
    explained: np.ndarray
    missed: np.ndarray  # has the residual's Gram matrix

    @property
    def spare(self) -> int:
        return self.regression.spare - len(self.columns)

    @cached_property
    def covariance(self) -> np.ndarray:
        """Of the error in predicting one step."""
        return self.missed.T @ self.missed / self.spare

    @cached_property
    def misfit(self) -> float:
        """The logarithm of the error's variance, for a typical measured signal."""
        return float(np.linalg.slogdet(self.covariance)[1]) / self.filters.measured

    def misses(self, columns: np.ndarray) -> np.ndarray:
        """Return the errors in predicting one step, for rows that are laid out as the regression's."""
        return columns[:, -self.filters.measured :] - columns[:, self.columns] @ self.coefficients

    def score(self, rows: int) -> float:
        """Return Schwarz's criterion for each measured signal. Lower is better."""
        return rows * self.misfit + len(self.columns) * float(np.log(rows) - 1)

    @cached_property
    def coefficients(self) -> np.ndarray:
        return linalg.solve_triangular(self.triangle, self.explained, check_finite=False)

    @cached_property
    def order(self) -> np.ndarray:
        """For each entry of [x; u], its place among the columns."""
        filters = self.filters
        q = filters.measured
        m = filters.inputs
        measured = np.arange(q * (filters.measured_order + 1)).reshape(-1, q)
        inputs = measured.size + np.arange(m * (filters.input_order + 1)).reshape(-1, m)
        return np.r_[measured[0], measured[1:].T.ravel(), inputs[1:].T.ravel(), inputs[0]]

    @cached_property
    def centre(self) -> np.ndarray:
        """[A B] of δx = A x + B u, in the state x = [measured; χ]."""
        return self.filters.dynamics(self.coefficients[self.order].T)

    @property
    def whitener(self) -> np.ndarray:
        """W, with WᵀW the inverse of the Gram matrix of [x; u]."""
        return linalg.solve_triangular(self.triangle, np.eye(len(self.triangle)), check_finite=False)[self.order].T

    def plant(self) -> System:
        n = len(self.centre)
        q = self.filters.measured
        m = self.filters.inputs
        return System(self.centre[:, :n], self.centre[:, n:], np.eye(q, n), np.zeros((q, m)), self.filters.step)

    def pulled_toward(self, regressors: np.ndarray, residual: np.ndarray) -> "Fit":
        """Return the fit to a part of the rows. The whole keeps a small say, for what that part does not excite."""
        stacked = np.vstack([regressors, _SAY_OF_THE_WHOLE * self.triangle])
        change = linalg.lstsq(stacked, np.vstack([residual, 0 * self.explained]), lapack_driver="gelsy")[0]
        return replace(self, explained=self.explained + self.triangle @ change)

    def residual(self, segment: Segment) -> tuple[np.ndarray, np.ndarray]:
        """Return the regressors and the residual of the segment's known rows."""
        columns, _ = self.regression.equations(segment)
        return columns[:, self.columns], self.misses(columns)
