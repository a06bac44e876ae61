"""A design: all that is needed to run or export the controllers, and what is certified about them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, get_args

import numpy as np

from brian_models import Units, coupled_units, lif_units
from neuroctl.data.consistent_set import ConsistentSet
from neuroctl.errors import InputError, suggestion
from neuroctl.files import PathLike
from neuroctl.game import Cost, Game
from neuroctl.scenario.options import Realization
from neuroctl.scenario.tables import choice
from plant_bridge import Feedback, LinearPlant
from plant_bridge.arrays import zero_order_hold

REALIZATIONS: tuple[str, ...] = get_args(Realization)


@dataclass(frozen=True, eq=False)
class AgentDesign:
    """dζ/dt = Pi ζ + Pi_hat e from ζ = zeta0, and the command v = K [x; ζ], in the log's own units."""

    name: str
    K: np.ndarray
    Pi: np.ndarray
    Pi_hat: np.ndarray
    zeta0: np.ndarray
    start: np.ndarray  # the scenario's initial state, from which a default dt for exports is chosen
    decay_rate: float
    P: np.ndarray  # with H = K P, it solves the LMI
    loop_gain: float | None  # the limit that a cycle puts on this agent
    cost: Cost
    models: ConsistentSet
    leak: float
    spike_weight: Mapping[str, np.ndarray]  # for each realization, one weight for each input
    directions: np.ndarray | None  # of the coupled units, before the weights
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]

    def units(self, realization: str) -> Units:
        if choice("units", realization, Realization) == "lif":
            return lif_units(self.spike_weight["lif"], leak=self.leak)
        return coupled_units(self.spike_weight["coupled"], leak=self.leak, directions=self.directions)

    def closed_loop(self, dt: float | None = None) -> np.ndarray:
        """Return the central model's own closed loop in [x; ζ], in continuous time or sampled with a hold."""
        pairs = [(self.models.A, self.models.B), (self.Pi, self.Pi_hat)]
        (A, B), (Pi, Pi_hat) = pairs if dt is None else [zero_order_hold(*pair, dt) for pair in pairs]
        plant_rows = np.c_[A, np.zeros((len(A), len(Pi)))] + B @ self.K
        return np.vstack([plant_rows, np.c_[Pi_hat @ self.cost.S @ self.models.C, Pi]])

    def central_plant(self, x0: np.ndarray | None = None) -> LinearPlant:
        """Return the model that fits the log best, with its constant terms, at x0 or the log's first state."""
        models, point = self.models, self.models.point
        x0 = point.x0 if x0 is None else x0
        return LinearPlant(models.A, models.B, models.C, x0=x0, W=point.drift[:, None], V=point.output_offset[:, None])


@dataclass(frozen=True, eq=False)
class Certificate:
    """Bounds that hold in the long run for every plant that fits the data. With no bound, `reason` says why."""

    delta: float | None = None  # on limsup ‖F(y)‖
    epsilon: float | None = None  # on every agent's regret
    agent_epsilon: Mapping[str, float] = field(default_factory=dict)
    reason: str | None = None

    def scaled(self, factor: float) -> "Certificate":
        """Return the certificate for spike weights `factor` times as large: δ is linear in them."""
        if self.delta is None or self.epsilon is None:
            return self
        agents = {name: epsilon * factor**2 for name, epsilon in self.agent_epsilon.items()}
        return Certificate(self.delta * factor, self.epsilon * factor**2, agents)


@dataclass(frozen=True, eq=False)
class Design:
    agents: tuple[AgentDesign, ...]
    certificate: Mapping[str, Certificate]  # for "lif" and for "coupled"
    choices: tuple[str, ...] = ()  # what was chosen where the scenario was silent
    warnings: tuple[str, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)  # the scenario's [design] and [units] tables
    tick: float | None = None  # the scenario's hardware.tick, which exports take by default

    @cached_property
    def game(self) -> Game:
        return Game({agent.name: agent.cost for agent in self.agents})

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
        doubts = ["The warnings about the logs cast doubt on the first two of these."]
        return [
            "Each plant is linear, its log holds its whole state, and no mode is too fast for the log's sampling.",
            noise,
            "Disturbances are constant, or have the stated frequencies.",
            "Spike timing is ideal: no time step, delay, lost spike, sensor noise or actuator limit.",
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
        parts = {key: [getattr(agent, key) for agent in self.agents] for key in ("K", "Pi", "Pi_hat", "zeta0")}
        return Feedback(R=self.game.matrix, offset=self.game.offset, **parts)

    def scaled(self, factors: Mapping[str, float]) -> "Design":
        """Return the design with these realizations' spike weights multiplied, and certificates to match."""
        factors = dict.fromkeys(REALIZATIONS, 1.0) | dict(factors)
        if not all(0 < factor < np.inf for factor in factors.values()):
            raise InputError(f"factors: must be positive (got {factors})")
        agents = (
            replace(a, spike_weight={kind: a.spike_weight[kind] * factors[kind] for kind in REALIZATIONS})
            for a in self.agents
        )
        certificate = {kind: self.certificate[kind].scaled(factors[kind]) for kind in REALIZATIONS}
        return replace(self, agents=tuple(agents), certificate=certificate)

    def save(self, path: PathLike) -> Path:
        """Write design.json, to be read by `load_design`."""
        from neuroctl.design_file import save_design

        return save_design(self, Path(path))
