"""The default move time: as short as the loop can follow, and longer if the inputs would go too far."""

from collections.abc import Sequence

import numpy as np

from neuroctl.base.quantities import round_down
from neuroctl.synthesis.controller import AgentDesign
from neuroctl.synthesis.performance import OVER_STEADY, PEAK_INPUT, LoopPerformance
from spiking_controller.moves import SIGMA

# In settling times of the slowest agent.
_CANDIDATES = (0.5, 0.75, 1.0, 1.5, 2.0)
_POINTS = 300


def default_move_time(agents: Sequence[AgentDesign], goals: Sequence[np.ndarray]) -> float:
    """All agents share one, so that the equilibrium moves along a straight line."""
    performances = [LoopPerformance(agent.models, agent.cost, agent.K) for agent in agents]
    settling = max(performance.settling for performance in performances)
    needed = 0
    for agent, performance, goal in zip(agents, performances, goals, strict=True):
        t, steps, _ = performance.loop.moves((_CANDIDATES[-1] + 1) * settling, _POINTS)
        move = goal - agent.models.outputs_at(agent.start)
        start = np.zeros(len(agent.K)) if agent.start_inputs is None else agent.start_inputs
        while needed + 1 < len(_CANDIDATES) and not _is_gentle(
            agent, start, t, steps @ move, _CANDIDATES[needed] * settling
        ):
            needed += 1
    return round_down(_CANDIDATES[needed] * settling)


def softened(t: np.ndarray, step: np.ndarray, move_time: float) -> np.ndarray:
    """Return the answer to a soft move, from the answer to a step at these even times."""
    shares = -np.diff(SIGMA(np.minimum(t / move_time, 1.0)))
    return np.apply_along_axis(lambda column: np.convolve(column, shares)[: len(t)], 0, step)


def _is_gentle(agent: AgentDesign, start: np.ndarray, t: np.ndarray, step: np.ndarray, move_time: float) -> bool:
    """Whether the inputs stay within their limits, or within what the log suggests where they have none."""
    inputs = softened(t, step, move_time)
    suggested = np.maximum(PEAK_INPUT * agent.models.point.input_scale, OVER_STEADY * np.abs(step[-1]))
    low, high = agent.law().bounds.T - start
    # An input that starts at a limit may brush it.
    slack = 0.1 * agent.models.point.input_scale
    low = np.where(np.isfinite(low), low - slack, -suggested)
    high = np.where(np.isfinite(high), high + slack, suggested)
    return bool(((low <= inputs) & (inputs <= high)).all())
