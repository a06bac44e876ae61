"""Targets that change during a run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from neuroctl.base.errors import located
from neuroctl.designs.design import Design
from neuroctl.scenario.model import Scenario
from plant_bridge import Feedback
from plant_bridge.moves import Change


class NewTarget(NamedTuple):
    time: float
    agent: str
    target: Sequence[float]


def schedule_of(scenario: Scenario) -> list[NewTarget]:
    entries = (NewTarget(entry.time, agent.name, entry.target) for agent in scenario.agents for entry in agent.schedule)
    return sorted(entries, key=lambda entry: entry.time)


@dataclass(frozen=True, eq=False)
class Course:
    """A design, and the new targets that it is given on the way, oldest first."""

    design: Design
    targets: Sequence[NewTarget] = ()

    @cached_property
    def _changes(self) -> list[Change]:
        costs, changes = dict(self.design.game.costs), []
        for time, name, target in self.targets:
            with located(f"agent {name!r}: schedule"):
                before, costs[name] = costs[name], costs[name].with_target(target)
            changes.append(
                Change(
                    time, self.design.game.slices[name], costs[name].Q_ii - before.Q_ii, np.array(target, dtype=float)
                )
            )
        return changes

    @cached_property
    def final(self) -> Design:
        """The design with the last targets."""
        return self.design.with_targets({name: target for _, name, target in self.targets})

    def warnings(self) -> list[str]:
        """Return what holds at a later target, and not at the first."""
        lines, targets = dict[str, str](), {}
        for time, name, target in self.targets:
            targets[name] = target
            if self.design.agent(name).input_limits is not None:
                later = (
                    line for line in self.design.with_targets(targets).warnings if line not in self.design.warnings
                )
                lines |= {line: f"from {time:g} s on, {line}" for line in later if line not in lines}
        return list(lines.values())

    def moved(self, feedback: Feedback) -> Feedback:
        return Feedback.of(feedback.laws, feedback.R, feedback.offset, replace(feedback.moves, changes=self._changes))

    def offsets(self, t: np.ndarray) -> np.ndarray | None:
        """Return, for each time, what the targets then in force add to the final game's pseudo-gradient."""
        if not self.targets:
            return None
        offsets = np.zeros((len(t), len(self.design.game.offset)))
        for time, rows, change, _ in self._changes:
            offsets[t < time, rows] -= change
        return offsets
