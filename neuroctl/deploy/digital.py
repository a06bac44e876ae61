"""One agent's controller for a fixed tick, as plain arrays. The stepping controller and the exports share it."""

from dataclasses import dataclass

import numpy as np

from brian_models import Units
from brian_models.chip import step_coefficients
from neuroctl.base.tables import choice
from neuroctl.designs.design import Design
from neuroctl.designs.forecast import Forecast, forecast
from neuroctl.scenario.options import Realization
from neuroctl.synthesis.controller import AgentDesign
from plant_bridge.arrays import zero_order_hold


@dataclass(frozen=True, eq=False)
class DigitalController:
    """One tick, from the samples x, y and the neighbours' outputs y_N:

    z ← keep · z + gain · drive(K [x; ζ])         then fire, and subtract the resets
    ζ ← zeta_step ζ + error_step e,               e = S y + R y_N + offset
    """

    agent: AgentDesign
    units: Units
    dt: float
    keep: np.ndarray
    gain: np.ndarray
    zeta_step: np.ndarray
    error_step: np.ndarray

    @classmethod
    def of(cls, agent: AgentDesign, realization: str, dt: float) -> "DigitalController":
        units = agent.units(realization)
        return cls(agent, units, dt, *step_coefficients(units.leak, dt), *zero_order_hold(agent.Pi, agent.Pi_hat, dt))

    @property
    def neighbors(self) -> tuple[str, ...]:
        return tuple(self.agent.cost.R_ij)

    @property
    def R(self) -> np.ndarray:
        return np.hstack([np.zeros((len(self.agent.cost.S), 0)), *self.agent.cost.R_ij.values()])

    @property
    def outputs_are_states(self) -> bool:
        return not self.agent.models.outputs.left.size


def own_forecast(design: Design) -> Forecast:
    """Return the forecast from the design alone: its central models, from the scenario's start."""
    return forecast(design, [agent.central_plant(agent.start) for agent in design.agents])


def default_tick(design: Design, realization: str) -> float:
    return design.tick or own_forecast(design).dt(design, choice("units", realization, Realization))
