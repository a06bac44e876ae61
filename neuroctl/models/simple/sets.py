"""The set of models about a simple fit, in the same filters as any other set from inputs and outputs."""

from collections.abc import Iterator
from dataclasses import astuple, replace

import numpy as np
from scipy import special

from neuroctl.base.quantities import is_multiple
from neuroctl.models.consistent_set import ConsistentSet, Ellipsoid, OperatingPoint, square_root
from neuroctl.models.filters import Filters
from neuroctl.models.simple.fit import SimpleFit, SimpleModel
from neuroctl.scenario.internal_model import Exosystem
from spiking_controller.arrays import zero_order_hold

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


def _stage_responses(filters: Filters, order: int) -> np.ndarray:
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
    of_readings = _solved(_stage_responses(filters, filters.measured_order), z - denominator)
    numerator = denominator * _response(model, filters.step)
    input_stages = _stage_responses(filters, filters.input_order)
    of_inputs = _solved(input_stages, numerator)
    error = np.abs((input_stages @ of_inputs - numerator) * _WEIGHTS).max() / np.abs(numerator[0] * _WEIGHTS[0])
    return np.r_[of_readings, of_inputs[1:], of_inputs[0]], float(error)


def _changes(fit: SimpleFit, model: SimpleModel, filters: Filters, confidence: float) -> np.ndarray:
    """Return, in each row, the change of Θ along one axis of the four numbers' confidence region."""
    numbers = np.array(astuple(model))
    lags = model.delay + model.second_lag + filters.step
    least = _LEAST_UNCERTAINTY * np.array([model.slope, model.rate, 0.0, lags])
    axes = square_root(special.chdtri(4, 1 - confidence) * fit.covariance + np.diag(least**2))
    nominal = _response(model, filters.step)
    denominator = _denominator(model, filters)
    # The second lag's pole stays, and the input's stages take up its change. That keeps the set small.
    input_stages = _stage_responses(filters, filters.input_order)
    first_pole = nominal * denominator / (_Z - np.exp(-model.rate * filters.step))
    along_first_pole = _solved(_stage_responses(filters, filters.measured_order), first_pole / nominal)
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
    changes = _changes(fit, model, filters, confidence)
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
