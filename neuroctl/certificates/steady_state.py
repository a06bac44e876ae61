"""Where an agent's inputs and readings come to rest, over its whole set of models."""

from typing import NamedTuple

import numpy as np

from neuroctl.synthesis.controller import AgentDesign
from spiking_controller.arrays import balance


class SteadyRange(NamedTuple):
    """Each holds [measured signals; inputs]. Every model of the set rests within centre ± spread."""

    centre: np.ndarray
    spread: np.ndarray


def steady_range(agent: AgentDesign, goal: np.ndarray) -> SteadyRange:
    """The log pins the constant load down at its own mean. The further from there, the more the models differ."""
    models = agent.models
    n, m = models.B.shape
    rest = agent.steady_state(goal)
    loop, scale = balance(agent.closed_loop())
    # From a constant error in the flow of [x; ζ] to the change of [x; u] at rest.
    change = -np.vstack([np.eye(n, len(loop)), agent.K]) @ (scale[:, None] * np.linalg.inv(loop) / scale)
    into_zeta = models.internal_model(len(goal))[1] @ agent.cost.S
    entries = [change[:, :n] @ models.dynamics.left, change[:, n:] @ into_zeta @ models.outputs.left]
    whiteners = [models.dynamics.right, models.outputs.right @ np.eye(n, n + m)]
    away = rest - _anchor(agent)
    central_sizes = np.array([np.linalg.norm(whitener @ away) for whitener in whiteners])
    central_sizes[0] = np.hypot(central_sizes[0], _at_the_mean(agent))
    gains = np.array([[_norm(whitener @ entry) for entry in entries] for whitener in whiteners])
    shown = np.r_[: models.measured, n : n + m]
    if np.abs(np.linalg.eigvals(gains)).max() >= 1:
        return SteadyRange(rest[shown], np.full(len(shown), np.inf))
    sizes = np.linalg.solve(np.eye(2) - gains, central_sizes)
    spread = sizes @ np.array([np.linalg.norm(entry, axis=1) for entry in entries])
    return SteadyRange(rest[shown], spread[shown])


def _norm(matrix: np.ndarray) -> float:
    return float(np.linalg.norm(matrix, 2)) if matrix.size else 0.0


def _anchor(agent: AgentDesign) -> np.ndarray:
    """Return the log's mean of [x; u]. A design of an earlier release knows only its first row."""
    point = agent.models.point
    if point.mean is not None:
        return point.mean
    return np.r_[point.x0, np.zeros(len(agent.K)) if point.inputs is None else point.inputs]


def _at_the_mean(agent: AgentDesign) -> float:
    """Return the size of the error in the constant itself: one over the root of the rows that count."""
    m = len(agent.K)
    norms_of_the_inputs = np.linalg.norm(np.linalg.inv(agent.models.dynamics.right)[-m:], axis=1)
    return float((agent.models.point.input_scale / norms_of_the_inputs).min())
