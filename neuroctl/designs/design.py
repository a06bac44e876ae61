"""A design: all that is needed to run or export the controllers, and what is certified about them."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from brian_models import Units
from neuroctl.base.errors import InputError, as_input_error, located, suggestion
from neuroctl.base.files import PathLike, decode, read_bytes, write_json
from neuroctl.certificates.certificate import Certificate
from neuroctl.certificates.conditions import COVERED, Conditions, Rounding
from neuroctl.certificates.network import certify
from neuroctl.designs import records
from neuroctl.designs.formats import fitted_formats
from neuroctl.designs.integer_form import Formats, integer_forms
from neuroctl.designs.migrations import FORMAT, migrated
from neuroctl.designs.reach import out_of_reach
from neuroctl.models.blind_spots import UNSEEN
from neuroctl.scenario.game import Game
from neuroctl.scenario.options import REALIZATIONS, Hardware
from neuroctl.scenario.schedule import NewTarget, stages
from neuroctl.synthesis.controller import AgentDesign
from plant_bridge import Feedback
from spiking_controller.moves import Moves
from spiking_controller.program import IntegerProgram

MAX_BYTES = 500_000_000
UNREACHABLE = "there is no bound"
LATER = "from "  # begins a warning about a later target
NO_REAL_BOUND = "the ideal loop has a bound, but not the real one"


@dataclass(frozen=True, eq=False)
class Design:
    agents: tuple[AgentDesign, ...]
    certificate: Mapping[str, Certificate]  # for "lif" and for "coupled", under the `conditions`
    choices: tuple[str, ...] = ()  # what was chosen where the scenario was silent
    warnings: tuple[str, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)  # the scenario's [design] and [units] tables
    tick: float | None = None  # the scenario's hardware.tick, which exports take by default
    conditions: Conditions = field(default_factory=Conditions)  # the hardware limits that the certificate covers
    ideal: Mapping[str, Certificate] | None = None  # the certificate without them and the input limits, if any
    formats: Formats | None = None  # of the integer form, if the conditions ask for it
    schedule: tuple[NewTarget, ...] = ()  # the scenario's later targets, which the sensors' ranges must cover too

    @property
    def ideal_certificate(self) -> Mapping[str, Certificate]:
        """The certificate for ideal timing, exact sensors and inputs with no limits."""
        return self.ideal or self.certificate

    def under(self, hardware: Hardware) -> "Design":
        """Return the design with the certificate for this hardware's tick, delay and sensor error."""
        return self if Conditions.of(hardware) == self.conditions else self.certified(Conditions.of(hardware))

    def with_targets(self, targets: Mapping[str, Any]) -> "Design":
        """Return the same controllers with these agents' targets. δ does not depend on them, if they are in reach."""
        costs = {name: self.agent(name).cost.with_target(target) for name, target in targets.items()}
        agents = tuple(replace(agent, cost=costs.get(agent.name, agent.cost)) for agent in self.agents)
        return replace(self, agents=agents).certified(self.conditions) if targets else self

    def certified(self, conditions: Conditions) -> "Design":
        """Return the design with its real loop's certificate worked out anew, from the ideal one."""
        formats, rounding = None, dict[str, Rounding]()
        if conditions.integer:
            kept = self.formats if conditions == self.conditions else None
            with threadpool_limits(1):
                formats, rounding = fitted_formats(
                    self.agents, self._goals(), conditions, self.ideal_certificate["lif"], kept
                )
        return replace(self, formats=formats)._certified(conditions, rounding)

    def _goals(self) -> Iterator[dict[str, np.ndarray]]:
        """Yield each agent's part of the first equilibrium, and then of each later one."""
        costs = self.game.costs
        for _, targets in [(0.0, {}), *stages(self.schedule)]:
            game = Game({**costs, **{name: costs[name].with_target(own) for name, own in targets.items()}})
            yield game.split(game.equilibrium)

    def _certified(self, conditions: Conditions, rounding: Mapping[str, Rounding]) -> "Design":
        limited = any(agent.input_limits is not None for agent in self.agents)
        ideal, kept = (
            self.ideal_certificate,
            tuple(line for line in self.warnings if not line.startswith((NO_REAL_BOUND, UNREACHABLE, LATER))),
        )
        goals = self.game.split(self.game.equilibrium)
        far = {own.name: line for own in self.agents if (line := out_of_reach(own, goals[own.name]))}
        kept += tuple(f"{UNREACHABLE} for agent {name!r}: {line}" for name, line in list(far.items())[:12])
        if (conditions.ideal and not limited) or any(own.reason for own in ideal.values()):
            return replace(self, certificate=ideal, ideal=None, conditions=conditions, warnings=kept)
        with threadpool_limits(1):
            found = certify(self.agents, self.game, replace(conditions, rounding=rounding))
        if self.formats:
            found = {kind: self.formats.checked(self.agents, goals, own) for kind, own in found.items()}
        stated = "" if conditions.ideal else f"with {conditions}, "
        real = {kind: replace(own, reason=own.reason and stated + own.reason) for kind, own in found.items()}
        lost = [f"{NO_REAL_BOUND} ({kind}): {own.reason}" for kind, own in real.items() if own.reason]
        lines = (
            () if far else tuple(lost[:1] if len(lost) == 1 else [line.replace(" (lif)", "", 1) for line in lost[:1]])
        )
        return replace(self, certificate=real, ideal=ideal, conditions=conditions, warnings=kept + lines)

    @cached_property
    def game(self) -> Game:
        return Game({agent.name: agent.cost for agent in self.agents})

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
        noise = (
            "The measurement errors in the logs kept within the stated bounds."
            if self.noise == "stated"
            else f"The noise is {self.noise} for each agent: it was judged from the residuals, as independent noise. "
            "This is a statistical statement, not a guarantee."
        )
        kinds = [
            "The filters of a design from inputs and outputs can express its plant, and its bounds hold at its samples."
            if agent.step
            else "A log with `states` holds its plant's whole state."
            for agent in self.agents
        ]
        doubts = ["The warnings about the logs cast doubt on the first two of these."]
        return [
            " ".join(["Each plant is linear, and no mode is too fast for its log's sampling.", *dict.fromkeys(kinds)]),
            noise,
            "In the logs, each input is exact, acts from its own row on, and is held until the next.",
            "Disturbances are constant, or have the stated frequencies.",
            f"The loop runs with {self.conditions}, and its units keep up. The bounds hold at its ticks."
            if not self.conditions.ideal
            else "The loop has no time step but the design's own, no delay, and exact sensors.",
            "No spike is lost, and in the long run no actuator is at a limit. "
            + ("No count or register saturates." if self.conditions.integer else "The arithmetic is exact."),
            *(["No plant has a sharp resonance that its log was too weak to show."] * partly_blind(self)),
            *(doubts if any(agent.models.warnings for agent in self.agents) else []),
        ]

    def agent(self, name: str | None = None) -> AgentDesign:
        """Return the agent of this name. The name can be left out if there is only one."""
        names = [agent.name for agent in self.agents]
        if name is None and len(names) == 1:
            return self.agents[0]
        if name not in names:
            raise InputError(f"agent: must be one of the design's (got {name!r}); {suggestion(name or '', names)}")
        return self.agents[names.index(name)]

    def units(self, realization: str) -> list[Units]:
        """Return every agent's units, for `brian_models.UnitGroup`."""
        return [agent.units(realization) for agent in self.agents]

    def feedback(self) -> Feedback:
        """Return the gains and internal models, for `plant_bridge.Bridge`."""
        return Feedback.of(
            [agent.law() for agent in self.agents], self.game.matrix, self.game.offset, Moves(self.move_time)
        )

    def scaled(self, factors: Mapping[str, float]) -> "Design":
        """Return the design with these realizations' spike weights multiplied, and certificates to match."""
        factors = dict.fromkeys(REALIZATIONS, 1.0) | dict(factors)
        if not all(0 < factor < np.inf for factor in factors.values()):
            raise InputError(f"factors: must be positive (got {factors})")
        agents = (
            replace(a, spike_weight={kind: a.spike_weight[kind] * factors[kind] for kind in REALIZATIONS})
            for a in self.agents
        )
        certificate = {kind: self.ideal_certificate[kind].scaled(factors[kind]) for kind in REALIZATIONS}
        ideal = replace(
            self, agents=tuple(agents), certificate=certificate, ideal=None, conditions=Conditions(), formats=None
        )
        return ideal.certified(self.conditions)

    def save(self, path: PathLike) -> Path:
        """Write design.json, to be read by `load_design`."""
        assumed = {"noise": self.noise, "assumptions": self.assumptions}
        content = {
            "format": FORMAT,
            "agents": [records.agent_record(agent) for agent in self.agents],
            "certificate": {kind: asdict(self.certificate[kind]) | assumed for kind in REALIZATIONS},
            "conditions": {key: getattr(self.conditions, key) for key in COVERED},
            "formats": self.formats and asdict(self.formats),
            "ideal_certificate": {kind: asdict(own) for kind, own in (self.ideal or {}).items()} or None,
            "checksum": records.checksum(self.agents, self.formats),
            "tick": self.tick,
            "schedule": [entry._asdict() for entry in self.schedule],
            "choices": self.choices,
            "warnings": self.warnings,
            "options": dict(self.options),
        }
        return write_json(Path(path), content)


