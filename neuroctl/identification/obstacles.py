"""What inputs and outputs say against a linear model of any order, and why they may support no design."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from neuroctl.common.errors import NoDesignError, refusal, refusal_for
from neuroctl.common.findings import Finding
from neuroctl.common.systems import System
from neuroctl.common.wording import listing
from neuroctl.identification import signals
from neuroctl.identification.challenge import AlternativeModel
from neuroctl.identification.excitation import check_rank, zero_at
from neuroctl.identification.regression import Fit, Segment
from neuroctl.identification.residuals import ResidualTests
from neuroctl.identification.signals import few_sines, filled, longest_head, sensor_noise, sines
from neuroctl.logs.log import Log

FEWEST_ROWS = 40
# Noise below this share of a signal's deviation is not what keeps a log from giving a design.
_QUIET = 0.03
# From this share of the residual, a pattern names the cause if the replay's margin is not sound.
_NOT_LINEAR = 0.2
_RATE_LIMITED = 0.1
# And so is a drift of this many input deviations over the log.
_DRIFT = 0.1
# An actuator whose gain varies by more than this over its range is no linear one.
_SLOPES = 8.0


def check_excited(segments: Sequence[Segment], log: Log) -> None:
    """Refuse what no fit is needed to see."""
    rows = sum(int(segment.known.sum()) for segment in segments)
    if rows < FEWEST_ROWS:
        raise too_short(rows)
    inputs = np.vstack([segment.inputs[:-1] - segment.inputs[0] for segment in segments])
    check_rank(inputs, np.zeros(inputs.shape[1]), (), log.input_names)
    moved = np.vstack([segment.measured[:-1] - segment.measured[0] for segment in segments]).any(axis=0)
    if not moved.all():
        still = log.state_names[moved.argmin()]
        raise refusal("output-not-excited", f"{still!r} did not move", "Choose signals that the inputs reach")


def check_dithered(logs: Sequence[Log]) -> None:
    """Refuse a log whose input follows from the readings alone. A fit to it would find the controller, not the rig."""
    log = longest_head(logs)
    readings = filled(log.x)
    if len(readings) < FEWEST_ROWS or log.set_point_moves:
        return
    for name, values in zip(log.input_names, filled(log.u).T, strict=True):
        if _follows_a_thermostat(values, readings) or _follows_a_pid(values, readings):
            raise refusal(
                "input-not-excited",
                f"input {name!r} was under feedback alone: it follows from the readings, so the log shows the "
                "controller and not the rig",
                "Add random steps to the input or to the set point",
            )


def _follows_a_thermostat(values: np.ndarray, readings: np.ndarray) -> bool:
    """On-off control switches each way at one reading of its own, however long it has waited."""
    changes = np.diff(values)
    if len(np.unique(values)) > 2 or np.count_nonzero(changes) < 8:
        return False
    switched_at = [readings[1:][changes * sign > 0] for sign in (1, -1)]
    scatter = np.max([np.ptp(np.percentile(group, [20, 80], axis=0), axis=0) for group in switched_at], axis=0)
    between = np.abs(np.median(switched_at[0], axis=0) - np.median(switched_at[1], axis=0))
    # Slow steps also switch at one reading, but only after they have come to rest there.
    just_arrived = np.percentile(np.abs(readings[4:] - readings[:-4])[changes[3:] != 0], 20, axis=0) > scatter / 2
    return bool(((scatter < 0.1 * np.ptp(readings, axis=0)) & (just_arrived | (between < scatter))).any())


def _follows_a_pid(values: np.ndarray, readings: np.ndarray) -> bool:
    inside = (values > values.min()) & (values < values.max())
    rows = np.flatnonzero(inside[2:] & inside[1:-1] & inside[:-2]) + 2
    changes = values[rows] - values[rows - 1]
    if np.count_nonzero(changes) < max(FEWEST_ROWS / 2, 0.2 * len(rows)):
        return False
    known = np.column_stack([readings[rows], readings[rows - 1], readings[rows - 2], np.ones(len(rows))])
    # The constant alone explains a ramp, so it is the changes about their mean that must follow.
    varying = np.linalg.norm(changes - changes.mean())
    left = np.linalg.norm(changes - known @ np.linalg.lstsq(known, changes)[0])
    return bool(varying > 1e-6 * np.linalg.norm(changes) and left < 0.05 * varying)


def check_answered(fit: Fit, log: Log) -> None:
    """Refuse a log in which the inputs explain no more than chance would."""
    count = fit.filters.inputs * (fit.filters.input_order + 1) * fit.filters.measured
    explained = fit.explained[-count // fit.filters.measured :]
    if np.trace(np.linalg.solve(fit.covariance, explained.T @ explained)) < count + 5 * np.sqrt(2 * count) + 10:
        raise refusal(
            "too-noisy",
            f"too much noise: {listing(log.output_names)} shows no answer to the inputs",
            "Check the columns, move the inputs further, or hold them for longer",
        )


def too_short(rows: int) -> NoDesignError:
    return refusal(
        "too-few-samples",
        f"too few samples: {rows} usable rows in unbroken stretches are not enough to tell hidden states from noise",
        "Record a few hundred, or pool several logs",
    )


def response_error(fit: Fit, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the plant's frequency response and its standard error, each (frequencies, measured, inputs)."""
    plant = fit.plant()
    q = fit.filters.measured
    m = fit.filters.inputs
    n = len(plant.A)
    W = fit.whitener
    errors = np.eye(n, q) @ np.linalg.cholesky(fit.covariance) / plant.step
    watched = np.vstack([plant.C, W[:, :n]])
    direct = np.block([[np.zeros((q, m + q))], [W[:, n:], np.zeros((len(W), q))]])
    values = System(plant.A, np.c_[plant.B, errors], watched, direct, plant.step).response(frequencies)
    noise = np.linalg.norm(values[:, :q, m:], axis=2)
    leverage = np.linalg.norm(values[:, q:, :m], axis=1)
    return values[:, :q, :m], noise[:, :, None] * leverage[:, None, :]


