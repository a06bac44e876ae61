"""Whether a stored design belongs to the scenario that it is run in."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from neuroctl.base.errors import InputError, NeuroctlError, located
from neuroctl.base.files import PathLike
from neuroctl.base.systems import System
from neuroctl.certificates.conditions import Conditions
from neuroctl.designs.course import checked_on_its_course
from neuroctl.designs.design import Design, load_design
from neuroctl.designs.sizing import biased
from neuroctl.logs.log import digest
from neuroctl.models.states.structured import structured_sets
from neuroctl.scenario.game import listing
from neuroctl.scenario.model import Agent, Scenario
from neuroctl.scenario.schedule import schedule_of
from neuroctl.synthesis.controller import AgentDesign
from neuroctl.synthesis.loop import Loop
from plant_bridge import LinearPlant

_DESIGN_AGAIN = ("its own log; design again", "does not cover it; design again", "and are ignored")
_MEMBERS, _MOST_AGENTS = 12, 50


def adopted(source: Design | PathLike, scenario: Scenario) -> Design:
    """Return a stored design with the scenario's targets, limits and hardware, and a warning for all that differs."""
    design = source if isinstance(source, Design) else load_design(source)
    with located("design" if isinstance(source, Design) else str(source)):
        designed, wanted = ([agent.name for agent in holder.agents] for holder in (design, scenario))
        if designed != wanted:
            raise InputError(
                f"is for the agents {listing(designed)}, but the scenario has {listing(wanted)}; design again"
            )
        game = scenario.game()
        if game.matrix.shape != design.game.matrix.shape or (game.matrix != design.game.matrix).nnz:
            raise InputError("was made for other costs or neighbors than the scenario's; design again")
        agents = []
        for own, agent in zip(design.agents, scenario.agents, strict=True):
            limits = own.input_limits if agent.stated_limits() is None else agent.limits(len(own.K))
            agents.append(replace(own, cost=replace(own.cost, Q_ii=agent.cost().Q_ii), input_limits=limits))
    if not np.array_equal(game.offset, design.game.offset):
        agents = [biased(*pair) for pair in zip(agents, game.split(game.equilibrium).values(), strict=True)]
    stated = scenario.model_dump(mode="json", include={"design", "units"})
    if scenario.design.move_time not in (None, design.options.get("design", {}).get("move_time")):
        agents = [replace(own, move_time=scenario.design.move_time, zeta0=0 * own.zeta0) for own in agents]
    lines = list(_mismatches(design, scenario))
    modes = [own.models.exosystem for own in agents] != [agent.modes() for agent in scenario.agents]
    if modes or _fixed(design.options) != _fixed(stated):
        lines.append("the scenario's [design], [units] or frequencies differ from the stored design's, and are ignored")
    kept = (line for line in design.warnings if not line.endswith(_DESIGN_AGAIN))
    design = replace(design, agents=tuple(agents), warnings=tuple(dict.fromkeys((*kept, *lines))))
    design = replace(design, schedule=schedule_of(scenario)).certified(Conditions.of(scenario.hardware))
    return checked_on_its_course(design)


def _fixed(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that a stored design cannot take anew."""
    return {table: {key: value for key, value in keys.items() if key != "move_time"} for table, keys in options.items()}


def _mismatches(design: Design, scenario: Scenario) -> Iterator[str]:
    """Yield a warning for each log that the design was not made from, and each plant that its set does not hold."""
    strangers = []
    for number, (own, agent) in enumerate(zip(design.agents, scenario.agents, strict=True)):
        if problem := _log_problem(own, agent):
            yield f"agent {agent.name!r}: {problem}. The certificate is for the plant in its own log; design again"
        plant = agent.true_plant()
        if isinstance(plant, LinearPlant) and (number < _MOST_AGENTS or not own.step) and _is_outside(own, plant):
            strangers.append(agent.name)
    if strangers:
        yield (
            f"agent {listing(strangers)}: the scenario's plant lies outside the set that the design was made for, so "
            "the certificate does not cover it; design again"
        )


def _log_problem(design: AgentDesign, agent: Agent) -> str | None:
    if not agent.log:
        return None
    try:
        logs = agent.recorded_logs()
        if design.log_digest is not None or design.step:
            same = digest(logs) == design.log_digest
        else:
            # A design of format 1 has no digest, so the log must lead to its set again.
            fresh = structured_sets(logs, design.models.exosystem)[0].dynamics
            stored = design.models.dynamics
            gap = np.abs(fresh.centre - stored.centre) if fresh.centre.shape == stored.centre.shape else np.inf
            same = logs[0].sizes[0] == len(stored.centre) and bool(
                np.all(gap <= fresh.half_widths + stored.half_widths)
            )
    except (NeuroctlError, ValueError) as error:
        return f"its log cannot be compared with the design's ({error})"
    return None if same else "its log is not the one that the design was made from"


def _is_outside(design: AgentDesign, plant: LinearPlant) -> bool:
    models = design.models
    if (plant.inputs, len(plant.C) if design.step else len(plant.A)) != (len(design.K), models.measured):
        return False  # the simulation refuses it, in its own words
    if not design.step:
        C = models.outputs
        far = (
            np.abs(plant.C - C.centre) > 2 * C.half_widths + 1e-9 * np.abs(C.centre).max()
            if len(plant.C) == len(C.centre)
            else False
        )
        return bool(plant.delay.any() or np.any(far) or models.dynamics.distance(np.c_[plant.A, plant.B]) > 2)
    # Filters only approximate a plant, so compare what matters: the loop that it gives.
    bare = LinearPlant(plant.A, plant.B, plant.C, delay=plant.delay).stepped(design.step)
    A, B = (bare.transition - np.eye(len(bare.held))) / design.step, bare.held / design.step
    central, rng = Loop(models, design.cost, design.K), np.random.default_rng(0)
    members = [
        replace(models, dynamics=replace(models.dynamics, centre=models.dynamics.boundary_sample(rng)))
        for _ in range(_MEMBERS)
    ]
    true, *others = (
        central.distance_to(Loop(models, design.cost, design.K, own))
        for own in (
            System(A, B, bare.C, np.zeros((len(bare.C), plant.inputs)), design.step),
            *(m.plant() for m in members),
        )
    )
    return true > 2 * max(others) + 0.05
