"""One agent's controller, with the models that it was made for."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from brian_models import Units, coupled_units, lif_units
from neuroctl.base.tables import choice
from neuroctl.models.consistent_set import ConsistentSet
from neuroctl.scenario.game import Cost
from neuroctl.scenario.options import Realization
from plant_bridge import LinearPlant
from plant_bridge.arrays import zero_order_hold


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
