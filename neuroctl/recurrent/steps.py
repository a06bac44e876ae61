"""Each signal's step, for the fewest spikes at the wanted error.

A signal that moves by V in all takes V / step spikes, and adds gain × step to the bound. For a fixed sum of those
errors, the spikes are fewest where each step is in proportion to √(V / gain).
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from neuroctl.base.quantities import round_down
from neuroctl.certificates.conditions import Conditions
from neuroctl.certificates.local_loop import LocalLoop, local_loop
from neuroctl.certificates.peak_gain import InputSets, peak_gains
from neuroctl.certificates.spike_weights import own_ripple
from neuroctl.models.consistent_set import Ellipsoid
from neuroctl.recurrent.activity import Activity, activity
from neuroctl.recurrent.plan import Plan, rounding_of
from neuroctl.synthesis.controller import AgentDesign

# The steps may add this share of the move to the bound, but from so many to so many times what the command spikes do.
_SHARE_OF_THE_MOVE = 0.06
_TIMES_THE_RIPPLE = (2.0, 6.0)
# And this share of the room that the commands have left inside their limits.
_OF_THE_ROOM = 0.7
# The command neurons of a rig with no limits span this many times the expected commands, and the log's inputs.
_HEADROOM = 1.5
_LOG_INPUTS = 1.0


def plan_for(
    agent: AgentDesign, first_error: np.ndarray, goals: Sequence[np.ndarray], ranges: np.ndarray | None
) -> Plan:
    """`first_error` is its pseudo-gradient at the start, and `goals` are all the places at which it is to rest.

    `ranges` are those of its commands at rest with LIF units, if it has limits.
    """
    start = agent.models.outputs_at(agent.start)
    moves = [first_error, *(agent.cost.S @ (start - goal) for goal in goals)]
    moves += [agent.cost.S @ (before - after) for before, after in pairwise(goals)]
    # Its neighbours' moves add to its own, and it must bear a move of the log's size even if none is asked for.
    move = max(moves, key=lambda each: np.linalg.norm(np.linalg.solve(agent.cost.S, each)))
    ripple = own_ripple(agent, agent.spike_weight["lif"])
    least = agent.cost.S @ np.minimum(10 * ripple, agent.models.point.output_scale)
    move = np.where(np.abs(move) > np.abs(least), move, np.copysign(least, move))
    seen = activity(agent, move, agent.spike_weight["lif"])
    rates = seen.rates
    distance = np.abs(np.linalg.solve(agent.cost.S, move))
    if agent.step:
        distance = np.minimum(distance, agent.models.point.output_scale)  # a rig is asked for smaller moves too
    allowed = ripple * np.clip(_SHARE_OF_THE_MOVE * (distance / ripple).max(), *_TIMES_THE_RIPPLE)
    if agent.input_limits is not None:
        room = np.inf if ranges is None else ((agent.input_limits - ranges) * [-1, 1]).min(axis=1)
        allowed = np.r_[allowed, np.where(room > 0, _OF_THE_ROOM * room, np.inf) * np.ones(len(agent.K))]
    return Plan(
        steps=_steps(agent, rates.sum(axis=0) * seen.tick, allowed),
        extents=np.ptp(seen.signals, axis=0),
        resting_rates=rates[-len(rates) // 4 :].max(axis=0),
        peak_rates=rates.max(axis=0),
        spike_weight=agent.spike_weight["lif"],
        commands=_commands(agent, seen, goals),
        moves=np.abs(move),
    )


def _steps(agent: AgentDesign, variation: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    shares = _gains(agent, len(variation)) / allowed[:, None]
    cost = np.maximum(shares.sum(axis=0), 1e-12 * shares.max())
    # A signal that stood still in this move may not in the next.
    weighted = np.maximum(variation * cost, 1e-4 * (variation * cost).max())
    steps = np.sqrt(weighted) / cost
    return np.array([round_down(step) for step in steps / (shares @ steps).max()])


def _gains(agent: AgentDesign, signals: int) -> np.ndarray:
    """Return what a step of one in each signal adds to the central model's outputs, and to any limited commands."""

    def loop_for(steps: np.ndarray) -> LocalLoop:
        exact = (Ellipsoid.exact(agent.models.dynamics.centre), Ellipsoid.exact(agent.models.C))
        return local_loop(agent, *exact, Conditions(rounding={agent.name: rounding_of(agent, steps)}))

    loops = [loop_for(steps) for steps in np.eye(signals)]
    loop = loops[0]
    errors = loop.role("error")
    B, D = loop.inputs(*errors)
    rows = np.r_[loop.rows["true_y"], loop.rows.get("command", slice(0))]
    sets = InputSets(np.ones(len(errors), int), np.ones(len(errors), bool))
    gains = peak_gains(loop.A, B, loop.C[rows], D[rows], sets, loop.step)[0]
    return gains @ np.array([[group.size["lif"] for group in each.role("error")] for each in loops]).T


def _commands(agent: AgentDesign, seen: Activity, goals: Sequence[np.ndarray]) -> np.ndarray:
    law = agent.law()
    expected = np.vstack([seen.commands, *map(agent.steady_inputs, goals)]) - law.bias
    reach = _HEADROOM * np.abs(expected).max(axis=0)
    if agent.step:
        swing = 0.0 if agent.input_swing is None else agent.input_swing
        reach += _LOG_INPUTS * agent.models.point.input_scale + swing + 4 * agent.spike_weight["lif"] / agent.step
    spans = law.bias[:, None] + np.c_[-reach, reach]
    if agent.step:
        return np.where(np.isfinite(law.bounds), law.bounds, spans)
    return np.clip(spans, law.bounds[:, :1], law.bounds[:, 1:])
