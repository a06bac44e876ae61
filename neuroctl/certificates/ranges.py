"""Whether the commands and the readings that a certificate allows fit the actuators and the sensors."""

import numpy as np

from neuroctl.certificates.certificate import Certificate, no_bound
from neuroctl.certificates.conditions import Conditions
from neuroctl.certificates.steady_state import steady_range
from neuroctl.synthesis.controller import AgentDesign


def beyond_limits(agent: AgentDesign, goal: np.ndarray, ranges: np.ndarray | None) -> Certificate | None:
    if ranges is None:
        return None
    bounds = agent.law().bounds
    outside = np.flatnonzero(~((bounds[:, 0] <= ranges[:, 0]) & (ranges[:, 1] <= bounds[:, 1])))
    if not len(outside):
        return None
    k = outside[0]
    low, high = bounds[k]
    centre, spread = (values[agent.models.measured + k] for values in steady_range(agent, goal))
    swing = 0.0 if agent.input_swing is None else agent.input_swing[k]
    room = min(centre - low, high - centre)
    if room > 0 and swing > room:
        cause = f"swings by ±{swing:.2g} to cancel the periodic load"
        remedy = "Widen the limits, or lessen that load"
    elif room > 0 and spread + swing > room:
        cause = f"may need up to {spread + swing:.2g} more or less, for all that the log can tell"
        remedy = "Record a longer log near the target, or choose a target that needs less input"
    else:
        cause = f"has a ripple of up to ±{np.ptp(ranges[k]) / 2:.2g}"
        remedy = "Lower spike_weight" if room > 0 else "Choose a target that needs less input"
    return no_bound(
        f"input {agent.input_names[k]!r} of agent {agent.name!r} rests at {centre:.4g} and {cause}, which does not fit "
        f"inside its limits, {low:g} to {high:g}",
        remedy,
    )


def beyond_sensors(agent: AgentDesign, readings: np.ndarray | None, conditions: Conditions) -> Certificate | None:
    if readings is None:
        return None
    for name, (least, most), (low, high) in zip(
        agent.state_names, readings, conditions.sensor_spans[agent.name], strict=True
    ):
        if not low <= least <= most <= high:
            return no_bound(
                f"{name!r} of agent {agent.name!r} rests at {(least + most) / 2:.4g} ± {(most - least) / 2:.2g}, "
                f"outside its sensor's range of {low:.6g} to {high:.6g}",
                "Widen hardware.sensor_ranges",
            )
    return None
