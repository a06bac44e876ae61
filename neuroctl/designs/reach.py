"""Which outputs the central model can be held at, within the input limits."""

import numpy as np

from neuroctl.base.findings import Finding
from neuroctl.synthesis.controller import AgentDesign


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
