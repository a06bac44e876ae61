"""Why inputs and outputs support no design: poor excitation, a zero, or a plant that is not linear."""

from collections.abc import Sequence

import numpy as np

from neuroctl.base.errors import NoDesignError, refusal, refusal_for
from neuroctl.base.systems import System
from neuroctl.base.wording import listing
from neuroctl.logs.log import Log
from neuroctl.models.excitation import check_rank
from neuroctl.models.filtered.grid import Segment
from neuroctl.models.filtered.regression import Fit
from neuroctl.models.filtered.residuals import ResidualTests
from neuroctl.models.refusals import zero_at
from neuroctl.models.signals import few_sines, sines

FEWEST_ROWS = 40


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
    q, m = (fit.filters.measured, fit.filters.inputs)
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
    share = max(tests.curvature, tests.friction)
    if share < threshold:
        return None
    cause = "the direction of motion, as with friction or backlash" if share == tests.friction else "the signals' size"
    return f"the plant is not linear over this log: {share:.0%} of what the best linear model misses follows {cause}"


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
    return refusal(
        "too-noisy",
        "too much noise: the models that fit the log differ too much to share one gain",
        "Check that `inputs` names all that drove the rig. Move them further, hold them for about the plant's response "
        "time, record for longer, or pool several logs",
    )
