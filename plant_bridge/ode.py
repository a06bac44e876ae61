"""Nonlinear plants, given as a Python function."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from spiking_controller.arrays import checked

Dynamics = Callable[[float, np.ndarray, np.ndarray], ArrayLike]


class OdePlant:
    """dx/dt = f(t, x, u),   y = C x. C defaults to the identity.

    It is stepped by fourth-order Runge-Kutta, in steps of at most `max_step` seconds, so it does not suit
    stiff equations. An impulse follows the flow of f's input term, so f must be affine in u.

    Parameters
    ----------
    f : callable
        From the time in seconds, x and u to dx/dt.
    x0 : array (states,)
        The initial state.
    inputs : int
        The number of inputs.
    C : array (outputs, states), optional
        Left out, all states are outputs.
    max_step : float
        The longest Runge-Kutta step, in seconds.
    """

    def __init__(
        self, f: Dynamics, x0: ArrayLike, *, inputs: int, C: ArrayLike | None = None, max_step: float = 0.01
    ) -> None:
        self.f = f
        self.x0 = checked("x0", x0, None)
        if inputs < 1 or not float(max_step) > 0:
            raise ValueError(f"inputs and max_step: must be positive (got {inputs} and {max_step})")
        self.inputs = inputs
        self.max_step = float(max_step)
        n = len(self.x0)
        self.C = checked("C", np.eye(n) if C is None else C, None, n)
        probe = np.linspace(1.0, 2.0, inputs)
        rest, pushed, pulled = (checked("f(t, x, u)", f(0.0, self.x0, k * probe), n) for k in (0, 1, -2))
        if not np.allclose(pulled - rest, -2 * (pushed - rest), rtol=1e-6, atol=1e-9 * np.abs(rest).max()):
            raise ValueError(
                "f(t, x, u): must be affine in u, or a spike's impulse has no meaning; "
                "model a saturating actuator with pulse_height"
            )

    def start(self, dt: float, x0: np.ndarray | None = None) -> "_OdeStepper":
        """Return a stepper: this plant in motion.

        Parameters
        ----------
        dt : float
            The time step, in seconds.
        x0 : array (states,), optional
            Where it starts, in place of the plant's own initial state.
        """
        substeps = int(np.ceil(dt / self.max_step))
        return _OdeStepper(self, dt / substeps, substeps, np.array(self.x0 if x0 is None else x0))


@dataclass
class _OdeStepper:
    plant: OdePlant
    substep: float
    substeps: int
    x: np.ndarray
    t: float = 0.0

    @property
    def y(self) -> np.ndarray:
        return self.plant.C @ self.x

    def step(self, held: np.ndarray) -> None:
        for _ in range(self.substeps):
            self.x = _runge_kutta(lambda s, x: np.asarray(self.plant.f(self.t + s, x, held)), self.x, self.substep)
            self.t += self.substep

    def kick(self, impulse: np.ndarray) -> None:
        # The limit of a short, tall pulse: the drift vanishes, and x follows the input term for unit time.
        f = self.plant.f
        rest = np.zeros_like(impulse)
        self.x = _runge_kutta(lambda _, x: np.subtract(f(self.t, x, impulse), f(self.t, x, rest)), self.x, 1.0)


def _runge_kutta(slope: Callable[[float, np.ndarray], np.ndarray], x: np.ndarray, h: float) -> np.ndarray:
    k1 = slope(0.0, x)
    k2 = slope(h / 2, x + h / 2 * k1)
    k3 = slope(h / 2, x + h / 2 * k2)
    k4 = slope(h, x + h * k3)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
