"""Linear plants, stepped exactly: with their exosystems, or known at their samples alone."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spiking_controller.arrays import checked, square, zero_order_hold

HILL_STATES = ("radial (m)", "along-track (m)", "radial (m/s)", "along-track (m/s)")
HILL_INPUTS = ("radial (N)", "along-track (N)")


class Stepped(NamedTuple):
    """s ← transition · s + held · u and y = C s. The state s begins with the plant's x."""

    transition: np.ndarray
    held: np.ndarray
    C: np.ndarray
    initial: np.ndarray


@dataclass(frozen=True, eq=False)
class SampledPlant:
    """Once a `period`, x ← A x + B u + drift, with u the input's mean over it; y = C x. It rests at (x0, u0)."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    drift: np.ndarray
    period: float
    x0: np.ndarray
    u0: np.ndarray

    @property
    def inputs(self) -> int:
        return int(self.B.shape[1])

    def stepped(self, dt: float) -> Stepped:
        n, m = self.B.shape
        count = max(1, round(dt / self.period))
        one = np.block([[self.A, self.drift[:, None], self.B], [np.zeros((1 + m, n)), np.eye(1 + m)]])
        transition, held = np.hsplit(np.linalg.matrix_power(one, count)[: n + 1], [n + 1])
        return Stepped(transition, held, np.c_[self.C, np.zeros(len(self.C))], np.r_[self.x0, 1.0])

    def start(self, dt: float, x0: np.ndarray | None = None) -> "_SampledStepper":
        share = round(dt / self.period) if abs(dt / self.period - 1) < 0.01 else dt / self.period
        return _SampledStepper(self, share, np.array(self.x0 if x0 is None else x0), np.zeros(self.inputs))


@dataclass
class _SampledStepper:
    plant: SampledPlant
    share: float  # of a period, in one step
    x: np.ndarray
    mean: np.ndarray
    elapsed: float = 0.0

    @property
    def y(self) -> np.ndarray:
        return self.plant.C.dot(self.x)

    def step(self, held: np.ndarray) -> None:
        left = self.share
        if left == 1 and not self.elapsed and not np.count_nonzero(self.mean):
            self.x = self.plant.A.dot(self.x) + self.plant.B.dot(held) + self.plant.drift
            return
        while self.elapsed + left > 1 - 1e-9:
            inputs = self.mean + (1 - self.elapsed) * held
            self.x = self.plant.A @ self.x + self.plant.B @ inputs + self.plant.drift
            left = left - (1 - self.elapsed)
            self.elapsed = 0.0
            self.mean = 0 * inputs
        self.elapsed = self.elapsed + left
        self.mean = self.mean + left * held

    def kick(self, impulse: np.ndarray) -> None:
        self.mean = self.mean + impulse / self.plant.period


class LinearPlant:
    """dx/dt = A x + B u + W ω,   dω/dt = E ω,   y = C x + V ω.

    Parameters
    ----------
    A, B : arrays (states, states) and (states, inputs)
        The dynamics.
    C : array (outputs, states), optional
        Left out, all states are outputs.
    x0 : array (states,), optional
        The initial state. Left out: zero.
    W, E, V : arrays, optional
        How a disturbance ω enters, moves and shows in y. Left out: zero. So W alone, with one column, is a constant
        load.
    omega0 : array, optional
        ω at the start. Left out: ones.
    delay : float or array
        The dead time in seconds: one number, one for each input, or one for each entry of B.
    u0 : array (inputs,), optional
        The input before the start. Left out: zero.
    """

    # Labels for logs and figures, if the plant has any.
    state_names: tuple[str, ...] | None = None
    input_names: tuple[str, ...] | None = None

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike | None = None,
        *,
        x0: ArrayLike | None = None,
        W: ArrayLike | None = None,
        E: ArrayLike | None = None,
        V: ArrayLike | None = None,
        omega0: ArrayLike | None = None,
        delay: ArrayLike = 0.0,
        u0: ArrayLike | None = None,
    ) -> None:
        self.A = square("A", A)
        n = len(self.A)
        self.B = checked("B", B, n, None)
        self.C = checked("C", np.eye(n) if C is None else C, None, n)
        if not (self.B.size and self.C.size):
            raise ValueError("B and C: the plant must have at least one state, one input and one output")
        self.x0 = checked("x0", np.zeros(n) if x0 is None else x0, n)
        self.W = checked("W", np.zeros((n, 0)) if W is None else W, n, None)
        q = self.W.shape[1]
        if W is None and not (E is None and V is None and omega0 is None):
            raise ValueError("W: must be given with E, V or omega0, to say how the disturbance enters")
        self.E = checked("E", np.zeros((q, q)) if E is None else E, q, q)
        self.V = checked("V", np.zeros((len(self.C), q)) if V is None else V, len(self.C), q)
        self.omega0 = checked("omega0", np.ones(q) if omega0 is None else omega0, q)
        self.u0 = checked("u0", np.zeros(self.inputs) if u0 is None else u0, self.inputs)
        delays = checked("delay", delay, None, None)
        if delays.shape not in ((1, 1), (1, self.inputs), self.B.shape) or (delays < 0).any():
            raise ValueError("delay: must be zero or positive: one number, one for each input, or a matrix like B")
        self.delay = np.broadcast_to(delays, self.B.shape)

    @classmethod
    def from_control(cls, system: Any, **keywords: Any) -> "LinearPlant":
        """Return the plant of a continuous-time python-control or SciPy state-space system with D = 0.

        Parameters
        ----------
        system : state-space system
            The dynamics. Other keywords go to LinearPlant.
        """
        if not hasattr(system, "A"):
            raise ValueError("system: must be in state-space form; convert it with control.ss(system)")
        if getattr(system, "dt", None):
            raise ValueError(f"system: must be in continuous time (got dt = {system.dt})")
        if np.any(system.D):
            raise ValueError("system: D must be zero, since a spike would pass straight to the output")
        return cls(system.A, system.B, system.C, **keywords)

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return int(self.B.shape[1])

    def with_exosystem(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return (A, B, C, initial state) of the same plant in the state [x; ω]."""
        n, q = self.W.shape
        A = np.zeros((n + q, n + q))
        A[:n, :n] = self.A
        A[:n, n:] = self.W
        A[n:, n:] = self.E
        B = np.vstack([self.B, np.zeros((q, self.inputs))])
        return A, B, np.hstack([self.C, self.V]), np.concatenate([self.x0, self.omega0])

    def stepped(self, dt: float) -> Stepped:
        """Return the exact step for a held input. The state ends with the inputs that are on their way.

        Parameters
        ----------
        dt : float
            The time step, in seconds.
        """
        _, _, C, state = self.with_exosystem()
        transition, gains = self._by_age(dt)
        n = len(state)
        waiting = max(gains) * self.inputs
        older = np.zeros((n, 1 + max(gains), self.inputs))
        for age, gain in gains.items():
            older[:, age] = gain
        queue = np.c_[np.zeros((waiting, n)), np.eye(waiting, k=-self.inputs)]
        return Stepped(
            np.vstack([np.c_[transition, older[:, 1:].reshape(n, -1)], queue]),
            np.vstack([older[:, 0], np.eye(waiting, self.inputs)]),
            np.c_[C, np.zeros((len(C), waiting))],
            np.r_[state, np.tile(self.u0, max(gains))],
        )

    def _paths(self) -> list[tuple[float, np.ndarray]]:
        """Return each dead time, with the part of B that has it."""
        B = self.with_exosystem()[1]
        return [(float(d), B * (np.eye(len(B), len(self.B)) @ (self.delay == d))) for d in np.unique(self.delay)]

    def _by_age(self, dt: float) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """Return the transition, and the effect of the input that was held so many steps ago."""
        A = self.with_exosystem()[0]
        gains = dict[int, np.ndarray]()
        for delay, B in self._paths():
            age = int(delay / dt + 1e-9)
            transition, whole = zero_order_hold(A, B, dt)
            late = whole
            if (rest := delay - age * dt) > 1e-9 * dt:
                late = zero_order_hold(A, B, dt - rest)[1]
                gains[age + 1] = gains.get(age + 1, 0.0) + whole - late
            gains[age] = gains.get(age, 0.0) + late
        return transition, gains

    def start(self, dt: float, x0: np.ndarray | None = None) -> "_LinearStepper":
        """Return a stepper: this plant in motion.

        Parameters
        ----------
        dt : float
            The time step, in seconds.
        x0 : array (states,), optional
            Where it starts, in place of the plant's own initial state.
        """
        _, _, C, state = self.with_exosystem()
        if x0 is not None:
            state[: len(self.x0)] = x0
        paths = [(round(delay / dt), B) for delay, B in self._paths()]
        return _LinearStepper(*self._by_age(dt), paths, C, state, len(self.x0), self.u0)


