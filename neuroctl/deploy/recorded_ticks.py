"""The integer controllers in closed loop, with all that each chip takes and gives in each tick."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from neuroctl.deploy.integer_controller import RUNNING, IntegerController
from neuroctl.designs.design import Design
from neuroctl.forecasting.forecast import fitting_step
from neuroctl.scenario.schedule import NewTarget
from plant_bridge import Plant
from plant_bridge.protocol import initial_inputs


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
    units = design.units(realization)
    laws = [agent.law() for agent in agents]
    steppers = [plant.start(stride * dt) for plant, stride in zip(plants, strides, strict=True)]
    chips = []
    found = {}
    for agent, plant in zip(agents, plants, strict=True):
        chip = IntegerController(design, agent.name, realization)
        chips.append(chip)
        chip.reset(initial_inputs(plant))
        found[agent.name] = RecordedTicks(chip.integers("applied"), [])
    heard = dict[str, np.ndarray]()
    waiting = list(schedule)
    for step in range(ticks * min(strides)):
        due = [k for k, stride in enumerate(strides) if not step % stride]
        heard |= {agents[k].name: steppers[k].y[: laws[k].outputs] for k in due}
        for k in due:
            agent = agents[k]
            chip = chips[k]
            stepper = steppers[k]
            target = None
            for entry in [entry for entry in waiting if entry.agent == agent.name and entry.time <= (step + 1e-6) * dt]:
                waiting.remove(entry)
                chip.retarget(0, np.array(entry.target, dtype=float))
                target = chip.integers("target")
            others = np.concatenate([np.zeros(0), *(heard[other] for other in agent.cost.R_ij)])
            fired = chip.fire(stepper.y if agent.step else stepper.x, heard[agent.name], others)[0]
            spikes = np.bincount(fired, minlength=units[k].count)
            level = chip.deliver(spikes)
            if chip.stopped:
                spikes = np.zeros_like(spikes)
            stepper.step(level if laws[k].holds else np.zeros_like(level))
            if spikes.any() and not laws[k].holds:
                stepper.kick(units[k].directions @ spikes)
            record = TickRecord(
                target, chip.integers("samples"), spikes, chip.level_counts, chip.saturated, chip.stopped
            )
            found[agent.name].ticks.append(record)
    return found
