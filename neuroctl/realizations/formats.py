"""The word lengths and ranges of a design's integer form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from neuroctl.certificates.certificate import Certificate, no_bound
from neuroctl.common.findings import Finding
from neuroctl.common.keys import Array, Limits
from neuroctl.synthesis.controller import AgentDesign
from spiking_controller.program import Counts

SATURATED = Finding(
    "saturated",
    "no",
    "the integer controller saturated, so a signal or a target left its range",
    "Widen hardware.sensor_ranges",
)


@dataclass(frozen=True, eq=False)
class SignalRanges:
    """What an agent's registers must hold."""

    measured: Limits  # [low, high] for each signal
    command: Array  # the largest size of each
    filters: Array
    internal_model: Array


@dataclass(frozen=True, eq=False)
class Formats:
    sensor_bits: Annotated[int, Field(ge=4, le=30)]
    word_bits: Annotated[int, Field(ge=16, le=32)]
    ranges: Mapping[str, SignalRanges]

    def counts(self, agent: AgentDesign) -> tuple[Counts, Counts, np.ndarray]:
        """Return the counts of the agent's own samples and of its outputs, and the outputs' places among those."""
        low, high = self.ranges[agent.name].measured.T
        C = agent.models.C[:, : agent.models.measured]
        measured = Counts(low, (high - low) / 2**self.sensor_bits)
        places = agent.models.output_places
        if places is not None:
            return measured, Counts(low[places], measured.step[places]), places
        least = C @ (low + high) / 2 + agent.models.point.output_offset - np.abs(C) @ (high - low) / 2
        outputs = Counts(least, np.abs(C) @ measured.step)
        return Counts.joined([measured, outputs]), outputs, len(low) + np.arange(len(C))

    def span(self, agent: AgentDesign) -> np.ndarray:
        """Return the least and the most that each of the agent's sensors can count."""
        low, high = self.ranges[agent.name].measured.T
        return np.c_[low, high - (high - low) / 2**self.sensor_bits]

    def checked(
        self, agents: Sequence[AgentDesign], goals: Mapping[str, np.ndarray], found: Certificate
    ) -> Certificate:
        """Return the certificate, if the outputs that it allows can be counted."""
        for agent in agents if found.output_bounds else ():
            counts = self.counts(agent)[1]
            bounds = found.output_bounds[agent.name]
            highs = counts.low + counts.step * (2**self.sensor_bits - 1)
            for name, goal, bound, low, high in zip(
                agent.output_names, goals[agent.name], bounds, counts.low, highs, strict=True
            ):
                if not low <= goal - bound <= goal + bound <= high:
                    return no_bound(
                        f"output {name!r} of agent {agent.name!r} rests at {goal:.4g} ± {bound:.2g}, outside "
                        f"its sensor's range of {low:.6g} to {high:.6g}",
                        "Widen hardware.sensor_ranges",
                    )
        return found
