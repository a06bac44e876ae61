"""The default move time: as short as the loop can follow, and longer if the inputs would go too far."""

from collections.abc import Sequence

import numpy as np

from neuroctl.base.quantities import round_down
from neuroctl.synthesis.controller import AgentDesign, performance_of
from neuroctl.synthesis.performance import OVER_STEADY, PEAK_INPUT, LoopPerformance
from spiking_controller.moves import SIGMA

# In settling times of the slowest agent.
_CANDIDATES = (0.5, 0.75, 1.0, 1.5, 2.0)
# A loop with a step may be much quicker than its inputs can follow, for the sake of loads.
_LONGER_CANDIDATES = (3.0, 4.0, 6.0, 9.0, 14.0, 20.0)
# Its gain rolls off, which softens a move by itself.
_SHORTER_CANDIDATE = 0.2
_POINTS = 300


def default_move_time(agents: Sequence[AgentDesign], goals: Sequence[np.ndarray]) -> float:
    """All agents share one, so that the equilibrium moves along a straight line."""
    performances = [performance_of(agent) for agent in agents]
    settling = max(performance.settling for performance in performances)
    move_time = 0.0
    for agent, performance, goal in zip(agents, performances, goals, strict=True):
        move_time = _gentle_move_time(agent, performance, goal, settling, move_time)
    return round_down(move_time)


def _gentle_move_time(
    agent: AgentDesign, performance: LoopPerformance, goal: np.ndarray, settling: float, least: float
) -> float:
    move = goal - agent.models.outputs_at(agent.start)
    start = np.zeros(len(agent.K)) if agent.start_inputs is None else agent.start_inputs
    for candidates in ((_SHORTER_CANDIDATE, *_CANDIDATES), _LONGER_CANDIDATES) if agent.step else (_CANDIDATES,):
        t, steps, _ = performance.loop.moves((candidates[-1] + 1) * settling, _POINTS)
        for move_time in (share * settling for share in candidates):
            if move_time >= least and _is_gentle(agent, start, t, steps @ move, move_time):
                return move_time
    # No move is gentle enough, so the limits will have to do their work.
    return max(least, _CANDIDATES[-1] * settling)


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
