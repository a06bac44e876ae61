"""A spacecraft in the Basilisk simulator, seen from an uncontrolled chief on a nearby orbit."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from plant_bridge.linear import HILL_INPUTS, HILL_STATES
from spiking_controller.arrays import checked

_EARTH_MU = 3.986004415e14  # m³/s²
_EARTH_RADIUS = 6378136.3  # m
_EARTH_J2 = 1.08263e-3


class BasiliskPlant:
    """Two spacecraft under Earth's gravity, with J2 unless `j2` is false, integrated by Basilisk.

    States, inputs and outputs are those of `clohessy_wiltshire`: the deputy's in-plane position and
    velocity in the chief's rotating frame, force along that frame's axes, and position. The chief starts
    at its ascending node with the circular speed of `mean_motion`. `inclination` is in degrees.
    Motion across the plane is simulated, and is neither measured nor controlled.

    Parameters
    ----------
    mass, mean_motion : float
        The deputy's mass in kg, and the chief's angular rate in rad/s.
    x0 : array (4,), optional
        Radial and along-track position in m, and then velocity in m/s. Left out: zero.
    inclination : float
        Of the chief's orbit, in degrees.
    j2 : bool
        Whether Earth is oblate.
    """

    inputs = 2
    state_names = HILL_STATES
    input_names = HILL_INPUTS

    def __init__(
        self,
        mass: float,
        mean_motion: float,
        *,
        x0: ArrayLike | None = None,
        inclination: float = 45.0,
        j2: bool = True,
    ) -> None:
        self.mass = mass
        self.mean_motion = float(mean_motion)
        self.inclination = inclination
        self.j2 = j2
        if not (mass > 0 and 0 < self.mean_motion < np.sqrt(_EARTH_MU / _EARTH_RADIUS**3)):
            raise ValueError(
                f"mass and mean_motion: must be positive, with the orbit above ground (got {mass}, {mean_motion})"
            )
        self.x0 = checked("x0", np.zeros(4) if x0 is None else x0, 4)

    def start(self, dt: float, x0: np.ndarray | None = None) -> "_BasiliskStepper":
        """Return a stepper: this plant in motion.

        Parameters
        ----------
        dt : float
            The time step, in seconds.
        x0 : array (states,), optional
            Where it starts, in place of the plant's own initial state.
        """
        return _BasiliskStepper(self, dt, self.x0 if x0 is None else x0)


def _hill_frame(position: np.ndarray, velocity: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the radial and along-track axes as rows, and the rate at which they turn."""
    radius = np.sqrt(position @ position)
    radial = position / radius
    across = velocity - (velocity @ radial) * radial
    speed = np.sqrt(across @ across)
    return np.array([radial, across / speed]), speed / radius


def _frame_velocity(offset: np.ndarray, rate: float) -> np.ndarray:
    return rate * np.array([-offset[1], offset[0]])


class _BasiliskStepper:
    def __init__(self, plant: BasiliskPlant, dt: float, x0: np.ndarray) -> None:
        # Basilisk's gravity factory and its helpers fetch data when imported, so neither is used.
        try:
            from Basilisk.simulation import extForceTorque, spacecraft
            from Basilisk.utilities import SimulationBaseClass
        except ImportError:
            raise ImportError("Basilisk is not installed; install neuroctl with its `basilisk` extra") from None
        self._nanos = max(1, round(dt * 1e9))  # Basilisk counts time in whole nanoseconds
        self._mass = plant.mass
        self._steps = 0
        self._simulation = SimulationBaseClass.SimBaseClass()
        self._simulation.CreateNewProcess("orbit").addTask(self._simulation.CreateNewTask("step", self._nanos))

        radius = (_EARTH_MU / plant.mean_motion**2) ** (1 / 3)
        tilt = np.radians(plant.inclination)
        position = np.array([radius, 0.0, 0.0])
        velocity = radius * plant.mean_motion * np.array([0.0, np.cos(tilt), np.sin(tilt)])
        axes, rate = _hill_frame(position, velocity)
        deputy = (position + x0[:2] @ axes, velocity + (x0[2:] + _frame_velocity(x0[:2], rate)) @ axes)

        # Basilisk holds bare pointers, so the Python objects have to stay alive.
        self._earth = _earth(plant.j2)
        self._thruster = extForceTorque.ExtForceTorque()
        self._craft = [spacecraft.Spacecraft(), spacecraft.Spacecraft()]
        self._craft[1].addDynamicEffector(self._thruster)
        self._simulation.AddModelToTask("step", self._thruster)
        for craft, (r, v) in zip(self._craft, [(position, velocity), deputy], strict=True):
            craft.hub.mHub = plant.mass
            craft.hub.r_CN_NInit = r.tolist()
            craft.hub.v_CN_NInit = v.tolist()
            craft.gravField.gravBodies = spacecraft.GravBodyVector([self._earth])
            self._simulation.AddModelToTask("step", craft)
        self._simulation.InitializeSimulation()
        self._simulation.TotalSim.StepUntilStop(0, -1)
        self._states = [
            craft.dynManager.getStateObject(name)
            for craft in self._craft
            for name in (craft.hub.nameOfHubPosition, craft.hub.nameOfHubVelocity)
        ]
        self._observe()

    @property
    def y(self) -> np.ndarray:
        return self.x[:2]

    def _observe(self) -> None:
        chief_r, chief_v, deputy_r, self._deputy_v = np.array([s.getState() for s in self._states])[:, :, 0]
        self._axes, rate = _hill_frame(chief_r, chief_v)
        offset = self._axes @ (deputy_r - chief_r)
        self.x = np.concatenate([offset, self._axes @ (self._deputy_v - chief_v) - _frame_velocity(offset, rate)])

    def step(self, held: np.ndarray) -> None:
        self._thruster.extForce_N = (held @ self._axes).tolist()
        self._steps += 1
        self._simulation.TotalSim.StepUntilStop(self._steps * self._nanos, -1)
        self._observe()

    def kick(self, impulse: np.ndarray) -> None:
        self._states[3].setState((self._deputy_v + impulse @ self._axes / self._mass)[:, None].tolist())
        self._observe()


def _earth(j2: bool) -> Any:
    from Basilisk.simulation import gravityEffector

    earth = gravityEffector.GravBodyData()
    earth.planetName = "earth"
    earth.isCentralBody = True
    earth.mu = _EARTH_MU
    earth.radEquator = _EARTH_RADIUS
    if j2:
        field = gravityEffector.SphericalHarmonicsGravityModel()
        field.muBody = _EARTH_MU
        field.radEquator = _EARTH_RADIUS
        field.maxDeg = 2
        field.cBar = [[1.0], [0.0, 0.0], [-_EARTH_J2 / 5**0.5, 0.0, 0.0]]
        field.sBar = [[0.0], [0.0, 0.0], [0.0, 0.0, 0.0]]
        earth.gravityModel = field
    return earth
