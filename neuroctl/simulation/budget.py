"""What a run asks of a chip."""

from dataclasses import replace

import numpy as np

from neuroctl.base.systems import decay_of
from neuroctl.designs.design import Design
from neuroctl.forecasting.forecast import Forecast
from neuroctl.simulation.engines.job import Job, Trace
from neuroctl.simulation.hardware import quantised_gain
from neuroctl.synthesis.controller import AgentDesign


def budget(design: Design, controller: str, trace: Trace, dt: float | None) -> dict[str, float | None]:
    """docs/hardware.md defines each figure."""
    units = design.units(controller)
    count = sum(agent_units.count for agent_units in units)
    synapses = sum(
        np.count_nonzero(agent_units.encoder @ agent.K)
        + np.count_nonzero(agent_units.resets)
        - agent_units.count
        + np.count_nonzero(agent_units.directions)
        for agent, agent_units in zip(design.agents, units, strict=True)
    )
    state_bits = leak_bits = None
    if dt is not None:
        slowest = min((agent.leak or agent.decay_rate) * (agent.step or dt) for agent in design.agents)
        thresholds = np.concatenate([agent_units.thresholds for agent_units in units])
        swing = max(2.0, trace.backlog + 1, np.abs(np.nan_to_num(trace.z / thresholds, posinf=0, neginf=0)).max())
        state_bits = 1 + int(np.ceil(np.log2(swing / slowest)))
        leak_bits = max(1, int(np.ceil(np.log2(5 / slowest)))) if any(agent.leak for agent in design.agents) else 0
    weight_bits = 2
    for agent in design.agents:
        weight_bits = _weight_bits(agent, controller, weight_bits)
    return {
        "units": count,
        "synapses": int(synapses),
        "peak_rate": peak_rate(trace),
        "mean_rate": len(trace.spike_times) / count / float(trace.t[-1]),
        "state_bits": state_bits,
        "weight_bits": weight_bits,
        "leak_bits": leak_bits,
        "overflows": trace.overflows,
        "lost_spikes": trace.lost_spikes,
    }


def arrival(expected: Forecast) -> float:
    """The loop counts as moving until the forecast stays within 2% of its largest error."""
    return float(expected.t[np.argmax(expected.remaining <= 0.02 * expected.remaining[0])] or np.inf)


def effort(job: Job, trace: Trace, expected: Forecast) -> dict[str, float]:
    figures = {"peak_command": float(np.abs(trace.u).max())}
    if not job.units:
        # The bias takes no spikes, so it is left out here too.
        carried = trace.u - np.concatenate([law.bias for law in job.feedback.laws])
        return figures | {"total_impulse": float(np.trapezoid(np.abs(carried).sum(axis=1), trace.t))}
    sizes = np.concatenate([np.abs(units.directions).sum(axis=0) for units in job.units])
    moving = int((trace.spike_times <= arrival(expected)).sum())
    counts = {"spikes_moving": moving, "spikes_at_rest": len(trace.spike_times) - moving}
    return figures | {"total_impulse": float(sizes[trace.spike_units].sum()), **counts}


def link_effort(trace: Trace, expected: Forecast) -> dict[str, float]:
    """An output is sent until it is within a threshold of its goal, so rest begins where the transient ends."""
    if trace.links is None:
        return {}
    moved = ~trace.links.is_heartbeat
    return {
        "link_spikes": int(moved.sum()),
        "link_spikes_at_rest": int((moved & (trace.links.times > expected.quiet)).sum()),
        "link_heartbeats": int(trace.links.is_heartbeat.sum()),
        "link_messages_lost": trace.links.lost,
    }


def peak_rate(trace: Trace, window: int = 10) -> float:
    """Return the highest rate of any unit over ten successive intervals, or over all that it has."""
    order = np.argsort(trace.spike_units, kind="stable")
    times = trace.spike_times[order]
    units = trace.spike_units[order]
    for intervals in range(min(window, len(times) - 1), 0, -1):
        spans = (times[intervals:] - times[:-intervals])[units[intervals:] == units[:-intervals]]
        if (spans > 0).any():
            return float(intervals / spans[spans > 0].min())
    return min(1, len(times)) / float(trace.t[-1])


def _weight_bits(agent: AgentDesign, controller: str, least: int) -> int:
    """Return the fewest bits, from `least` on, with which the central model keeps its rate."""

    def holds(bits: int) -> bool:
        rounded = replace(agent, K=quantised_gain(agent.K, agent.spike_weight[controller], bits))
        return decay_of(rounded.closed_loop(), agent.step) >= agent.decay_rate

    # Coarse rounding can work by luck, so a width counts only if the next few do too.
    return next((bits for bits in range(least, 48) if all(map(holds, range(bits, bits + 4)))), 52)
