"""A design along its schedule of targets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from neuroctl.base.errors import located
from neuroctl.designs.design import LATER, Design
from neuroctl.scenario.schedule import NewTarget, stages
from plant_bridge import Feedback
from spiking_controller.moves import Change

_MOST_WARNINGS = 12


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


def checked_on_its_course(design: Design) -> Design:
    """Return the design with a warning for all that holds at a later target, and not at the first."""
    if design.formats is None and all(agent.input_limits is None for agent in design.agents):
        return design
    lines: dict[str, str] = {}
    for time, targets in stages(design.schedule):
        for line in design.with_targets(targets).warnings:
            if line not in design.warnings:
                lines.setdefault(line, f"{LATER}{time:g} s on, {line}")
    return replace(design, warnings=(*design.warnings, *list(lines.values())[:_MOST_WARNINGS]))
