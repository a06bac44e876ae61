"""Whether a stored design belongs to the scenario that it is run in."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from neuroctl.base.errors import InputError, NeuroctlError
from neuroctl.base.systems import System
from neuroctl.designs.design import Design
from neuroctl.logs.log import digest
from neuroctl.models.states.structured import structured_sets
from neuroctl.scenario.game import listing
from neuroctl.scenario.model import Agent, Scenario
from neuroctl.synthesis.controller import AgentDesign
from neuroctl.synthesis.loop import Loop
from plant_bridge import LinearPlant

_MEMBERS, _MOST_AGENTS = 12, 50


def check_agents(design: Design, scenario: Scenario) -> None:
    designed, wanted = ([agent.name for agent in holder.agents] for holder in (design, scenario))
    if designed != wanted:
        raise InputError(f"is for the agents {listing(designed)}, but the scenario has {listing(wanted)}; design again")
    game = scenario.game()
    if not np.array_equal(game.offset, design.game.offset) or (game.matrix != design.game.matrix).nnz:
        raise InputError("was made for other targets, costs or neighbors than the scenario's; design again")


def mismatches(design: Design, scenario: Scenario) -> Iterator[str]:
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
