"""Which outputs the central model can be held at, within the input limits, and whether the loop gets there."""

import itertools

import numpy as np

from neuroctl.base.findings import Finding
from neuroctl.base.systems import decay_of
from neuroctl.base.wording import listing
from neuroctl.synthesis.controller import AgentDesign

# Each input can be free or at either limit, so the cases to try grow as a power of three.
_MOST_INPUTS = 5
_NOISE_AT_REST = 4.0  # deviations


def out_of_reach(agent: AgentDesign, goal: np.ndarray) -> Finding | None:
    """Say so if no steady inputs within the limits hold the outputs at `goal`, with the range that is in reach."""
    if agent.input_limits is None:
        return None
    steady = agent.steady_inputs(goal)
    low, high = agent.input_limits.T
    if ((low <= steady) & (steady <= high)).all() or _range(agent, goal, None) is not None:
        return None
    ranges = []
    for k, name in enumerate(agent.output_names):
        held = _range(agent, goal, k)
        found = held or _range(agent, np.full(len(goal), np.nan), k)
        if found is not None:
            others = " with the others at their targets" if held and len(goal) > 1 else ""
            ranges.append(f"{name} from {found[0]:.4g} to {found[1]:.4g}{others}")
    needed = ", ".join(f"{name} = {value:.4g}" for name, value in zip(agent.input_names, steady, strict=True))
    if ranges:
        remedy = f"Within them, the model that fits the log can hold {'; '.join(ranges)}"
    else:
        remedy = "No output can be held within them, so widen them"
    target = ", ".join(f"{value:.6g}" for value in goal)
    message = f"the target {target} is out of reach: it needs {needed}, outside input_limits"
    return Finding("out-of-reach", "no", message, remedy)


def past_trip_level(agent: AgentDesign, goal: np.ndarray, ripple: np.ndarray) -> Finding | None:
    """Say so if a reading would be past its trip level at `goal`, with its ripple and noise."""
    if agent.safety.trip_levels is None:
        return None
    models = agent.models
    resting = agent.steady_state(goal)[: models.measured]
    spread = _NOISE_AT_REST * models.reading_noise
    if models.output_places is not None:
        spread[models.output_places] += ripple
    for name, value, room, (low, high) in zip(
        agent.state_names, resting, spread, agent.safety.trip_levels, strict=True
    ):
        if not low <= value - room <= value + room <= high:
            level = high if value + room > high else low
            message = f"at the target, {name} is {value:.6g} ± {room:.2g}, so it would pass its trip level of {level:g}"
            return Finding("past-trip-level", "no", message, "Check the target and trip_levels")
    return None


def _range(agent: AgentDesign, goal: np.ndarray, free: int | None) -> tuple[float, float] | None:
    """Return the least and the most of the output `free`, with those at `goal` that are not NaN. None if none."""
    from scipy.optimize import linprog

    models = agent.models
    point = agent.models.point
    n, m = models.B.shape
    scale = np.r_[point.state_scale, point.input_scale]
    C = np.c_[models.C, np.zeros((len(goal), m))] * scale
    fixed = [k for k, value in enumerate(goal) if k != free and np.isfinite(value)]
    rows = np.vstack([models.dynamics.centre * scale, C[fixed]])
    sizes = np.abs(rows).max(axis=1)
    values = np.r_[-point.drift, (goal - point.output_offset)[fixed]] / sizes
    bounds = [(-np.inf, np.inf)] * n + list(map(tuple, agent.law().bounds / point.input_scale[:, None]))
    ends = []
    for sign in (1.0, -1.0):
        solved = linprog(
            np.zeros(n + m) if free is None else sign * C[free], A_eq=rows / sizes[:, None], b_eq=values, bounds=bounds
        )
        if solved.status not in (0, 3):
            return None
        ends.append(-sign * np.inf if solved.status else sign * solved.fun + point.output_offset[free or 0])
    return ends[0], ends[1]


def unknown_swing(agent: AgentDesign) -> Finding | None:
    if agent.input_limits is None or agent.input_swing is not None or not agent.models.exosystem.frequencies:
        return None
    message = "the log does not show how large the periodic load is, so cancelling it may need more input than there is"
    return Finding("unknown-swing", "only-if", message, "Record for a whole period of it, and design again")


def may_stick(agent: AgentDesign, goal: np.ndarray) -> Finding | None:
    """With several inputs, the anti-windup can balance an error, and so hold the loop at a limit for good."""
    if agent.input_limits is None or not 1 < len(agent.K) <= _MOST_INPUTS:
        return None
    choices = [[np.nan, *limits[np.isfinite(limits)]] for limits in agent.input_limits]
    for held in map(np.array, itertools.product(*choices)):
        if np.isfinite(held).any() and _rests_with(agent, goal, held):
            names = [name for name, value in zip(agent.input_names, held, strict=True) if np.isfinite(value)]
            message = f"once {listing(names)} reaches its limit, the loop can stay there, short of the target"
            return Finding("may-stick", "only-if", message, "Lengthen move_time, or widen the limits")
    return None


def _rests_with(agent: AgentDesign, goal: np.ndarray, held: np.ndarray) -> bool:
    """Whether the central model has a stable point of rest with these inputs at a limit. The others are NaN."""
    models = agent.models
    law = agent.law()
    n = len(models.A)
    limited = np.isfinite(held)
    tick = agent.step or 0.01 / agent.decay_rate
    # What a limit cuts off, held - command, acts on the plant and is fed back to the internal model.
    cut_acts = np.vstack([models.B, law.anti_windup_gain / tick])[:, limited]
    loop = agent.closed_loop() - cut_acts @ agent.K[limited]
    if not decay_of(loop, agent.step) > 1e-6 * agent.decay_rate:
        return False
    into_zeta = models.internal_model(len(goal))[1] @ agent.cost.S
    forcing = np.r_[models.point.drift + models.B @ agent.trim, into_zeta @ (models.point.output_offset - goal)]
    state = -np.linalg.solve(loop, forcing + cut_acts @ (held - agent.trim)[limited])
    command = agent.trim + agent.K @ state
    clipped = np.clip(command, *law.bounds.T)
    as_supposed = np.array_equal(clipped, np.where(limited, held, command))
    return as_supposed and not np.allclose(models.outputs_at(state[:n]), goal, 0, 1e-3 * models.point.output_scale)
