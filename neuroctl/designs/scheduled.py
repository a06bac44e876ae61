"""A design along its schedule of targets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from neuroctl.common.errors import located
from neuroctl.common.findings import Finding
from neuroctl.designs.design import Design, with_findings
from neuroctl.scenario.model import NewTarget, stages
from spiking_controller import Feedback
from spiking_controller.moves import TargetChange

_MOST_FINDINGS = 12


@dataclass(frozen=True, eq=False)
class ScheduledDesign:
    """A design, and the new targets that it is given on the way, oldest first."""

    design: Design
    targets: Sequence[NewTarget] = ()

    @cached_property
    def _changes(self) -> list[tuple[float, slice, np.ndarray]]:
        """The time of each new target, and what it adds to which rows of the pseudo-gradient."""
        costs = dict(self.design.game.costs)
        changes = []
        for time, name, target in self.targets:
            with located(f"agent {name!r}: schedule"):
                before = costs[name]
                costs[name] = costs[name].with_target(target)
            changes.append((time, self.design.game.slices[name], costs[name].Q_ii - before.Q_ii))
        return changes

    @cached_property
    def final(self) -> Design:
        """The design with the last targets."""
        return self.design.with_targets({name: target for _, name, target in self.targets})

    def moved(self, feedback: Feedback) -> Feedback:
        places = {name: place for place, name in enumerate(self.design.game.costs)}
        return feedback.having(
            changes=[TargetChange(t, places[name], np.array(y, float)) for t, name, y in self.targets]
        )

    def offsets(self, t: np.ndarray) -> np.ndarray | None:
        """Return, for each time, what the targets then in force add to the final game's pseudo-gradient."""
        if not self.targets:
            return None
        offsets = np.zeros((len(t), len(self.design.game.offset)))
        for time, rows, change in self._changes:
            offsets[t < time, rows] -= change
        return offsets


def with_later_targets_checked(design: Design) -> Design:
    """Return the design with a finding for all that holds at a later target, and not at the first."""
    later: dict[Finding, Finding] = {}
    plain = replace(design, recurrent=None)  # its certificate is slow, and adds no finding
    for time, targets in stages(design.schedule):
        for finding in (each for each in plain.with_targets(targets).findings if each not in design.findings):
            code = "later-target" if finding.effect == "no" else finding.code
            dated = replace(finding, code=code, message=f"from {time:g} s on, {finding.message}")
            later.setdefault(finding, dated)
    return with_findings(design, list(later.values())[:_MOST_FINDINGS])
