"""One agent's controller, with the models that it was made for."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from brian_models import Units, coupled_units, lif_units
from neuroctl.base.systems import sampled
from neuroctl.base.tables import choice
from neuroctl.base.wording import listing, shortened
from neuroctl.models.consistent_set import ConsistentSet
from neuroctl.scenario.game import Cost
from neuroctl.scenario.options import Realization
from neuroctl.synthesis.loop import Loop, Margins, controller_of
from plant_bridge import LinearPlant
from plant_bridge.sampled import SampledPlant
from spiking_controller.arrays import balance
from spiking_controller.law import ControlLaw

if TYPE_CHECKING:
    from scipy.signal import StateSpace


@dataclass(frozen=True, eq=False, repr=False)
class AgentDesign:
    """dζ/dt = Pi ζ + Pi_hat e from ζ = zeta0, and the command v = K [x; ζ], in the log's own units.

    x is the plant's state. In a design from inputs and outputs, it is the measured signals and then the states of
    `models.filters`, and the controller acts once in each `step`. With a `move_time`, x counts from its first
    value, and v from the inputs that were then applied.
    """

    name: str
    K: np.ndarray
    Pi: np.ndarray
    Pi_hat: np.ndarray
    zeta0: np.ndarray
    start: np.ndarray
    decay_rate: float
    P: np.ndarray
    loop_gain: float | None
    cost: Cost
    models: ConsistentSet
    leak: float
    spike_weight: Mapping[str, np.ndarray]
    directions: np.ndarray | None
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    bias: np.ndarray | None = None
    start_inputs: np.ndarray | None = None
    log_digest: str | None = None
    input_limits: np.ndarray | None = None
    move_time: float | None = None

    def __repr__(self) -> str:
        timing = f"a step of {self.step:g} s" if self.step else "continuous time"
        lines = [
            f"AgentDesign {self.name!r}",
            f"inputs: {listing(self.input_names)}",
            f"outputs: {listing(self.output_names)}",
            f"{timing}, decay rate {self.decay_rate:g} 1/s, and K of shape {self.K.shape}",
        ]
        return "<" + "\n  ".join(shortened(line, 200) for line in lines) + ">"

    @property
    def step(self) -> float:
        """Seconds from one sample to the next, or zero for a design in continuous time."""
        return self.models.step

    @cached_property
    def margins(self) -> Margins:
        """The gain, phase and delay margins of the agent's own loop, on the central model."""
        return Loop(self.models, self.cost, self.K).margins()

    def units(self, realization: str) -> Units:
        if choice("units", realization, Realization) == "lif":
            units = lif_units(self.spike_weight["lif"], leak=self.leak)
        else:
            units = coupled_units(self.spike_weight["coupled"], leak=self.leak, directions=self.directions)
        return replace(units, period=self.step)

    def law(self) -> ControlLaw:
        """Return the linear part, as the engines and the exports run it."""
        filters = dict(zip("FG", self.models.filters.matrices(), strict=True)) if self.models.filters else {}
        bias = np.zeros(len(self.K)) if self.bias is None else self.bias
        return ControlLaw(
            K=self.K,
            Pi=self.Pi,
            Pi_hat=self.Pi_hat,
            zeta0=self.zeta0,
            bias=bias if self.input_limits is None else np.clip(bias, *self.input_limits.T),
            period=self.step,
            from_rest=self.move_time is not None,
            limits=self.input_limits,
            leak=self.leak,
            **filters,
        )

    def linear_controller(self) -> "StateSpace":
        """Return the controller from the measured signals to the inputs, signs included.

        It has no spikes, limits, target or neighbours, and is discrete if the design has a step.
        """
        from scipy.signal import StateSpace

        own, q, h = controller_of(self.models, self.cost, self.K), self.models.measured, self.step
        if not h:
            return StateSpace(own.A, own.B[:, :q], own.C, own.D[:, :q])
        return StateSpace(np.eye(len(own.A)) + h * own.A, h * own.B[:, :q], own.C, own.D[:, :q], dt=h)

    def closed_loop(self, dt: float | None = None) -> np.ndarray:
        """Return the central model's own closed loop in [x; ζ]: δ of it, or its step with a hold of `dt`."""
        models = self.models
        pairs = [(models.A, models.B), models.internal_model(len(self.cost.S))]
        (A, B), (Pi, Pi_hat) = (sampled(*pair, dt or self.step, self.step) for pair in pairs)
        plant_rows = np.c_[A, np.zeros((len(A), len(Pi)))] + B @ self.K
        loop = np.vstack([plant_rows, np.c_[Pi_hat @ self.cost.S @ models.C, Pi]])
        return loop if dt is None else np.eye(len(loop)) + dt * loop

    def central_plant(self, x0: np.ndarray | None = None, u0: np.ndarray | None = None) -> LinearPlant | SampledPlant:
        """Return the model that fits the log best, with its constant terms, at x0 or where the log starts.

        `u0` is the input before the start. A model with a step rests at x0 under it.
        """
        models, point, h = self.models, self.models.point, self.step
        x0, u0 = point.x0 if x0 is None else x0, point.inputs if u0 is None else u0
        if not h:
            constants = {"W": point.drift[:, None], "V": point.output_offset[:, None]}
            return LinearPlant(models.A, models.B, models.C, x0=x0, u0=u0, **constants)
        assert u0 is not None
        drift = -h * (models.A @ x0 + models.B @ u0)
        return SampledPlant(np.eye(len(x0)) + h * models.A, h * models.B, models.plant().C, drift, h, x0, u0)

    def steady_inputs(self, outputs: np.ndarray) -> np.ndarray:
        """Return the inputs under which this controller holds the central model's outputs at these values."""
        models, point, (n, m) = self.models, self.models.point, self.models.B.shape
        law = self.law()
        u0 = np.zeros(m) if self.start_inputs is None else self.start_inputs
        trim = (u0 - self.K[:, :n] @ self.start) * law.from_rest
        Pi_hat = models.internal_model(len(outputs))[1]
        forcing = np.r_[point.drift + models.B @ trim, Pi_hat @ self.cost.S @ (point.output_offset - outputs)]
        loop, scale = balance(self.closed_loop())
        return trim - self.K @ (scale * np.linalg.solve(loop, forcing / scale))
