"""One agent's controller, for the user's own loop. It imports neither cvxpy nor Brian2."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from neuroctl.base.errors import InputError, NeuroctlWarning, as_input_error, warn
from neuroctl.base.files import PathLike
from neuroctl.deploy.digital import DigitalController, default_tick
from neuroctl.designs.design import Design, load_design
from neuroctl.scenario.options import SimulationOptions
from plant_bridge.arrays import checked


class Tick(NamedTuple):
    spikes: np.ndarray  # the zero-based units that fired
    impulse: np.ndarray  # in input units times seconds; apply it at the end of the tick


class SteppingController:
    """Call `step` once every `dt` seconds. It gives the spikes of the `brian2` engine.

    `design` is a Design or a design.json. `agent` can be left out if there is one, and `dt` to have it
    chosen from the design. `z` and `zeta` are the controller's state.
    """

    def __init__(
        self, design: Design | PathLike, agent: str | None = None, *, units: str = "lif", dt: Any = None
    ) -> None:
        if not isinstance(design, Design):
            design = load_design(design)
            warn(design.warnings)
        self._agent = design.agent(agent)
        self.dt: float = SimulationOptions(dt=dt).dt or default_tick(design, units)
        self._digital = DigitalController.of(self._agent, units, self.dt)
        self._units, self.neighbors = self._digital.units, self._digital.neighbors
        self._R, self._cascade_bound = self._digital.R, self._units.cascade_bound()
        self._warned: set[str] = set()
        self.reset()

    def reset(self) -> None:
        """Return to the state before the first tick."""
        self.z = np.zeros(self._units.count)
        self.zeta = np.array(self._agent.zeta0)
        self._ticks_behind = 0

    def step(
        self, x: ArrayLike, neighbors: Mapping[str, ArrayLike] | Sequence[ArrayLike] = (), *, y: ArrayLike | None = None
    ) -> Tick:
        """Take the samples from the start of a tick, and return what fires at its end.

        `neighbors` holds their outputs, by name or in the order of `self.neighbors`. Give `y`, the agent's
        own outputs, if they are measured apart from the states. Bad samples raise, and change nothing.
        """
        agent, units, digital = self._agent, self._units, self._digital
        with as_input_error():
            state = checked("x", x, len(agent.state_names))
            outputs = self._estimated_outputs(state) if y is None else checked("y", y, len(agent.output_names))
            error = agent.cost.S @ outputs + self._R @ self._heard(neighbors) + agent.cost.Q_ii
        self.z = digital.keep * self.z + digital.gain * units.drive(agent.K @ np.concatenate([state, self.zeta]))
        self.zeta = digital.zeta_step @ self.zeta + digital.error_step @ error

        excess = self.z - units.thresholds
        spikes = np.flatnonzero(excess >= 0)
        if units.kind == "coupled" and len(spikes):
            spikes = np.array([excess.argmax()])
        self.z -= units.resets[:, spikes].sum(axis=1)
        self._ticks_behind = self._ticks_behind + 1 if (self.z >= units.thresholds).any() else 0
        if self._ticks_behind >= self._cascade_bound:
            self._warn_once(f"a backlog of spikes is building up: dt = {self.dt:g} s is too coarse for this command")
        return Tick(spikes, units.directions[:, spikes].sum(axis=1))

    def _estimated_outputs(self, state: np.ndarray) -> np.ndarray:
        if not self._digital.outputs_are_states:
            self._warn_once("the outputs are estimated from x, which the certificate does not cover; pass y")
        return self._agent.models.C @ state + self._agent.models.point.output_offset

    def _heard(self, neighbors: Mapping[str, ArrayLike] | Sequence[ArrayLike]) -> np.ndarray:
        if isinstance(neighbors, Mapping):
            if missing := [name for name in self.neighbors if name not in neighbors]:
                raise InputError(f"neighbors: lacks the outputs of {missing[0]!r} (got those of {list(neighbors)})")
            neighbors = [neighbors[name] for name in self.neighbors]
        if len(neighbors) != len(self.neighbors):
            raise InputError(
                f"neighbors: must hold the outputs of {list(self.neighbors)} (got {len(neighbors)} of them)"
            )
        blocks = self._agent.cost.R_ij
        outputs = [
            checked(f"neighbor {name!r}", value, blocks[name].shape[1])
            for name, value in zip(blocks, neighbors, strict=True)
        ]
        return np.concatenate([np.zeros(0), *outputs])

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, NeuroctlWarning, stacklevel=3)