def partly_blind(design: Design) -> bool:
    """Whether a resonance that a log could not show would matter to its loop."""
    return any(UNSEEN in line for agent in design.agents for line in agent.models.warnings)


def programs(design: Design, realization: str, only: str | None = None) -> list[IntegerProgram]:
    """Return the integer form of each agent, or of the one that is named. The design must be certified for it."""
    assert design.formats is not None
    forms = integer_forms(design.agents, realization, design.conditions.tick, design.formats, only)
    return [program for program, _ in forms]


def load_design(path: PathLike) -> Design:
    """Read a design.json, or the one in a results folder."""
    path = Path(path) / "design.json" if Path(path).is_dir() else Path(path)
    with located(str(path)), as_input_error():
        if path.suffix.lower() == ".toml":
            raise InputError("is a scenario; run `neuroctl design` on it, and give the folder that it writes")
        try:
            return _design(migrated(json.loads(decode(read_bytes(path, MAX_BYTES)))))
        except (json.JSONDecodeError, KeyError, TypeError, AttributeError, RecursionError) as error:
            problem = f"it lacks the key {error}" if isinstance(error, KeyError) else error
            raise InputError(f"is not a whole design ({problem}); make one with `neuroctl design`") from None


def _design(content: dict[str, Any]) -> Design:
    agents = tuple(map(records.read_agent, content["agents"]))
    if not agents or len({agent.name for agent in agents}) < len(agents):
        raise InputError("agents: must be at least one, each with a name of its own")
    if len({agent.move_time for agent in agents}) > 1:
        raise InputError("move_time: must be the same for all agents")
    certificates = {kind: records.read_certificate(content["certificate"][kind]) for kind in REALIZATIONS}
    design = Design(
        agents,
        certificates,
        records.texts(content["choices"]),
        records.texts(content["warnings"]),
        dict(content["options"]),
        content["tick"] and records.positive("tick", content["tick"]),
        Conditions.of(Hardware(**{key: value for key, value in content["conditions"].items() if value})),
        (ideal := content["ideal_certificate"])
        and {kind: records.read_certificate(ideal[kind]) for kind in REALIZATIONS},
        records.read_formats(content["formats"], agents) if content["conditions"].get("integer") else None,
        records.read_schedule(content.get("schedule", ()), agents),
    )
    design.game  # noqa: B018 - checks the graph now, while the error can still name the file
    if content["checksum"] == records.checksum(agents, design.formats):
        return design
    reason = "the controllers in the design file were edited after they were certified; design again"
    withdrawn = dict.fromkeys(REALIZATIONS, Certificate(reason=reason))
    return replace(design, certificate=withdrawn, ideal=None, warnings=(*design.warnings, f"no bound holds: {reason}"))
