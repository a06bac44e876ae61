"""A design: all that is needed to run or export the controllers, and what is certified about them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from brian_models import Units
from neuroctl.base.errors import InputError, refusal_for, suggestion, warn
from neuroctl.base.files import PathLike
from neuroctl.base.findings import Finding, Verdict, first_objection, warning_lines, without
from neuroctl.certificates.certificate import Certificate
from neuroctl.certificates.conditions import Conditions
from neuroctl.checking.guard import GuardDesign
from neuroctl.designs.assumptions import assumptions_of
from neuroctl.designs.certifying import REAL_LOOP_CODES, certify_real_loop, equilibria
from neuroctl.designs.recurrent_form import certify_recurrent, planned
from neuroctl.integers.compiler import integer_form
from neuroctl.integers.formats import Formats
from neuroctl.integers.word_lengths import WORD_BITS
from neuroctl.recurrent.plan import Plan
from neuroctl.recurrent.wiring import networks_of
from neuroctl.scenario.game import Game
from neuroctl.scenario.options import REALIZATIONS, RECURRENT, Hardware, SimulationOptions
from neuroctl.scenario.schedule import NewTarget
from neuroctl.synthesis.controller import AgentDesign
from spiking_controller import Feedback, Links, RecurrentNetwork
from spiking_controller.program import IntegerProgram

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The controllers of all agents, and what is certified about them. Look at `verdict` first.

    `neuroctl.design` makes one, and `load_design` reads one. It never changes: its methods return new designs.

    Parameters
    ----------
    agents : tuple of AgentDesign
        Each agent's controller, in the scenario's order.
    certificate : mapping of str to Certificate
        The bounds for each realization, such as "lif", under the `conditions`.
    choices : tuple of str
        What was chosen where the scenario was silent.
    warnings : tuple of str
        The `findings`, in words.
    options : mapping
        The scenario's [design] and [units] tables.
    tick : float or None
        The scenario's hardware.tick in seconds, which exports take by default.
    conditions : Conditions
        The hardware limits that the certificate covers.
    ideal : mapping of str to Certificate, or None
        The certificates without those, the links and the input limits, if there are any.
    formats : Formats or None
        The word lengths and ranges of the integer form, if the conditions ask for it.
    schedule : tuple
        The scenario's later targets, each as (time in seconds, agent, target).
    findings : tuple of Finding
        What the checks found. Left out, each of `warnings` becomes one.
    links : Links or None
        The spikes between the agents, which the certificate covers. None if they hear each other continuously.
    scenario : str
        The name of the scenario that it was made for.
    recurrent : mapping or None
        For each agent, the steps of its recurrent network, once `with_recurrent` has chosen them.
    """

    agents: tuple[AgentDesign, ...]
    certificate: Mapping[str, Certificate]
    choices: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    tick: float | None = None
    conditions: Conditions = field(default_factory=Conditions)
    ideal: Mapping[str, Certificate] | None = None
    formats: Formats | None = None
    schedule: tuple[NewTarget, ...] = ()
    findings: tuple[Finding, ...] = None  # type: ignore[assignment]
    links: Links | None = None
    recurrent: Mapping[str, Plan] | None = None
    scenario: str = ""

    def __post_init__(self) -> None:
        findings = self.findings
        if findings is None:
            findings = tuple(Finding("stored-warning", "yes", line) for line in self.warnings)
        object.__setattr__(self, "findings", tuple(dict.fromkeys(findings)))
        object.__setattr__(self, "warnings", warning_lines(self.findings, len(self.agents)))

    @property
    def verdict(self) -> Verdict:
        """Whether it will work, with the findings behind the answer."""
        findings = self.findings
        # Whatever made this design, a missing bound is never a yes.
        missing = [certificate for certificate in self.certificate.values() if certificate.delta is None]
        if missing and first_objection(findings) is None:
            findings += (missing[0].finding or Finding("no-bound", "no", missing[0].reason or "there is no bound"),)
        return Verdict(findings)

    @cached_property
    def game(self) -> Game:
        """The agents' costs, with their equilibrium."""
        return Game({agent.name: agent.cost for agent in self.agents})

    @property
    def ideal_certificate(self) -> Mapping[str, Certificate]:
        """The certificate for ideal timing, exact sensors, continuous links and inputs with no limits."""
        return self.ideal or {kind: found for kind, found in self.certificate.items() if kind != RECURRENT}

    @property
    def move_time(self) -> float:
        """Seconds for the soft start and for each new target. Zero is a step."""
        return self.agents[0].move_time or 0.0

    @property
    def noise(self) -> str:
        """'stated' if every agent's set rests on a stated bound, or else 'estimated' with its confidence."""
        return min((agent.models for agent in self.agents), key=lambda models: models.confidence or 1.0).label

    @property
    def assumptions(self) -> list[str]:
        """What the certificate takes for granted, in plain words."""
        conditions = replace(self.conditions, links=self.links)
        return assumptions_of(self.agents, conditions, self.noise, self.recurrent is not None)

    def agent(self, name: str | None = None) -> AgentDesign:
        """Return one agent's controller.

        Parameters
        ----------
        name : str, optional
            The agent's name. It can be left out if there is only one.
        """
        names = [agent.name for agent in self.agents]
        if name is None and len(names) == 1:
            return self.agents[0]
        if name not in names:
            raise InputError(f"agent: must be one of the design's (got {name!r}); {suggestion(name or '', names)}")
        return self.agents[names.index(name)]

    def units(self, realization: str) -> list[Units]:
        """Return every agent's units, for `brian_models.UnitGroup`.

        Parameters
        ----------
        realization : str
            "lif" or "coupled".
        """
        return [agent.units(realization) for agent in self.agents]

    def feedback(self) -> Feedback:
        """Return the laws and their guards, for `plant_bridge.Bridge`."""
        laws = [agent.law() for agent in self.agents]
        places = self.game.split(np.arange(len(self.game.offset)))
        heard = [np.concatenate([np.zeros(0, int), *map(places.get, agent.cost.R_ij)]) for agent in self.agents]
        return Feedback.of(laws, self.game.matrix, heard).having(
            guards=lambda place, tick: self.guards[self.agents[place].name].rule(tick),
            has_trip_levels=any(agent.safety.trip_levels is not None for agent in self.agents),
        )

    @cached_property
    def guards(self) -> dict[str, GuardDesign]:
        """Each agent's guard, by name. `default_trip_levels` are those that it takes if none are stated."""
        goals = list(equilibria(self.game, self.schedule))
        return {
            agent.name: GuardDesign(agent, [each[agent.name] for each in goals], list(self.certificate.values()))
            for agent in self.agents
        }

    def with_recurrent(self) -> "Design":
        """Return the design with the whole controller as a recurrent network too, and `certificate["recurrent"]`."""
        if self.recurrent is not None:
            return self
        epsilon = self.options.get("units", {}).get("epsilon")
        covered = replace(self.conditions, links=self.links)
        plans, found = planned(self.agents, self.game, self.schedule, covered, epsilon, self.certificate["lif"])
        findings = self.findings
        if epsilon and (found.epsilon or 0.0) > epsilon:
            message = f"epsilon = {epsilon:g} does not hold for the recurrent network"
            findings += (Finding("epsilon-not-met", "yes", message, "Ask for more, or ease the limits"),)
        return replace(self, recurrent=plans, certificate={**self.certificate, RECURRENT: found}, findings=findings)

    def networks(self, dt: Any = None) -> list[RecurrentNetwork]:
        """Return every agent's recurrent network, for `brian_models.RecurrentGroup`.

        Parameters
        ----------
        dt : float, optional
            The tick in seconds, for the agents that have no step of their own. Left out, it is the scenario's.
        """
        tick = SimulationOptions(dt=dt).dt or self.conditions.tick or self.tick
        if not tick and not all(agent.step for agent in self.agents):
            raise InputError(
                "dt: must be given, since a design from states has no tick of its own; a run's `dt` will do"
            )
        return networks_of(self.agents, self.with_recurrent().recurrent or {}, self.links, tick or 0.0)

    def under(self, hardware: Hardware) -> "Design":
        """Return the same controllers, with the certificate for other hardware.

        Parameters
        ----------
        hardware : Hardware
            Its tick, delay, sensor error and integer formats count.
        """
        conditions = Conditions.of(hardware)
        return self if conditions == self.conditions else self.certified(conditions)

    def with_targets(self, targets: Mapping[str, Any]) -> "Design":
        """Return the same controllers with other targets. The bounds stay, if the targets are within reach.

        Parameters
        ----------
        targets : mapping of str to array (outputs,)
            The new target of each agent that is named, in the log's units.
        """
        if not targets:
            return self
        costs = {name: self.agent(name).cost.with_target(target) for name, target in targets.items()}
        agents = tuple(replace(agent, cost=costs.get(agent.name, agent.cost)) for agent in self.agents)
        return replace(self, agents=agents).certified(self.conditions)

    def scaled(self, factors: Mapping[str, float]) -> "Design":
        """Return the design with other spike weights, and certificates to match.

        Parameters
        ----------
        factors : mapping of str to float
            For "lif", "coupled" or both, the factor on its spike weights. The bound grows in proportion.
        """
        factors = dict.fromkeys(REALIZATIONS, 1.0) | dict(factors)
        if not all(0 < factor < np.inf for factor in factors.values()):
            raise InputError(f"factors: must be positive (got {factors})")
        agents = tuple(
            replace(agent, spike_weight={kind: agent.spike_weight[kind] * factors[kind] for kind in REALIZATIONS})
            for agent in self.agents
        )
        certificate = {kind: self.ideal_certificate[kind].scaled(factors[kind]) for kind in REALIZATIONS}
        ideal = replace(self, agents=agents, certificate=certificate, ideal=None, conditions=Conditions(), formats=None)
        return ideal.certified(self.conditions)

    def certified(self, conditions: Conditions) -> "Design":
        """Return the design with its real loop's certificate worked out anew. `under` is the usual way to it.

        Parameters
        ----------
        conditions : Conditions
            The hardware limits to cover, as `design.conditions` holds them.
        """
        ideal = self.ideal_certificate
        kept_formats = self.formats if conditions == self.conditions else None
        covered = replace(conditions, links=self.links)
        real = certify_real_loop(self.agents, self.game, self.schedule, covered, ideal, kept_formats)
        certificates = dict(real.certificates or ideal)
        if self.recurrent is not None:
            certificates[RECURRENT] = certify_recurrent(self.agents, self.game, self.recurrent, covered)
        return replace(
            self,
            certificate=certificates,
            ideal=ideal if real.certificates else None,
            conditions=conditions,
            formats=real.formats,
            findings=without(self.findings, *REAL_LOOP_CODES) + real.findings,
        )

    def save(self, path: PathLike) -> Path:
        """Write the design as JSON, to be read by `load_design`. Return the file.

        Parameters
        ----------
        path : path
            The file, usually design.json. It is replaced whole or not at all.
        """
        from neuroctl.storage.design_file import write_design

        return write_design(self, Path(path))

    def plot(self, agent: str | None = None) -> "Figure":
        """Return a Matplotlib figure of the plant's responses and the loop's, over the models that fit the log.

        Parameters
        ----------
        agent : str, optional
            The agent to draw. Left out, it is the one whose log is the least well explained.
        """
        from neuroctl.reporting.notebook import design_figure

        return design_figure(self, agent)

    def __repr__(self) -> str:
        from neuroctl.reporting.notebook import design_text

        return design_text(self)

    def _repr_html_(self) -> str:
        from neuroctl.reporting.notebook import design_html

        return design_html(self)