@dataclass
class _LinearStepper:
    transition: np.ndarray
    gains: dict[int, np.ndarray]  # by the input's age in steps
    paths: list[tuple[int, np.ndarray]]  # an impulse takes whole steps
    C: np.ndarray
    state: np.ndarray
    n: int
    before: np.ndarray
    count: int = 0
    inputs: dict[int, np.ndarray] = field(default_factory=dict)  # by step, while they still act
    jumps: dict[int, np.ndarray] = field(default_factory=dict)  # by the step at which they land

    @property
    def x(self) -> np.ndarray:
        return self.state[: self.n]

    @property
    def y(self) -> np.ndarray:
        return self.C @ self.state

    def step(self, held: np.ndarray) -> None:
        self.inputs[self.count] = np.array(held)
        self.state = self.transition @ self.state
        for age, gain in self.gains.items():
            self.state += gain @ self.inputs.get(self.count - age, self.before)
        self.inputs.pop(self.count - max(self.gains), None)
        self.count += 1
        if self.count in self.jumps:
            self.state += self.jumps.pop(self.count)

    def kick(self, impulse: np.ndarray) -> None:
        for steps, B in self.paths:
            self.jumps[self.count + steps] = self.jumps.get(self.count + steps, 0.0) + B @ impulse
        self.state = self.state + self.jumps.pop(self.count, 0.0)


def clohessy_wiltshire(
    mass: float, mean_motion: float, *, x0: ArrayLike | None = None, disturbance: ArrayLike = (0.0, 0.0)
) -> LinearPlant:
    """Return in-plane motion about a circular orbit. The input is force in N, and the output position in m.

    Parameters
    ----------
    mass, mean_motion : float
        In kg and rad/s.
    x0 : array (4,), optional
        Radial and along-track position in m, and then velocity in m/s. Left out: zero.
    disturbance : array (2,)
        The initial value, in m/s², of an acceleration that rotates at the mean motion.
    """
    n = float(mean_motion)
    if not (mass > 0 and n > 0):
        raise ValueError(f"mass and mean_motion: must be positive (got {mass} and {mean_motion})")
    A = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [3 * n**2, 0, 0, 2 * n], [0, 0, -2 * n, 0]])
    acceleration = np.eye(4)[:, 2:]
    omega0 = checked("disturbance", disturbance, 2)
    plant = LinearPlant(A, acceleration / mass, np.eye(2, 4), x0=x0, W=acceleration, E=[[0, n], [-n, 0]], omega0=omega0)
    plant.state_names = HILL_STATES
    plant.input_names = HILL_INPUTS
    return plant
