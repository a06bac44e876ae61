"""Measured loads: taken out of the log for the feedback design, and then fed forward as further measured signals."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np
from scipy import linalg

from neuroctl.common.systems import System, decay_of
from neuroctl.identification.consistent_set import ConsistentSet, Ellipsoid
from neuroctl.identification.prediction import Predictor
from neuroctl.identification.ranking import rank
from neuroctl.identification.regression import Load, log_step, on_grid
from neuroctl.identification.signals import filled, heads, sensor_noise, with_signals
from neuroctl.logs.log import Log
from neuroctl.scenario.game import Cost
from neuroctl.scenario.internal_model import Exosystem
from neuroctl.synthesis.lmi import Gain
from neuroctl.synthesis.loop import closed, controller_of
from neuroctl.synthesis.performance import LoopPerformance

# What the input's departure from its final value costs, beside the error. Both count in the log's deviations.
_INPUT_WEIGHT = 0.03


def without_loads(logs: Sequence[Log], exosystem: Exosystem) -> list[Log]:
    """Return the logs as they would have been with each load at its mean, by a fit that takes the loads for inputs."""
    q, m = logs[0].sizes[0] - logs[0].loads, logs[0].sizes[1]
    mean = np.nanmean(logs[0].x[:, q:], axis=0)
    moving = np.nanstd(np.vstack([log.x[:, q:] for log in logs]), axis=0) > 1e-9 * np.abs(mean)
    plain, widened = [], []
    for log in logs:
        plain.append(copy(log))
        plain[-1].x, plain[-1].state_names, plain[-1].loads = log.x[:, :q], log.state_names[:q], 0
        widened.append(with_signals(plain[-1], inputs=np.c_[log.u, log.x[:, q:][:, moving]]))
    step = log_step(logs)
    ranking = rank(on_grid(widened, step), step, exosystem, Load()) if moving.any() else None
    if ranking is None:
        return plain
    plant = ranking.best.plant()
    # An unstable rig's answer to its loads cannot be simulated, so they stay in its log, as if unmeasured.
    if -decay_of(plant.A, step) * step * max(len(log.t) for log in logs) > 3:
        return plain
    from_loads = replace(plant, B=plant.B[:, m:], D=plant.D[:, m:])
    for log, wide in zip(plain, widened, strict=True):
        even = np.arange(0, np.nanmax(log.t) + step, step)
        t = filled(log.t[:, None])[:, 0]
        loads = filled(wide.u[:, m:])[np.searchsorted(t, even + step / 2, "right") - 1] - mean[moving]
        log.x = log.x - np.column_stack([np.interp(t, even, each) for each in from_loads.driven_by(loads).T])
        log.y = log.x[:, : log.y.shape[1]]
    return plain


def fed_forward(gain: Gain, logs: Sequence[Log], cost: Cost) -> Gain:
    """Return the gain with the loads as its last measured signals. No input moves them, so its poles stay."""
    models, kept = _with_loads(gain.models, logs)
    n = len(models.A)
    size = n + len(gain.solution.P) - len(kept)
    old = np.r_[kept, n:size]
    K, P = np.zeros((len(gain.solution.K), size)), np.eye(size)
    K[:, old], P[np.ix_(old, old)] = gain.solution.K, gain.solution.P
    horizon = 2 * LoopPerformance(gain.models, cost, gain.solution.K).settling
    assert models.filters is not None
    signals = np.r_[: models.measured, models.filters.sources]
    for load in range(gain.models.measured, models.measured):
        columns = np.flatnonzero(signals == load)
        # The answer to a step of the load is linear in these gains, so least squares finds the best.
        entries = [(row, column) for row in range(len(K)) for column in columns]
        alone = _load_step(models, cost, K, load, horizon)
        trials = [K + np.outer(np.eye(len(K))[row], np.eye(size)[column]) for row, column in entries]
        effects = np.array([_load_step(models, cost, trial, load, horizon) - alone for trial in trials])
        K[tuple(np.transpose(entries))] = np.linalg.lstsq(effects.T, -alone, rcond=1e-6)[0]
    return replace(gain, models=models, solution=replace(gain.solution, K=K, P=P))


def _load_step(models: ConsistentSet, cost: Cost, K: np.ndarray, load: int, horizon: float) -> np.ndarray:
    """Return the weighted errors and inputs after a unit step of one load."""
    m = len(K)
    loop = closed(models.plant(), controller_of(models, cost, K))
    forcing = np.eye(len(loop.A))[:, [load]] / models.step
    inputs, measured = np.hsplit(
        System(loop.A, forcing, loop.C, 0 * loop.C[:, :1], loop.step).steps(horizon, 400)[1][..., 0], [m]
    )
    moves = _INPUT_WEIGHT * (inputs - inputs[-1]) / models.point.input_scale
    return np.r_[(measured[:, : len(cost.S)] / models.point.output_scale).ravel(), moves.ravel()]


def _with_loads(models: ConsistentSet, logs: Sequence[Log]) -> tuple[ConsistentSet, np.ndarray]:
    """Return the set in the longer state, and the old states' places in it. Each load rests at its mean."""
    assert models.filters is not None
    q, m = models.measured, models.B.shape[1]
    filters = replace(models.filters, measured=q + logs[0].loads)
    signals = np.r_[: filters.measured, filters.sources, filters.measured + np.arange(m)]
    is_new = (signals >= q) & (signals < filters.measured)
    old, new, n = np.flatnonzero(~is_new), np.flatnonzero(is_new), len(signals) - m
    theta = np.zeros((filters.measured, n + m))
    theta[:q, old] = Predictor.of(models, models.step).theta

    def predictor() -> Predictor:
        centre = filters.dynamics(theta)
        return Predictor(
            filters, System(centre[:, :n], centre[:, n:], np.eye(filters.measured, n), 0 * theta[:, n:], models.step)
        )

    segments = on_grid(heads(logs), log_step(logs), max(1, round(models.step / log_step(logs))))
    # Each segment has a constant of its own, and its first rows still answer what came before it.
    rows = [
        np.c_[predictor().regressors(each)[:, new], predictor().one_step_errors(each)[:, :q]][len(each.t) // 20 :]
        for each in segments
    ]
    regressors, errors = np.hsplit(np.vstack([each - each.mean(axis=0) for each in rows]), [len(new)])
    theta[:q, new] = np.linalg.lstsq(regressors, errors, rcond=1e-4)[0].T
    centre = filters.dynamics(theta)
    loads = np.vstack([log.x[:, q:] for log in logs])
    mean, scale = (each[signals[new] - q] for each in (np.nanmean(loads, axis=0), np.nanstd(loads, axis=0)))
    scale = np.maximum(scale, 1e-6 * np.abs(mean) + 1e-12)

    def longer(values: np.ndarray, more: np.ndarray | float) -> np.ndarray:
        result = np.zeros((n, *values.shape[1:]))
        result[old[:-m]], result[new] = values, more
        return result

    right = np.zeros((n + m, n + m))
    right[np.ix_(old, old)], right[new, new] = models.dynamics.right, 1e-6 / scale
    point = models.point
    drift = longer(point.drift, 0.0) - centre[:, new] @ mean
    noise = sensor_noise(logs)[q:]
    return replace(
        models,
        dynamics=Ellipsoid(centre, longer(models.dynamics.left, 0.0), right),
        outputs=Ellipsoid.exact(np.eye(len(models.C), n)),
        point=replace(point, x0=longer(point.x0, mean), drift=drift, state_scale=longer(point.state_scale, scale)),
        filters=filters,
        loads=logs[0].loads,
        innovation=None if models.innovation is None else linalg.block_diag(models.innovation, np.diag(noise)),
        sensor_noise=None if models.sensor_noise is None else np.r_[models.sensor_noise, noise],
    ), old[:-m]
