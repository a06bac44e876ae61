"""One agent at rest on its central model, under the log's noise and then under a load."""

from dataclasses import dataclass, replace

import numpy as np

from brian_models.units import SoftwareUnits
from neuroctl.checking.guard import GuardDesign, response_time
from spiking_controller.controller import Controller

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


def disturbed_run(guard: GuardDesign, goal: np.ndarray) -> DisturbedRun:
    """The agent must have a step. Its LIF units run, and its neighbours stay at rest."""
    agent = guard.agent
    models = agent.models
    step = agent.step
    settling = response_time(agent)
    half = int(np.clip(_SETTLING_TIMES * settling / step, 50, _MOST_STEPS))
    units = agent.units("lif")
    cells = SoftwareUnits(units, step)
    alone = replace(agent.law(), R=np.zeros((len(goal), 0)), Q=-agent.cost.S @ goal, move_time=0.0)
    controller = Controller(
        [alone], step, encoder=units.encoder, directions=units.directions, guards=[guard.rule(step)]
    )
    controller.reset(agent.steady_inputs(goal))
    resting_level = controller.level
    load = _LOAD * models.point.input_scale * np.eye(len(agent.K))[0]
    q = models.measured
    # A fit of high order describes its noise as it enters the state, and a simple one as it enters the sensor.
    into_state = np.zeros((q, q)) if models.innovation is None else models.innovation
    into_sensor = np.zeros(q) if models.sensor_noise is None else models.sensor_noise
    rng = np.random.default_rng(0)
    state = np.zeros(len(models.A))
    resting = agent.steady_state(goal)[:q]
    rows = []
    for k in range(2 * half):
        measured = state[:q] + into_sensor * rng.standard_normal(q)
        error = measured[: len(goal)]
        controller.sense(resting + measured)
        fired = cells.step(controller.command(np.zeros(0)))
        level = controller.deliver(np.bincount(fired, minlength=units.count))
        rows.append((error, level, len(fired)))
        acting = level - resting_level + (load if k >= half else 0.0)
        state = state + step * (models.A @ state + models.B @ acting)
        state[:q] += into_state @ rng.standard_normal(q)
    errors, levels, spikes = map(np.array, zip(*rows, strict=True))
    return DisturbedRun(step * np.arange(2 * half), errors, levels, spikes, float(load[0]))
