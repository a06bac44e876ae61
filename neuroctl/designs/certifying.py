"""The certificate of the real loop, worked out from that of the ideal one, with the findings about both."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from neuroctl.base.findings import Finding, about
from neuroctl.base.threads import one_thread
from neuroctl.certificates.certificate import Certificate, withheld
from neuroctl.certificates.conditions import Conditions, Rounding
from neuroctl.certificates.network import certify
from neuroctl.designs.reach import may_stick, out_of_reach, past_trip_level, unknown_swing
from neuroctl.integers.formats import Formats
from neuroctl.integers.word_lengths import fitted_formats
from neuroctl.models.untested import beyond_the_log
from neuroctl.scenario.game import Game
from neuroctl.scenario.schedule import NewTarget, stages
from neuroctl.synthesis.controller import AgentDesign

# The findings that depend on the targets, the limits and the hardware. They go when a design is certified anew.
REAL_LOOP_CODES = (
    "out-of-reach",
    "past-trip-level",
    "no-bound-on-hardware",
    "later-target",
    "beyond-the-log",
    "unknown-swing",
    "may-stick",
)
_MOST_AGENTS_NAMED = 12


@dataclass(frozen=True, eq=False)
class RealLoop:
    certificates: Mapping[str, Certificate] | None  # None if those of the ideal loop stand
    formats: Formats | None
    findings: tuple[Finding, ...]


def certify_real_loop(
    agents: Sequence[AgentDesign],
    game: Game,
    schedule: Sequence[NewTarget],
    conditions: Conditions,
    ideal: Mapping[str, Certificate],
    kept_formats: Formats | None,
) -> RealLoop:
    """`kept_formats` are used again if they fit, so that a stored integer controller keeps its spikes."""
    formats = None
    rounding: dict[str, Rounding] = {}
    if conditions.integer:
        with one_thread():
            formats, rounding = fitted_formats(
                agents, equilibria(game, schedule), conditions, ideal["lif"], kept_formats
            )
    goals = game.split(game.equilibrium)
    unreachable: tuple[Finding, ...] = ()
    untested: tuple[Finding, ...] = ()
    for agent in agents:
        bounds = [each.output_bounds[agent.name] for each in ideal.values() if agent.name in each.output_bounds]
        ripple = np.max(bounds, axis=0) if bounds and not agent.cost.R_ij else np.zeros(len(goals[agent.name]))
        if finding := out_of_reach(agent, goals[agent.name]) or past_trip_level(agent, goals[agent.name], ripple):
            unreachable += about(agent.name, [finding])
        else:
            goal = goals[agent.name]
            doubts = [
                beyond_the_log(agent.models, agent.output_names, goal),
                unknown_swing(agent),
                may_stick(agent, goal),
            ]
            untested += about(agent.name, filter(None, doubts))
    unreachable = unreachable[:_MOST_AGENTS_NAMED]
    untested = untested[:_MOST_AGENTS_NAMED]
    limited = any(agent.input_limits is not None for agent in agents)
    if (conditions.ideal and not limited and not conditions.links) or any(
        certificate.reason for certificate in ideal.values()
    ):
        return RealLoop(None, formats, unreachable + untested)
    spans = {agent.name: formats.span(agent) for agent in agents} if formats else {}
    with one_thread():
        certificates = certify(agents, game, replace(conditions, rounding=rounding, sensor_spans=spans))
    if formats is not None:
        certificates = {kind: formats.checked(agents, goals, found) for kind, found in certificates.items()}
    certificates = {kind: _naming(conditions, found) for kind, found in certificates.items()}
    return RealLoop(certificates, formats, (unreachable or _lost_bounds(certificates)) + untested)


def equilibria(game: Game, schedule: Sequence[NewTarget]) -> Iterator[dict[str, np.ndarray]]:
    """Yield each agent's part of the first equilibrium, and then of each later one."""
    yield game.split(game.equilibrium)
    for _, targets in stages(schedule):
        moved = {name: game.costs[name].with_target(target) for name, target in targets.items()}
        later = Game(game.costs | moved)
        yield later.split(later.equilibrium)


def _naming(conditions: Conditions, certificate: Certificate) -> Certificate:
    """Put the conditions before the reason why there is no bound."""
    named = " and ".join(filter(None, [str(conditions), "spiking links" if conditions.links else ""]))
    if certificate.finding is None or not named:
        return certificate
    finding = replace(certificate.finding, message=f"with {named}, {certificate.finding.message}")
    return replace(withheld(finding), input_ranges=certificate.input_ranges)


def _lost_bounds(certificates: Mapping[str, Certificate]) -> tuple[Finding, ...]:
    lost = {kind: certificate.finding for kind, certificate in certificates.items() if certificate.finding}
    if not lost:
        return ()
    kind, reason = next(iter(lost.items()))
    which = f" ({kind})" if len(lost) < len(certificates) else ""
    message = f"no bound can be proved with the stated limits and hardware{which}: {reason.message}"
    return (Finding("no-bound-on-hardware", "no", message, reason.remedy),)
