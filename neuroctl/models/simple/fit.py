"""A gain, two lags and a dead time, fitted to one input and one output by their simulated response."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, optimize, special

from neuroctl.logs.log import Log
from neuroctl.models.filtered.grid import Segment, log_step, on_grid
from neuroctl.models.filtered.loads import without_wander
from neuroctl.models.filtered.regression import orthonormal
from neuroctl.scenario.internal_model import Exosystem

_MOST_ROWS = 2000
_MOST_SEGMENTS = 12
# The poles of the filter against a wandering load that are tried. One is no filter.
_WANDER_POLES = (1.0, 0.95, 0.8, 0.5)
# Twice the logarithm of the likelihood ratio from which a freer model is taken.
_CLEARLY_BETTER = 25.0
_ALIKE_LAGS = 0.4
# A peak is this many times the power around it. White noise gets there in one bin of some million.
_PEAK = 25.0
_PARTS_OF_THE_SPECTRUM = 12
_FEWEST_BINS = 20
# Below this part of the Nyquist frequency, a peak is more likely a load.
_SLOW_PART = 15


@dataclass(frozen=True)
class SimpleModel:
    """slope · e^(-delay s) / ((s + rate)(second_lag s + 1)). With a rate of zero, it integrates."""

    slope: float
    rate: float  # 1/s
    second_lag: float  # s
    delay: float  # s

    def step_response(self, t: np.ndarray) -> np.ndarray:
        late = np.maximum(t - self.delay, 0.0)
        response = late * special.exprel(-self.rate * late)
        if self.second_lag > 0:
            slower, faster = sorted((self.rate, 1 / self.second_lag))
            response -= late * np.exp(-slower * late) * special.exprel((slower - faster) * late)
        return self.slope * response

    def __str__(self) -> str:
        lags = f"a lag of {self.second_lag:.3g} s, and a dead time of {self.delay:.3g} s"
        if not self.rate:
            return f"an integrator of {self.slope:.3g} a second, {lags}"
        return f"a gain of {self.slope / self.rate:.3g}, a lag of {1 / self.rate:.3g} s, {lags}"


@dataclass(frozen=True, eq=False)
class SimpleFit:
    model: SimpleModel
    covariance: np.ndarray  # of the model's four numbers
    segments: Sequence[Segment]
    residual: np.ndarray  # of the simulated response
    explained: float  # the share of the output's deviation, without any wandering load
    rest: tuple[float, float]  # an input and an output at which the model rests

    @property
    def noise(self) -> float:
        """The deviation of the part of the residual that is new in each row."""
        return float(np.diff(self.residual).std() / np.sqrt(2))

    @property
    def rings(self) -> bool:
        """Whether a narrow peak stands out of the residual's spectrum, as from a mode that the model cannot hold."""
        power = np.abs(fft.rfft(self.residual * np.hanning(len(self.residual)))) ** 2
        width = max(len(power) // _PARTS_OF_THE_SPECTRUM, _FEWEST_BINS)
        if len(power) < 2 * width:
            return False
        # Each peak is set against the higher of the levels on its two sides, so that a slope is none.
        levels = np.median(sliding_window_view(np.pad(power, width, mode="reflect"), width), axis=1)
        around = np.maximum(levels[: len(power)], levels[width + 1 :])
        return bool((power > _PEAK * around)[len(power) // _SLOW_PART :].any())


class _Problem:
    """The errors of a model on the logs. Its slope and the constants are linear, and are solved for at once."""

    def __init__(
        self, segments: Sequence[Segment], step: float, projected: Exosystem, at_rest: bool, wander_pole: float
    ) -> None:
        self.segments = segments
        self.step = step
        self.at_rest = at_rest
        self.wander_pole = wander_pole
        self.projected = projected
        self.times = [step * np.arange(len(segment.t)) for segment in segments]
        self.sizes = [fft.next_fast_len(2 * len(t), real=True) for t in self.times]
        changes = [np.diff(segment.inputs[:, 0], prepend=segment.inputs[0, 0]) for segment in segments]
        self.spectra = [fft.rfft(change, size) for change, size in zip(changes, self.sizes, strict=True)]
        self.outside = [projected.signals(t) for t in self.times]

    def columns(self, shape: np.ndarray, number: int) -> np.ndarray:
        """Return a segment's [readings, response for a slope of one, free signals], one in each column."""
        t = self.times[number]
        model = SimpleModel(1.0, *shape)
        size = self.sizes[number]
        response = fft.irfft(self.spectra[number] * fft.rfft(model.step_response(t), size), size)[: len(t)]
        free = [self.outside[number]]
        if not self.at_rest:
            free.append(SimpleModel(1.0, model.rate, 0.0, 0.0).step_response(t))
            free.append(np.exp(-t / (model.second_lag + model.delay / 2 + self.step / 2)))
        return np.column_stack([self.segments[number].measured[:, 0], response, *free])

    def reduced(self, shape: np.ndarray) -> np.ndarray:
        """Return [readings, response] of all known rows, filtered, and with the free signals projected out."""
        parts = []
        for number, segment in enumerate(self.segments):
            columns = self.columns(shape, number)
            if self.wander_pole < 1:
                columns = without_wander(columns.T, self.wander_pole).T
            columns = columns[segment.known]
            basis = orthonormal(columns[:, 2:])
            parts.append(columns[:, :2] - basis @ (basis.T @ columns[:, :2]))
        return np.vstack(parts)

    def slope(self, shape: np.ndarray) -> float:
        readings, response = self.reduced(shape).T
        return float(readings @ response / (response @ response + 1e-300))

    def errors(self, shape: np.ndarray) -> np.ndarray:
        readings, response = self.reduced(shape).T
        return readings - response * (readings @ response / (response @ response + 1e-300))

    def misfit(self, shape: np.ndarray) -> float:
        """Return minus twice the logarithm of the likelihood, up to a constant."""
        errors = self.errors(shape)
        return len(errors) * float(np.log(errors @ errors + 1e-300))

    def refined(self, start: np.ndarray) -> np.ndarray:
        duration = max(t[-1] for t in self.times)
        scale = np.array([max(start[0], 1 / duration), *[max(start[1] + start[2], self.step)] * 2])
        size = np.linalg.norm(self.errors(start)) + 1e-300
        highest = np.array([5 / self.step, duration, duration / 2]) / scale
        shape = (
            scale
            * optimize.least_squares(
                lambda scaled: self.errors(scaled * scale) / size,
                np.clip(start / scale, 1e-2, 0.99 * highest),
                bounds=(0.0, highest),
                diff_step=1e-4,
                ftol=1e-5,
                xtol=1e-4,
                max_nfev=30,
            ).x
        )
        rate, second_lag, delay = shape
        return np.array([1 / second_lag, 1 / rate, delay]) if rate * second_lag > 1 else shape


def simple_fit(logs: Sequence[Log], projected: Exosystem, at_rest: bool) -> SimpleFit | None:
    """Return the fit, if the logs have one input and one measured signal.

    A log that is `at_rest` at its start is taken to be so unless it clearly says otherwise.
    """
    if logs[0].sizes[:2] != (1, 1):
        return None
    # Rows are only ever skipped where the log has so many that a step's timing hardly suffers.
    multiple = -(-max(len(log.t) for log in logs) // _MOST_ROWS)
    step = multiple * log_step(logs)
    segments = sorted(on_grid(logs, log_step(logs), multiple), key=lambda part: -len(part.t))[:_MOST_SEGMENTS]
    if not any(np.ptp(segment.inputs[:-3]) for segment in segments):
        return None
    problem = _Problem(segments, step, projected, at_rest, 1.0)
    shape = problem.refined(_best_of_a_grid(problem))
    if at_rest:
        unsettled = _Problem(segments, step, projected, False, 1.0)
        other = unsettled.refined(shape)
        if np.linalg.norm(unsettled.errors(other)) < 0.3 * np.linalg.norm(problem.errors(shape)):
            problem, shape = unsettled, other
    plain = problem
    filtered = [_Problem(segments, step, projected, plain.at_rest, pole) for pole in _WANDER_POLES]
    likeliest = min(filtered, key=lambda candidate: candidate.misfit(shape))
    # With a step or two, a slow misfit is all that the log says about the gain, so it is not filtered away.
    if not at_rest and likeliest.misfit(shape) < plain.misfit(shape) - _CLEARLY_BETTER:
        problem = likeliest
        shape = problem.refined(shape)
    if problem.misfit(shape * [0, 1, 1]) < problem.misfit(shape) + 2:
        shape = shape * [0, 1, 1]
    model = SimpleModel(problem.slope(shape), *map(float, shape))
    readings, response = plain.reduced(shape).T
    explained = 1 - np.linalg.norm(problem.errors(shape)) / (np.linalg.norm(problem.reduced(shape)[:, 0]) + 1e-300)
    residual = readings - model.slope * response
    return SimpleFit(model, _covariance(problem, model), segments, residual, float(explained), _rest(plain, model))


def _best_of_a_grid(problem: _Problem) -> np.ndarray:
    duration = max(t[-1] for t in problem.times)
    rates = np.geomspace(0.5 / duration, 0.5 / problem.step, 7)
    delays = np.geomspace(problem.step, max(duration / 5, 2 * problem.step), 9)
    grid = (np.array([rate, 0.3 * delay, 0.7 * delay]) for rate, delay in itertools.product(rates, delays))
    return min(grid, key=problem.misfit)


def _covariance(problem: _Problem, model: SimpleModel) -> np.ndarray:
    """Return the least-squares covariance, widened for errors that linger from row to row."""
    shape = np.array([model.rate, model.second_lag, model.delay])
    duration = max(t[-1] for t in problem.times)
    lags = model.second_lag + model.delay + problem.step
    scale = np.array([abs(model.slope) + 1e-300, model.rate + 1 / duration, lags, lags])
    readings, response = problem.reduced(shape).T
    errors = readings - model.slope * response
    slopes = [response * scale[0]]
    for nudge in 1e-3 * np.diag(scale[1:]):
        slopes.append(model.slope * (problem.reduced(shape + nudge)[:, 1] - response) / 1e-3)
    jacobian = np.column_stack(slopes)
    memory = np.clip(errors[1:] @ errors[:-1] / (errors @ errors + 1e-300), 0.0, 0.9)
    variance = (errors @ errors + 1e-300) / max(len(errors) - 6, 1) * (1 + memory) / (1 - memory)
    # A number that the log says nothing about is taken to be uncertain by its own size.
    known_beforehand = np.ones(4)
    if model.rate * model.second_lag > _ALIKE_LAGS:
        known_beforehand[2] = 1e4  # two such lags can trade places, so the first takes up any error of the second
    return np.linalg.inv(jacobian.T @ jacobian / variance + np.diag(known_beforehand)) * np.outer(scale, scale)


def _rest(problem: _Problem, model: SimpleModel) -> tuple[float, float]:
    """Return the input that would hold the model at the first reading, and that reading."""
    segment = problem.segments[0]
    columns = problem.columns(np.array([model.rate, model.second_lag, model.delay]), 0)[segment.known]
    weights = np.linalg.lstsq(columns[:, 2:], columns[:, 0] - model.slope * columns[:, 1])[0]
    unbalanced = 0.0 if problem.at_rest else weights[-2] / (model.slope or np.inf)
    return float(segment.inputs[0, 0] - unbalanced), float(weights[0])
