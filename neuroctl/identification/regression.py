"""Least squares for the next measurement from filtered signals, on an even grid and free of the log's loads."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from neuroctl.common.systems import System, first_order
from neuroctl.identification.filters import Filters, stages
from neuroctl.identification.signals import skipped_steps
from neuroctl.logs.log import Log
from neuroctl.scenario.internal_model import Exosystem

# Stamps that wander by less than this share of a step count as even.
_JITTER = 0.03
# Up to this many missing rows are bridged for the filters' sake. A longer gap starts a new segment.
_BRIDGED = 4
_SHORTEST = 12
_LONGEST = 25_000
# No signal is taken as exact: each gets noise of this share of its moves, or a noise-free log would have no rank.
_FLOOR = 2e-4
# The filters' start is unknown. Its effect is projected out, as far as it lasts for this share of a segment.
_START = 0.12
_WANDER_POLE = 0.8
_OPENING = 5000


@dataclass(frozen=True, eq=False)
class Segment:
    """Rows one step apart. A row that is not `known` was filled in, and gives no equation."""

    t: np.ndarray
    inputs: np.ndarray
    measured: np.ndarray
    known: np.ndarray

    def rows(self, part: slice) -> "Segment":
        return Segment(self.t[part], self.inputs[part], self.measured[part], self.known[part])


def log_step(logs: Sequence[Log]) -> float:
    """Return the step of the coarsest log, as a round number if its stamps wander."""
    log = max(logs, key=lambda log: log.sample_time)
    steps = np.diff(log.t)[log.usable]
    if not len(steps):
        return log.sample_time
    mean = float(steps.mean())
    return float(f"{mean:.12g}" if steps.std() <= 1e-6 * mean else f"{mean:.3g}")


def on_grid(logs: Sequence[Log], step: float, multiple: int = 1) -> list[Segment]:
    """Return the segments, with rows `multiple` steps apart. Each input is its mean over the step after a row."""
    return [segment for log in logs for segment in _segments(log, step, multiple)]


def grid_notes(logs: Sequence[Log], step: float) -> list[str]:
    """Say what `on_grid` does to these logs."""
    notes = []
    if not all(_is_even(log, step) for log in logs):
        notes.append(f"put the rows on an even grid of {step:g} s: inputs are held, and measurements interpolated")
    elif any(np.ptp(np.diff(log.t)[log.usable]) > 1e-5 * step for log in logs):
        notes.append(f"the stamps wander a little, and were taken as {step:g} s apart")
    notes += skipped_steps(logs)
    return notes


def _complete(log: Log) -> np.ndarray:
    rows = np.flatnonzero(np.isfinite(np.c_[log.t, log.u, log.x]).all(axis=1))
    return rows[np.append(np.diff(log.t[rows]) > 0, True)] if len(rows) else rows


def _is_even(log: Log, step: float) -> bool:
    steps = np.diff(log.t)[log.usable] / step
    return bool(len(steps) and steps.std() < _JITTER and abs(steps.mean() - 1) < 0.01)


def _segments(log: Log, step: float, multiple: int) -> Iterator[Segment]:
    rows = _complete(log)
    even = _is_even(log, step)
    usual_step = log.sample_time
    for part in np.split(rows, np.flatnonzero(np.diff(log.t[rows]) > (_BRIDGED + 1.5) * usual_step) + 1):
        if len(part) < _SHORTEST:
            continue
        # Places are counted in steps, so that even rows fall on the grid exactly.
        widths = np.diff(log.t[part]) / step
        widths = np.maximum(np.round(widths), 1) if even else widths
        places = np.r_[0.0, np.cumsum(widths)]
        grid = np.arange(0, places[-1] + 1e-6, multiple)
        # A row that lacks a reading may still say when an input changed.
        logged = np.arange(part[0], part[-1] + 1)
        logged = logged[np.isin(logged, part) | np.isfinite(np.c_[log.t[logged], log.u[logged]]).all(axis=1)]
        changes_at = np.interp(log.t[logged], log.t[part], places)
        inputs = _inputs_on(grid, multiple, np.round(changes_at) if even else changes_at, log.u[logged], even)
        before = np.minimum(np.searchsorted(places, grid + 1e-6) - 1, len(widths) - 1)
        known = (widths[before] < 1.6 * usual_step / step) | (grid - places[before] < 1e-6)
        whole = Segment(log.t[part[0]] + step * grid, inputs, _interpolated(grid, places, log.x[part]), known)
        # Pieces of bounded length keep the memory bounded.
        for piece in np.array_split(np.arange(len(grid)), -(-len(grid) // _LONGEST)):
            if len(piece) >= _SHORTEST:
                yield whole.rows(slice(piece[0], piece[-1] + 1))


def _interpolated(at: np.ndarray, places: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(at, places, column) for column in values.T])


def _inputs_on(grid: np.ndarray, multiple: int, places: np.ndarray, inputs: np.ndarray, even: bool) -> np.ndarray:
    """Return each input's mean over the step after each point of the grid."""
    if even and multiple == 1:
        return inputs[np.searchsorted(places, grid, side="right") - 1]
    ends = np.r_[places, places[-1] + multiple]
    areas = np.cumsum(np.diff(ends)[:, None] * (inputs - inputs[0]), axis=0)
    areas = _interpolated(np.r_[grid, grid[-1] + multiple], ends, np.vstack([0 * areas[:1], areas]))
    return inputs[0] + np.diff(areas, axis=0) / multiple


@dataclass(frozen=True)
class Load:
    """What a fit allows for, beside the exosystem's signals."""

    ramp: bool = False  # without it, a drift passes for a mode at zero that no input reaches
    frequencies: tuple[float, ...] = ()  # of sines, in rad/s
    wanders: bool = False

    def projected(self, exosystem: Exosystem) -> Exosystem:
        """Return the modes whose signals are projected out of the log."""
        modes = Exosystem((*exosystem.roots, *(1j * frequency for frequency in self.frequencies)))
        return modes.with_ramp() if self.ramp else modes


def without_wander(signals: np.ndarray, pole: float) -> np.ndarray:
    """Filter each row by (1 - q⁻¹)/(1 - pole q⁻¹). That turns a wandering load into noise, and keeps the dynamics."""
    return first_order(signals, 1.0, -1.0, pole)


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
        """`raw` of the first segment's opening, unfiltered: the filter against a wander removes the constant too."""
        unfiltered = copy(self)
        unfiltered.load = replace(self.load, wanders=False)
        return unfiltered.raw(self.segments[0].rows(slice(_OPENING)))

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

    def one_step_errors(self, columns: np.ndarray) -> np.ndarray:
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

    def residual(self, segment: Segment) -> tuple[np.ndarray, np.ndarray]:
        """Return the regressors and the residual of the segment's known rows."""
        columns, _ = self.regression.equations(segment)
        return columns[:, self.columns], self.one_step_errors(columns)
