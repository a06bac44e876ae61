"""The plans of a design's recurrent networks, and their certificate."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from neuroctl.base.findings import Finding
from neuroctl.base.threads import one_thread
from neuroctl.certificates.certificate import Certificate, no_bound
from neuroctl.certificates.conditions import Conditions
from neuroctl.certificates.network import certify
from neuroctl.designs.certifying import equilibria
from neuroctl.recurrent.plan import Plan, as_realised, rounding_of
from neuroctl.recurrent.steps import plan_for
from neuroctl.scenario.game import Game
from neuroctl.scenario.schedule import NewTarget
from neuroctl.synthesis.controller import AgentDesign

_HALVINGS = 3


def certify_recurrent(
    agents: Sequence[AgentDesign], game: Game, plans: Mapping[str, Plan], conditions: Conditions
) -> Certificate:
    """Its command neurons owe what LIF units do, and its steps are roundings, as those of the integer form are."""
    if conditions.integer:
        return no_bound("`integer` describes a processor, and the recurrent network a chip", "Give one of them")
    realised = [as_realised(agent, plans[agent.name]) for agent in agents]
    rounding = {agent.name: rounding_of(agent, plans[agent.name].steps) for agent in agents}
    with one_thread():
        certificate = certify(realised, game, replace(conditions, rounding=rounding))["lif"]
    if certificate.finding is None:
        return certificate
    reason = certificate.finding
    finding = Finding(
        reason.code, reason.effect, f"the recurrent network has no bound: {reason.message}", reason.remedy
    )
    return replace(certificate, reason=str(finding), finding=finding)


def planned(
    agents: Sequence[AgentDesign],
    game: Game,
    schedule: Sequence[NewTarget],
    conditions: Conditions,
    epsilon: float | None,
    lif: Certificate,
) -> tuple[dict[str, Plan], Certificate]:
    """Return each agent's plan, made finer if the limits or a stated epsilon call for that, and the certificate."""
    goals = list(equilibria(game, schedule))
    first_errors = game.split(game.pseudo_gradient(np.concatenate([a.models.outputs_at(a.start) for a in agents])))
    with one_thread():
        plans = {
            a.name: plan_for(a, first_errors[a.name], [each[a.name] for each in goals], lif.input_ranges.get(a.name))
            for a in agents
        }
    first = plans, certify_recurrent(agents, game, plans, conditions)
    certificate = first[1]
    for _ in range(_HALVINGS):
        if epsilon and (certificate.epsilon or 0.0) > epsilon:
            factor = 0.99 * np.sqrt(epsilon / (certificate.epsilon or epsilon))
            plans = {name: plan.scaled(factor) for name, plan in plans.items()}
        elif certificate.reason and certificate.input_ranges:
            plans = {name: replace(plan, steps=plan.steps / 2) for name, plan in plans.items()}
        else:
            break
        certificate = certify_recurrent(agents, game, plans, conditions)
    return (plans, certificate) if certificate.delta else first
