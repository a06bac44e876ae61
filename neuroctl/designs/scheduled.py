"""A design along its schedule of targets."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from neuroctl.common.errors import located
from neuroctl.common.findings import Finding, without
from neuroctl.designs.certifying import equilibria
from neuroctl.designs.core import DesignCore
from neuroctl.designs.forecast import Forecast, forecast
from neuroctl.designs.spacing import closest_approach, too_close
from neuroctl.scenario.model import NewTarget, stages
from neuroctl.synthesis.controller import response_time
from spiking_controller import Feedback
from spiking_controller.moves import TargetChange

_MOST_FINDINGS = 12
_ARRIVED = 0.05  # of the range of the targets
AnyDesign = TypeVar("AnyDesign", bound=DesignCore)


@dataclass(frozen=True, eq=False)
class ScheduledDesign(Generic[AnyDesign]):
    """A design, and the new targets that it is given on the way, oldest first."""

    design: AnyDesign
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
    def final(self) -> AnyDesign:
        """The design with the last targets."""
        if not self.targets:
            return self.design
        # The way there is the schedule's, so the separation is not checked anew for a direct one.
        moved = replace(self.design, options={}).with_targets({name: target for _, name, target in self.targets})
        return replace(moved, options=self.design.options)

    def moved(self, feedback: Feedback) -> Feedback:
        places = {name: place for place, name in enumerate(self.design.game.costs)}
        return feedback.having(
            changes=[TargetChange(t, places[name], np.array(y, float)) for t, name, y in self.targets]
        )

    def forecast(self) -> Forecast:
        """Return what the central models do, from the starts that the design holds."""
        plants = [agent.central_plant(agent.start, agent.start_inputs) for agent in self.design.agents]
        return forecast(self.final, plants, self.moved(self.design.feedback()))

    def offsets(self, t: np.ndarray) -> np.ndarray | None:
        """Return, for each time, what the targets then in force add to the final game's pseudo-gradient."""
        if not self.targets:
            return None
        offsets = np.zeros((len(t), len(self.design.game.offset)))
        for time, rows, change in self._changes:
            offsets[t < time, rows] -= change
        return offsets


def with_separation_checked(design: AnyDesign) -> AnyDesign:
    """Return the design with a finding if agents would come too close, from the starts that it holds."""
    if design.separation is None:
        return design
    expected = ScheduledDesign(design, design.schedule).forecast()
    found = too_close(design, closest_approach(design, expected.t, expected.y), "too-close", True)
    return replace(design, findings=(*without(design.findings, "too-close"), *found))


def with_later_targets_checked(design: AnyDesign) -> AnyDesign:
    """Return the design with a finding for all that holds at a later target, and not at the first."""
    later: dict[Finding, Finding] = {}
    plain = replace(design, recurrent=None, options={})  # neither a network nor a separation adds a finding here
    for time, targets in stages(design.schedule):
        for finding in (each for each in plain.with_targets(targets).findings if each not in design.findings):
            code = "later-target" if finding.effect == "no" else finding.code
            dated = replace(finding, code=code, message=f"from {time:g} s on, {finding.message}")
            later.setdefault(finding, dated)
    return replace(design, findings=(*design.findings, *list(later.values())[:_MOST_FINDINGS], *_trailing(plain)))


def _trailing(design: DesignCore) -> Iterator[Finding]:
    """Say so if a target is replaced while the central models are still far from it, as on a ramp."""
    times = np.unique([entry.time for entry in design.schedule])
    if len(times) < 2 or np.diff(times).min() > design.move_time + max(map(response_time, design.agents)):
        return
    expected = ScheduledDesign(design, design.schedule).forecast()
    goals = np.array([np.concatenate(list(each.values())) for each in equilibria(design.game, design.schedule)])
    reached = np.column_stack([np.interp(times[1:], expected.t, output) for output in expected.y.T])
    # An agent is judged when a later target of its own gives way to the next.
    replaced = np.zeros(reached.shape, bool)
    for name, part in design.game.slices.items():
        own = np.unique([entry.time for entry in design.schedule if entry.agent == name])
        replaced[np.isin(times[1:], own[1:]), part] = True
    lags = np.abs(reached - goals[1:-1]) * replaced
    scales = np.concatenate([agent.models.point.output_scale for agent in design.agents])
    shares = lags / np.maximum(np.ptp(goals, axis=0), scales)
    row, column = np.unravel_index(shares.argmax(), shares.shape)
    if shares[row, column] > _ARRIVED:
        agent, output = [(agent.name, name) for agent in design.agents for name in agent.output_names][column]
        message = (
            f"the schedule moves on before the rig arrives: at {times[row + 1]:g} s, {output!r} is still "
            f"{lags[row, column]:.2g} from its target"
        )
        yield Finding("trails-the-schedule", "only-if", message, "Leave more time between the targets", agent)
