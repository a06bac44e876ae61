"""Why inputs and outputs support no design: poor excitation, a zero, or a plant that is not linear."""

from collections.abc import Sequence

import numpy as np

from neuroctl.base.errors import NoDesignError
from neuroctl.base.systems import System
from neuroctl.logs.log import Log
from neuroctl.models.excitation import check_rank
from neuroctl.models.filtered.checks import Checks
from neuroctl.models.filtered.grid import Stretch
from neuroctl.models.filtered.regression import Fit
from neuroctl.models.refusals import zero_at
from neuroctl.models.signals import few_sines, sines
from neuroctl.scenario.game import listing

FEWEST_ROWS = 40


def check_excited(stretches: Sequence[Stretch], log: Log) -> None:
    """Refuse what no fit is needed to see."""
    if (rows := sum(int(part.known.sum()) for part in stretches)) < FEWEST_ROWS:
        raise too_short(rows)
    measured, inputs = (
        np.vstack([(own := getattr(part, key)[:-1]) - own[0] for part in stretches]) for key in ("measured", "inputs")
    )
    check_rank(inputs, np.zeros(inputs.shape[1]), (), log.input_names)
    if not (moved := measured.any(axis=0)).all():
        raise NoDesignError(
            f"{log.state_names[moved.argmin()]!r} did not move. Choose signals that the inputs reach",
            "output-not-excited",
        )


def check_answered(fit: Fit, log: Log) -> None:
    """Refuse a log in which the inputs explain no more than chance would."""
    count = fit.filters.inputs * (fit.filters.input_order + 1) * fit.filters.measured
    explained = fit.explained[-count // fit.filters.measured :]
    if np.trace(np.linalg.solve(fit.covariance, explained.T @ explained)) < count + 5 * np.sqrt(2 * count) + 10:
        raise NoDesignError(
            f"too much noise: {listing(log.output_names)} shows no answer to the inputs. Check the columns, move the "
            "inputs further, or hold them for longer",
            "too-noisy",
        )


def too_short(rows: int) -> NoDesignError:
    return NoDesignError(
        f"too few samples: {rows} usable rows in unbroken stretches are not enough to tell hidden states from noise. "
        "Record a few hundred, or pool several logs",
        "too-few-samples",
    )


def response_error(fit: Fit, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the plant's frequency response and its standard error, each (frequencies, measured, inputs)."""
    plant, (q, m) = fit.plant(), (fit.filters.measured, fit.filters.inputs)
    n, W = len(plant.A), fit.whitener
    errors = np.eye(n, q) @ np.linalg.cholesky(fit.covariance) / plant.step
    watched = np.vstack([plant.C, W[:, :n]])
    direct = np.block([[np.zeros((q, m + q))], [W[:, n:], np.zeros((len(W), q))]])
    values = System(plant.A, np.c_[plant.B, errors], watched, direct, plant.step).response(frequencies)
    noise, leverage = np.linalg.norm(values[:, :q, m:], axis=2), np.linalg.norm(values[:, q:, :m], axis=1)
    return values[:, :q, :m], noise[:, :, None] * leverage[:, None, :]


def zero(checks: Checks, outputs: int) -> NoDesignError | None:
    """Return the refusal for a plant that answers clearly at some frequency, and barely at the exosystem's."""
    fit, (_, spread) = checks.ranking.best, checks.spread
    h, q = fit.filters.step, fit.filters.measured
    roots = np.unique(np.abs(fit.regression.exosystem.roots))
    grid = np.geomspace(6 / (checks.ranking.rows * h), np.pi / h, 200)
    response, error = response_error(fit, np.r_[np.maximum(roots, 1e-3 * grid[0]), grid])
    scale = spread[q:] / spread[:outputs, None]
    least = np.linalg.svd(response[:, :outputs] * scale, compute_uv=False)[:, -1]
    doubt = np.linalg.norm(error[:, :outputs] * scale, axis=(1, 2))
    clear = np.where(least > 10 * doubt, least, 0.0)[len(roots) :].max()
    for root, gain, own in zip(roots, least, doubt, strict=False):
        if gain < max(0.15, 3 * own) and gain + 3 * own < 0.2 * clear:
            return zero_at(root)
    return None


def nonlinearity(checks: Checks, threshold: float) -> str | None:
    """Describe a pattern in the residual that no linear model of any order or dead time has."""
    share = max(checks.curvature, checks.friction)
    if share < threshold:
        return None
    cause = "the direction of motion, as with friction or backlash" if share == checks.friction else "the signals' size"
    return f"the plant is not linear over this log: {share:.0%} of what the best linear model misses follows {cause}"


def explain(checks: Checks, logs: Sequence[Log]) -> NoDesignError:
    """Return the likeliest reason why no set of these fits shares one gain."""
    if count := sines(logs):
        return NoDesignError(few_sines(count), "input-not-excited")
    fit, spread, log = checks.ranking.best, checks.spread[1], logs[0]
    q, m = fit.filters.measured, fit.filters.inputs
    # What is new in each input: the part that the signals so far do not foretell.
    news = 1 / np.linalg.norm(fit.whitener[:, -m:], axis=0) / np.sqrt(fit.spare) / spread[q:]
    if news.min() < 2e-3:
        return NoDesignError(
            f"input {log.input_names[news.argmin()]!r} was poorly excited: it follows from its own past and the "
            "measurements, as with a few sines or feedback alone. Add random steps to it",
            "input-not-excited",
        )
    if bent := nonlinearity(checks, 0.1):
        return NoDesignError(f"{bent}. Record moves over which it stays nearly linear", "not-linear")
    if checks.late_response > 0.1:
        return NoDesignError(
            "the dead time is too long for this log: the outputs still answer to inputs that no fit reaches back to. "
            "Record for twenty times the dead time or more",
            "dead-time",
        )
    return NoDesignError(
        "too much noise: the models that fit the log differ too much to share one gain. Check that `inputs` "
        "names all that drove the rig. Move them further, hold them for about the plant's response time, record for "
        "longer, or pool several logs",
        "too-noisy",
    )
