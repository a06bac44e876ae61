"""What was chosen where the scenario was silent, in words."""

from collections.abc import Iterator, Sequence

import numpy as np

from neuroctl.base.findings import grouped
from neuroctl.scenario.model import Scenario
from neuroctl.scenario.options import REALIZATIONS
from neuroctl.synthesis.controller import AgentDesign

_MOST_NOTES = 12


def described_choices(
    agents: Sequence[AgentDesign], scenario: Scenario, notes: Sequence[Sequence[str]]
) -> tuple[str, ...]:
    """`notes` say, for each agent, what was done to its logs."""
    starts = [(agent.name, line) for agent in agents for line in _about_the_start(agent)]
    about_logs = [(agent.name, line) for agent, lines in zip(agents, notes, strict=True) for line in lines]
    return (
        *_defaults(agents, scenario),
        *grouped(starts, len(agents))[:_MOST_NOTES],
        *grouped(about_logs, len(agents))[:_MOST_NOTES],
    )


def _span(values: Sequence[float] | np.ndarray) -> str:
    low = f"{min(values):.3g}"
    high = f"{max(values):.3g}"
    return low if low == high else f"{low} to {high}"


def _defaults(agents: Sequence[AgentDesign], scenario: Scenario) -> Iterator[str]:
    if scenario.design.decay_rate is None:
        rates = _span([agent.decay_rate for agent in agents])
        yield f"decay_rate {rates} 1/s, of the fastest sound loop at this effort"
    windows = [agent.models.window for agent in agents if agent.models.window]
    if scenario.design.window is None and windows:
        yield f"window {_span(windows)} s, which pins the plant down best"
    if scenario.units.spike_weight is None:
        weights = {kind: np.concatenate([agent.spike_weight[kind] for agent in agents]) for kind in REALIZATIONS}
        spans = ", ".join(f"{_span(values)} ({kind})" for kind, values in weights.items())
        if scenario.units.epsilon is None:
            aim = "for a ripple under 5% of the initial error (or of the log's spread) on the central model"
        else:
            aim = "the largest that certify epsilon"
        yield f"spike_weight {spans}, {aim}"
    if scenario.design.move_time is None and agents[0].move_time:
        yield f"move_time {agents[0].move_time:g} s, from the loop's speed and the inputs' limits or spread"
    if scenario.units.leak is None:
        yield f"leak {_span([agent.leak for agent in agents])} 1/s, as large as barely raises the bound"


def _about_the_start(agent: AgentDesign) -> Iterator[str]:
    if agent.zeta0.any():
        yield "the internal model starts at the log's operating point"
    if agent.bias is not None and agent.bias.any():
        values = ", ".join(f"{value:g}" for value in agent.bias)
        yield f"a constant bias of {values} carries the steady input, which saves spikes"