def with_findings(design: Design, findings: Iterable[Finding]) -> Design:
    """Return the design with these findings after its own."""
    return replace(design, findings=(*design.findings, *findings))


def check_fit_for_a_rig(design: Design, force: bool, driven: Iterable[str]) -> None:
    """Refuse a design whose answer is no, or whose safe inputs are unknown for an agent that is `driven`."""
    objections = [finding for finding in design.verdict.findings if finding.effect == "no"]
    if objections and not force:
        error = refusal_for(*objections)
        error.args = (f"the answer to 'Will it work?' is no: {objections[0]}. To go ahead all the same, add --force",)
        raise error
    warn(design.warnings)
    if objections:
        warn(["the answer to 'Will it work?' is no, so do not leave a rig alone with this controller"])
    for name in driven:
        if not design.guards[name].knows_safe_inputs:
            agent = design.agent(name)
            needed = ", ".join(f"{value:.3g}" for value in agent.steady_inputs(design.guards[name].goals[0]))
            raise InputError(
                f"agent {name!r}: by its log, the rig does not come to a safe rest with its inputs off, and it takes "
                f"[{needed}] to hold still. Set safe_inputs to what it is to get at the end and on any fault"
            )


def new_findings(design: Design, before: Design) -> list[Finding]:
    return [finding for finding in design.findings if finding not in before.findings]


def program_of(design: Design, name: str, realization: str) -> IntegerProgram:
    """Return an agent's integer form, with its guard. The design must be certified for it."""
    assert design.formats is not None
    agents = {agent.name: agent for agent in design.agents}
    tick = design.conditions.tick
    least = design.formats.word_bits
    words = [least] if design.conditions.word_bits else [word for word in WORD_BITS if word >= least]
    rule = design.guards[name].rule(agents[name].step or tick)
    return integer_form(agents, name, realization, tick, design.formats, rule, words)[0]
