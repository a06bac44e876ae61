"""The integer controllers in closed loop, with all that each chip takes and gives in each tick."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from brian_models.units import SoftwareUnits
from neuroctl.designs.design import Design, program_of
from neuroctl.forecasting.forecast import fitting_step
from neuroctl.scenario.schedule import NewTarget
from plant_bridge import Plant
from plant_bridge.protocol import initial_inputs
from spiking_controller.controller import IntegerController
from spiking_controller.guard import RUNNING


class TickRecord(NamedTuple):
    """One tick, in integers."""

    target: np.ndarray | None  # if it is new
    samples: np.ndarray
    spikes: np.ndarray
    level: np.ndarray
    saturated: bool
    stopped: int = RUNNING


class RecordedTicks(NamedTuple):
    applied: np.ndarray
    ticks: list[TickRecord]


def record_ticks(
    design: Design, realization: str, ticks: int, plants: Sequence[Plant] = (), schedule: Sequence[NewTarget] = ()
) -> dict[str, RecordedTicks]:
    """Return each agent's part, for as long as the quickest takes for so many ticks. Plants default to the models."""
    agents = design.agents
    steps = [agent.step for agent in design.agents]
    plants = plants or [agent.central_plant(agent.start, agent.start_inputs) for agent in agents]
    dt = fitting_step(design, min(steps)) if all(steps) else design.conditions.tick
    strides = design.feedback().strides(dt)
    steppers = [plant.start(stride * dt) for plant, stride in zip(plants, strides, strict=True)]
    chips = [
        RecordedChip(design, agent.name, realization, initial_inputs(p))
        for agent, p in zip(agents, plants, strict=True)
    ]
    heard = dict[str, np.ndarray]()
    waiting = list(schedule)
    for step in range(ticks * min(strides)):
        due = [(agents[k], chips[k], steppers[k]) for k, stride in enumerate(strides) if not step % stride]
        heard |= {agent.name: stepper.y[: len(agent.output_names)] for agent, _, stepper in due}
        for agent, chip, stepper in due:
            targets = [entry for entry in waiting if entry.agent == agent.name and entry.time <= (step + 1e-6) * dt]
            waiting = [entry for entry in waiting if entry not in targets]
            readings = np.r_[stepper.y if agent.step else stepper.x, heard[agent.name]][: agent.law().signals]
            others = np.concatenate([np.zeros(0), *(heard[other] for other in agent.cost.R_ij)])
            level, impulse = chip.step(readings, others, np.array(targets[-1].target, float) if targets else None)
            stepper.step(level * (agent.law().holds or bool(chip.controller.stops)))
            if impulse.any() and not agent.law().holds:
                stepper.kick(impulse)
    return {agent.name: chip.record for agent, chip in zip(agents, chips, strict=True)}


class RecordedChip:
    """One agent's integer controller with its units. `record` holds every tick so far."""

    def __init__(self, design: Design, name: str, realization: str, applied: np.ndarray) -> None:
        agent = design.agent(name)
        tick = agent.step or design.conditions.tick
        self.program = program = program_of(design, name, realization)
        self.controller = IntegerController([agent.law()], tick, [program], guards=[design.guards[name].rule(tick)])
        self.controller.reset(applied)
        self._cells = SoftwareUnits(agent.units(realization).in_integers(program.thresholds, program.resets), tick)
        self.record = RecordedTicks(self.controller.chip.integers("applied"), [])

    def step(self, readings: np.ndarray, heard: np.ndarray, target: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the level and the impulse."""
        controller = self.controller
        chip = controller.chip
        if controller.stops:
            self.record.ticks.append(self.record.ticks[-1]._replace(target=None))
            return controller.level, np.zeros(len(controller.level))
        if target is not None:
            controller.set_target(0, target)
        controller.sense(readings)
        spikes = np.bincount(self._cells.step(controller.command(heard)), minlength=len(self._cells.z))
        level = controller.deliver(spikes)
        counts = np.round(level / chip.scale("level")).astype(np.int64)
        stopped = controller.stops[0].code if controller.stops else RUNNING
        new_target = None if target is None else chip.integers("target")
        self.record.ticks.append(
            TickRecord(new_target, chip.integers("samples"), spikes, counts, chip.saturated, stopped)
        )
        return level, self._cells.units.directions @ spikes
