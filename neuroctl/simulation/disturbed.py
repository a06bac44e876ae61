"""One agent at rest on its central model, under the log's noise and then under a load."""

from dataclasses import dataclass

import numpy as np

from neuroctl.synthesis.controller import AgentDesign, performance_of
from spiking_controller.law import LinearController

# Each of the two parts lasts this many settling times.
_SETTLING_TIMES = 4
_MOST_STEPS = 2000
# The load, in deviations of the first input in the log.
_LOAD = 0.5


@dataclass(frozen=True, eq=False)
class DisturbedRun:
    t: np.ndarray
    errors: np.ndarray  # (steps, outputs), as the sensors read them
    levels: np.ndarray  # (steps, inputs)
    spikes: np.ndarray  # in each step
    load: float  # on the first input

    @property
    def load_time(self) -> float:
        return float(self.t[len(self.t) // 2])

    @property
    def resting_spike_rate(self) -> float:
        """Spikes a second, before the load."""
        return float(self.spikes[: len(self.t) // 2].sum() / self.load_time)


def disturbed_run(agent: AgentDesign, goal: np.ndarray) -> DisturbedRun:
    """The agent must have a step. Its LIF units run, and its neighbours stay at rest."""
    models = agent.models
    step = agent.step
    settling = performance_of(agent).settling
    half = int(np.clip(_SETTLING_TIMES * settling / step, 50, _MOST_STEPS))
    units = agent.units("lif")
    keep, gain = units.coefficients(step)
    controller = LinearController([agent.law()], step)
    controller.reset(agent.steady_inputs(goal))
    resting_level = controller.level
    load = _LOAD * models.point.input_scale * np.eye(len(agent.K))[0]
    q = models.measured
    # A fit of high order describes its noise as it enters the state, and a simple one as it enters the sensor.
    into_state = np.zeros((q, q)) if models.innovation is None else models.innovation
    into_sensor = np.zeros(q) if models.sensor_noise is None else models.sensor_noise
    rng = np.random.default_rng(0)
    state = np.zeros(len(models.A))
    z = np.zeros(units.count)
    rows = []
    for k in range(2 * half):
        measured = state[:q] + into_sensor * rng.standard_normal(q)
        error = measured[: len(goal)]
        z = keep * z + gain * units.drive(controller.command(measured, agent.cost.S @ error))
        fired = units.fire(z)
        level = controller.deliver(units.directions @ np.bincount(fired, minlength=units.count))
        rows.append((error, level, len(fired)))
        acting = level - resting_level + (load if k >= half else 0.0)
        state = state + step * (models.A @ state + models.B @ acting)
        state[:q] += into_state @ rng.standard_normal(q)
    errors, levels, spikes = map(np.array, zip(*rows, strict=True))
    return DisturbedRun(step * np.arange(2 * half), errors, levels, spikes, float(load[0]))
