"""How far an agent's copies of its neighbours' outputs can be from the truth. docs/real-loop.md has the proof."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from neuroctl.certificates.conditions import Conditions
from neuroctl.synthesis.controller import AgentDesign
from spiking_controller.links import Links, whole_ticks


class CopyError(NamedTuple):
    """Output by output: the error is at most `constant`, plus these factors times the peaks of the sender's signals."""

    constant: np.ndarray
    factors: dict[str, float]


def can_be_stale(links: Links, tick: float) -> bool:
    return bool(links.delay or links.lost_in_a_row or tick)


def copy_errors(
    agents: Sequence[AgentDesign], conditions: Conditions, by_peaks: bool
) -> Iterator[tuple[AgentDesign, str, CopyError]]:
    """Yield (listener, neighbour, error) for each link.

    If `by_peaks`, the error is from the neighbour's output at any earlier time, and else from its present one.
    Between unlike steps it is always the first, since only the peak of such a neighbour's output is used.
    """
    links = conditions.links
    assert links is not None
    by_name = {agent.name: agent for agent in agents}
    for listener in agents:
        for name in listener.cost.R_ij:
            sender = by_name[name]
            threshold = links.thresholds[name]
            rounding = 0 * threshold
            if conditions.integer and conditions.rounding:
                # An integer controller rounds a copy to a count of the sender's sensor.
                rounding = np.abs(sender.models.C[:, : sender.models.measured]) @ conditions.rounding[name].measured
            tick = sender.step or conditions.tick
            if by_peaks or sender.step != listener.step or not can_be_stale(links, tick):
                yield listener, name, CopyError(threshold + rounding, {})
                continue
            # The tick more allows for clocks that are out of phase.
            age = tick * (whole_ticks(links.delay, tick) + bool(links.delay)) if tick else links.delay
            lost = links.lost_in_a_row
            factors = {"y_rate": age + lost * tick, "y_direct": 2.0 * (lost + bool(age))}
            yield listener, name, CopyError((1 + lost) * threshold + rounding, factors)
