"""A gain, two lags and a dead time, fitted by their simulated response, and the set of models about them."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, optimize, special

from neuroctl.common.keys import is_multiple
from neuroctl.identification.consistent_set import ConsistentSet, Ellipsoid, OperatingPoint, square_root
from neuroctl.identification.filters import Filters
from neuroctl.identification.regression import Segment, log_step, on_grid, orthonormal, without_wander
from neuroctl.logs.log import Log
from neuroctl.scenario.internal_model import Exosystem
from spiking_controller.arrays import zero_order_hold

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
# No real rig is this simple, so each number is taken to be uncertain by at least this share.
_LEAST_UNCERTAINTY = 0.04
_MOST_STAGES = 24
_ACCURACY = 0.02
# The filters act as an observer. Their lags, in the dead time and the second lag together.
_FILTER_LAGS = (2.0, 1.0, 0.4)
# The step is at most this share of the dead time and the second lag together.
_STEP_SHARE = 0.25
# The points of the unit circle at which responses are matched. The loop acts at low frequencies, so those count most.
_Z = np.exp(1j * np.r_[np.geomspace(1e-4, 0.1, 30), np.linspace(0.12, np.pi, 120)])
_WEIGHTS = 1 / (0.3 + np.angle(_Z))
_MULTIPLES = (1, 2, 3, 4, 5, 8, 10, 20, 50, 100, 200, 500, 1000)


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
    def certainty(self) -> float:
        """The slope in its standard errors; or the gain, which is all that shows of a lag shorter than a row."""
        slope, rate = self.model.slope, self.model.rate
        changes = [np.array([1.0, 0.0]), *([np.array([1.0, -slope / rate])] if rate else [])]
        return max(abs(slope) / np.sqrt(abs(each @ self.covariance[:2, :2] @ each) + 1e-300) for each in changes)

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


def simple_sets(
    fit: SimpleFit, log_step: float, exosystem: Exosystem, confidence: float, delay: float
) -> Iterator[ConsistentSet]:
    """Yield the set with slower and quicker filters, at a step that divides `delay`."""
    model = fit.model
    longest = _STEP_SHARE * (model.delay + model.second_lag / 2)
    fitting = [k for k in _MULTIPLES if k * log_step <= longest and is_multiple(delay, k * log_step)]
    step = float(f"{log_step * max(fitting, default=1):.12g}")
    if model.second_lag <= 0.3 * step:
        model = replace(model, second_lag=0.0, delay=model.delay + model.second_lag)
    lags = model.delay + model.second_lag + step
    filter_lags = [min(share * lags, 1 / (model.rate + 1e-300)) for share in _FILTER_LAGS]
    for pole in dict.fromkeys(round(float(np.exp(-step / lag)), 2) for lag in filter_lags):
        for order in range(1, _MOST_STAGES + 1):
            filters = Filters(step, pole, 1, 1, 1, order)
            coefficients, error = _coefficients(model, filters)
            if error < _ACCURACY:
                yield _set(fit, model, filters, coefficients, exosystem, confidence)
                break


def _response(model: SimpleModel, step: float) -> np.ndarray:
    """Return the frequency response at the samples, for a held input."""
    A = np.array([[-model.rate]])
    B = np.array([[model.slope]])
    if model.second_lag > 1e-6 * step:
        A = np.array([[-model.rate, model.slope], [0.0, -1 / model.second_lag]])
        B = np.array([[0.0], [1 / model.second_lag]])
    whole, part = divmod(model.delay / step, 1.0)
    transition, held = zero_order_hold(A, B, step)
    newer = zero_order_hold(A, B, (1 - part) * step)[1]
    z = _Z[:, None, None]
    states = np.linalg.solve(z * np.eye(len(A)) - transition, newer + (held - newer) / z)
    return (states * z**-whole)[:, 0, 0]


def _laguerre_basis(filters: Filters, order: int) -> np.ndarray:
    """Return the responses of a signal itself and of each stage behind it, one in each column."""
    z = _Z[:, None]
    pole = filters.pole
    behind = (1 - pole) / (z - pole) * ((1 - pole * z) / (z - pole)) ** np.arange(order)
    return np.c_[np.ones(len(z)), behind]


def _solved(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    weighted = np.c_[columns, target] * _WEIGHTS[:, None]
    stacked = np.vstack([weighted.real, weighted.imag])
    return np.linalg.lstsq(stacked[:, :-1], stacked[:, -1])[0]


def _denominator(model: SimpleModel, filters: Filters) -> np.ndarray:
    """Return z less the readings' part of the predictor, which has the model's poles."""
    z = _Z
    second_pole = np.exp(-filters.step / model.second_lag) if model.second_lag else 0.0
    return (z - np.exp(-model.rate * filters.step)) * (z - second_pole) / (z - filters.pole)


def _coefficients(model: SimpleModel, filters: Filters) -> tuple[np.ndarray, float]:
    """Return Θ of m⁺ = Θ [m; its stages; the input's stages; u], and the share by which it misses the model."""
    z = _Z
    denominator = _denominator(model, filters)
    of_readings = _solved(_laguerre_basis(filters, filters.measured_order), z - denominator)
    numerator = denominator * _response(model, filters.step)
    input_stages = _laguerre_basis(filters, filters.input_order)
    of_inputs = _solved(input_stages, numerator)
    error = np.abs((input_stages @ of_inputs - numerator) * _WEIGHTS).max() / np.abs(numerator[0] * _WEIGHTS[0])
    return np.r_[of_readings, of_inputs[1:], of_inputs[0]], float(error)


def _parameter_sensitivities(fit: SimpleFit, model: SimpleModel, filters: Filters, confidence: float) -> np.ndarray:
    """Return, in each row, the change of Θ along one axis of the four numbers' confidence region."""
    numbers = np.array(astuple(model))
    lags = model.delay + model.second_lag + filters.step
    least = _LEAST_UNCERTAINTY * np.array([model.slope, model.rate, 0.0, lags])
    axes = square_root(special.chdtri(4, 1 - confidence) * fit.covariance + np.diag(least**2))
    nominal = _response(model, filters.step)
    denominator = _denominator(model, filters)
    # The second lag's pole stays, and the input's stages take up its change. That keeps the set small.
    input_stages = _laguerre_basis(filters, filters.input_order)
    first_pole = nominal * denominator / (_Z - np.exp(-model.rate * filters.step))
    along_first_pole = _solved(_laguerre_basis(filters, filters.measured_order), first_pole / nominal)
    rows = []
    for axis in axes.T:
        # A lag that is too short to show acts as dead time.
        direction = axis if model.second_lag else np.r_[axis[:2], 0.0, axis[2] + axis[3]]
        nudged = SimpleModel(*(numbers + 1e-4 * direction))
        change = denominator * (_response(nudged, filters.step) - nominal) / 1e-4
        pole_change = -filters.step * np.exp(-model.rate * filters.step) * direction[1]
        of_inputs = _solved(input_stages, change - pole_change * first_pole)
        rows.append(np.r_[pole_change * along_first_pole, of_inputs[1:], of_inputs[0]])
    return np.array(rows)


def _set(
    fit: SimpleFit, model: SimpleModel, filters: Filters, theta: np.ndarray, exosystem: Exosystem, confidence: float
) -> ConsistentSet:
    centre = filters.dynamics(theta)
    size = len(centre)
    changes = _parameter_sensitivities(fit, model, filters, confidence)
    # A set has an extent in every direction, however small.
    floor = 1e-4 * np.diag(np.linalg.norm(changes, axis=0) + 1e-3 * np.abs(theta))
    right = np.asarray(np.linalg.qr(np.vstack([changes, floor]), mode="r"))
    readings = np.concatenate([segment.measured[:, 0] for segment in fit.segments])
    inputs = np.concatenate([segment.inputs[:, 0] for segment in fit.segments])
    # One step shows how far the input may go better by its size than by its deviation.
    input_scale = np.array([max(inputs.std(), 0.3 * np.ptp(inputs))])
    output_scale = np.array([max(readings.std(), 0.2 * np.ptp(readings))])
    rest_input, rest_output = fit.rest
    x0 = filters.at_rest(np.array([rest_output]), np.array([rest_input]))
    point = OperatingPoint(
        x0=x0,
        drift=-centre @ np.r_[x0, rest_input],
        output_offset=np.zeros(1),
        state_scale=filters.at_rest(output_scale, input_scale),
        input_scale=input_scale,
        output_scale=output_scale,
        sample_time=filters.step,
        duration=float(max(np.ptp(segment.t) for segment in fit.segments)),
        offset=False,
        inputs=np.array([rest_input]),
    )
    return ConsistentSet(
        dynamics=Ellipsoid(centre, np.eye(size, 1) / filters.step, right),
        outputs=Ellipsoid.exact(np.eye(1, size)),
        exosystem=exosystem,
        point=point,
        noise="estimated",
        confidence=confidence,
        samples=len(fit.residual),
        window=None,
        unexplained=fit.noise / float(output_scale[0]),
        filters=filters,
        sensor_noise=np.array([fit.noise]),
    )
