"""One agent's links as C, for the controller in floating point or in integers."""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from neuroctl.deploy.exporters.source_code import render
from neuroctl.deploy.link_ends import LinkEnds
from neuroctl.designs.design import Design
from neuroctl.synthesis.controller import AgentDesign
from spiking_controller.links import NEARLY
from spiking_controller.messages import topic_of

# Two such values and their difference fit into 64 bits.
_BITS = 60


class _Line(NamedTuple):
    """(slope · count + offset) / one, for counts from `least` to `most`."""

    slope: int
    offset: int
    one: int
    least: int
    most: int


def link_sources(design: Design, agent: AgentDesign, tick: float, stem: str, *, integer: bool) -> dict[str, str]:
    """Return the files' texts by name, or none if the design has no links."""
    links = design.links
    if links is None:
        return {}
    ends = LinkEnds(design, agent, tick)
    neighbors = links.neighbors[agent.name]
    name = f"{stem}_link"
    values: dict[str, Any] = {
        "name": name,
        "NAME": name.upper(),
        "integer": integer,
        "value": "int32_t" if integer else "double",
        "number": list(links.thresholds).index(agent.name),
        "design_number": ends.design_number,
        "is_heard": agent.name in links.heard,
        "neighbors": neighbors,
        "topic": topic_of(agent.name),
        "neighbor_topics": [topic_of(neighbor) for neighbor in neighbors],
        "copies": list(ends.inbox.copies),
        "thresholds": links.thresholds[agent.name],
        "heard_thresholds": np.array([copy.threshold for copy in ends.inbox.copies.values()]),
        "heartbeat": ends.outbox.heartbeat_ticks,
        "timeout": ends.inbox.timeout_ticks,
        "closing": ends.inbox.closing_ticks,
        "nearly": NEARLY,
    }
    if integer:
        values["to_thresholds"] = [there for there, _ in _conversions(design, agent.name)]
        values["to_sensor"] = [back for neighbor in neighbors for _, back in _conversions(design, neighbor)]
    return {f"{name}.{suffix}": render(f"link.{suffix}.j2", **values) for suffix in "hc"}


def _conversions(design: Design, name: str) -> list[tuple[_Line, _Line]]:
    """Return, for each output, the line from its sensor's counts to thresholds, and the one back."""
    assert design.links is not None and design.formats is not None
    _, counts, _ = design.formats.counts(design.agent(name))
    full_scale = 2**design.formats.sensor_bits
    lines = []
    for low, step, threshold in zip(counts.low, counts.step, design.links.thresholds[name], strict=True):
        slope = Fraction(step) / Fraction(threshold)
        offset = Fraction(low) / Fraction(threshold)
        # Both reach beyond the sensor's range, so that the controller sees a count that has left it.
        least = -full_scale // 2
        most = full_scale + full_scale // 2
        there = _line(slope, offset, least, most)
        reach = (math.floor(slope * least + offset), math.ceil(slope * most + offset))
        lines.append((there, _line(1 / slope, Fraction(0.5 + NEARLY) - offset / slope, *reach)))
    return lines


def _line(slope: Fraction, offset: Fraction, least: int, most: int) -> _Line:
    largest = abs(slope) * max(-least, most) + abs(offset) + 1
    one = 2 ** (_BITS - math.ceil(largest).bit_length())
    return _Line(round(slope * one), round(offset * one), one, least, most)
