"""Targets that change during a run."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from neuroctl.scenario.model import Scenario


class NewTarget(NamedTuple):
    time: float
    agent: str
    target: Sequence[float]


def schedule_of(scenario: Scenario) -> tuple[NewTarget, ...]:
    entries = (NewTarget(entry.time, agent.name, entry.target) for agent in scenario.agents for entry in agent.schedule)
    return tuple(sorted(entries, key=lambda entry: entry.time))


def stages(schedule: Sequence[NewTarget]) -> Iterator[tuple[float, dict[str, Sequence[float]]]]:
    """Yield each time of a change, with the new targets that are in force from then on."""
    targets: dict[str, Sequence[float]] = {}
    for time, entries in groupby(schedule, lambda entry: entry.time):
        targets = targets | {entry.agent: entry.target for entry in entries}
        yield time, targets