def zero(tests: ResidualTests, outputs: int) -> NoDesignError | None:
    """Return the refusal for a plant that answers clearly at some frequency, and barely at the exosystem's."""
    fit = tests.ranking.best
    spread = tests.spread[1]
    h = fit.filters.step
    q = fit.filters.measured
    roots = np.unique(np.abs(fit.regression.exosystem.roots))
    grid = np.geomspace(6 / (tests.ranking.rows * h), np.pi / h, 200)
    response, error = response_error(fit, np.r_[np.maximum(roots, 1e-3 * grid[0]), grid])
    scale = spread[q:] / spread[:outputs, None]
    least = np.linalg.svd(response[:, :outputs] * scale, compute_uv=False)[:, -1]
    errors = np.linalg.norm(error[:, :outputs] * scale, axis=(1, 2))
    clear_gain = np.where(least > 10 * errors, least, 0.0)[len(roots) :].max()
    for root, gain, gain_error in zip(roots, least, errors, strict=False):
        if gain < max(0.15, 3 * gain_error) and gain + 3 * gain_error < 0.2 * clear_gain:
            return zero_at(root)
    return None


def nonlinearity(tests: ResidualTests, threshold: float) -> str | None:
    """Describe a pattern in the residual that no linear model of any order or dead time has."""
    if tests.curvature < threshold:
        return None
    return f"the plant is not linear over this log: {tests.curvature:.0%} of what is missed follows the signals' size"


def explain(tests: ResidualTests, logs: Sequence[Log]) -> NoDesignError:
    """Return the likeliest reason why no set of these fits shares one gain."""
    if count := sines(logs):
        return refusal_for(few_sines(count, "no"))
    fit = tests.ranking.best
    spread = tests.spread[1]
    log = logs[0]
    q = fit.filters.measured
    m = fit.filters.inputs
    # What is new in each input: the part that the signals so far do not foretell.
    news = 1 / np.linalg.norm(fit.whitener[:, -m:], axis=0) / np.sqrt(fit.spare) / spread[q:]
    if news.min() < 2e-3:
        return refusal(
            "input-not-excited",
            f"input {log.input_names[news.argmin()]!r} was poorly excited: it follows from its own past and the "
            "measurements, as with a few sines or feedback alone",
            "Add random steps to it",
        )
    if pattern := nonlinearity(tests, 0.1):
        return refusal("not-linear", pattern, "Record moves over which it stays nearly linear")
    if tests.late_response > 0.1:
        return refusal(
            "dead-time",
            "the dead time is too long for this log: the outputs still answer to inputs that no fit reaches back to",
            "Record for twenty times the dead time or more",
        )
    if (sensor_noise(logs) < _QUIET * spread[:q]).all():
        return refusal(
            "undetermined",
            "the log does not pin the rig down: its noise is small, but models that fit it as well differ too much "
            "to share one gain",
            "Check that `inputs` names all that drove the rig. Record more steps, some held until the outputs settle",
        )
    return refusal(
        "too-noisy",
        "too much noise: the models that fit the log differ too much to share one gain",
        "Check that `inputs` names all that drove the rig. Move them further, hold them for about the plant's response "
        "time, record for longer, or pool several logs",
    )


@dataclass(frozen=True, eq=False)
class FilteredEvidence:
    tests: ResidualTests

    def misfits(self) -> Iterator[Finding]:
        slopes = self.tests.slopes
        if slopes.max() > _SLOPES * slopes.min():
            message = (
                f"an actuator is not linear: its gain runs from {max(slopes.min(), 0):.1g} to {slopes.max():.2g} times "
                "the fit's over its range, as with a deadband or saturation"
            )
            yield Finding("not-linear", "no", message, "Record within the range where it is linear")
        elif pattern := nonlinearity(self.tests, _NOT_LINEAR):
            yield Finding("not-linear", "yes", pattern, "Record smaller steps about the target")

    def alternatives(self) -> Iterator[AlternativeModel]:
        return self.tests.alternatives()

    def limits_hidden_lags(self) -> bool:
        return False  # with free filters, a few sines fit any dead time


def rate_limit(tests: ResidualTests) -> Finding | None:
    if tests.sluggish_actuator < _RATE_LIMITED:
        return None
    message = "an actuator follows large steps more slowly than small ones"
    return Finding("not-linear", "yes", message, "Record smaller steps about the target")


def drift_findings(drift: float) -> list[Finding]:
    """`drift` is how far a load crept over the log, in deviations of the inputs."""
    if drift <= _DRIFT:
        return []
    message = (
        f"the log drifts, as if an input had crept by {drift:.2g} of its deviation. A drift leaves an error that the "
        "bound does not cover"
    )
    return [Finding("drift", "yes", message, "Set exosystem = [[0, 1], [0, 0]] to reject ramps")]


def rows_logged_late(logs: Sequence[Log], tests: ResidualTests) -> int:
    """Return one if the outputs answer an input in its own row, which a model with a step cannot do.

    Feedback also ties an input to its own row's reading, but pushes against it.
    """
    return int(
        tests.early_response > 0.2 and tests.answers_early_as_later and signals.in_open_loop(signals.heads(logs))
    )
