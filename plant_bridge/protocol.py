"""What the bridge asks of a plant."""

from typing import Protocol, runtime_checkable

import numpy as np


class Stepper(Protocol):
    """A plant in motion, with a fixed time step."""

    @property
    def x(self) -> np.ndarray:
        """The state, (n,)."""

    @property
    def y(self) -> np.ndarray:
        """The outputs, (p,); followed by the sensors, for a design that has any."""

    def step(self, held: np.ndarray) -> None:
        """Advance one time step.

        Parameters
        ----------
        held : array (inputs,)
            The input over the step.
        """

    def kick(self, impulse: np.ndarray) -> None:
        """Apply an impulse in zero time.

        Parameters
        ----------
        impulse : array (inputs,)
            In input units times seconds.
        """


@runtime_checkable
class Plant(Protocol):
    """A description of a plant. It never changes: each simulation starts a stepper of its own."""

    @property
    def x0(self) -> np.ndarray:
        """The initial state, (n,)."""

    @property
    def inputs(self) -> int:
        """The number of inputs, m."""

    def start(self, dt: float, x0: np.ndarray | None = None) -> Stepper:
        """Return a stepper: this plant in motion.

        Parameters
        ----------
        dt : float
            The time step, in seconds.
        x0 : array (states,), optional
            Where it starts, in place of the plant's own initial state.
        """


def plant_sizes(plant: Plant) -> tuple[int, int, int]:
    """Return (states, inputs, outputs). Only a stepper shows the outputs; any time step will do."""
    return len(plant.x0), plant.inputs, len(plant.start(1e-6).y)


def initial_inputs(plant: Plant) -> np.ndarray:
    """Return the inputs that were applied before the start: a plant's `u0` if it has one, or else zero."""
    return np.array(getattr(plant, "u0", np.zeros(plant.inputs)), dtype=float)
