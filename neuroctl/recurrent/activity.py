"""How much each signal of a controller moves: one agent by itself, on its central model, through a move and at rest."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from neuroctl.checking.guard import response_time
from neuroctl.synthesis.controller import AgentDesign
from spiking_controller.controller import Controller

# A soft move is three lags in a row, each with this share of the move time.
MOVE_LAGS = 3
_MOVE_LAG = 1 / 6
# A move of fewer steps than this is made at once, as the lags would only delay it.
_SHORTEST_MOVE = 4
_TICKS = 600
_MOST_TICKS = 20_000


class Activity(NamedTuple):
    """Rows are ticks. The signals are those of a `Plan`."""

    tick: float
    signals: np.ndarray
    commands: np.ndarray

    @property
    def rates(self) -> np.ndarray:
        return np.abs(np.diff(self.signals, axis=0)) / self.tick


def lag_share(agent: AgentDesign, tick: float) -> float:
    """Return the share of its distance that a lag of a soft move covers in a tick, or zero if moves are steps."""
    if not agent.move_time or agent.move_time < _SHORTEST_MOVE * agent.step:
        return 0.0
    return min(float(-np.expm1(-tick / (_MOVE_LAG * agent.move_time))), 0.5)


def activity(agent: AgentDesign, move: np.ndarray, spike_weight: np.ndarray) -> Activity:
    """`move` is the pseudo-gradient at the start. The readings have the log's noise."""
    law = agent.law()
    move_time = agent.move_time or 0.0
    duration = 2 * move_time + 4 * response_time(agent)
    tick = agent.step or _stable_tick(agent, duration / _TICKS)
    plant = agent.central_plant(agent.start, agent.start_inputs).start(tick)
    first_outputs = plant.y[: law.outputs]
    # The move comes in as a neighbour's pull would, since it has the network's shape and not the path's.
    pulled = replace(law, R=np.eye(law.outputs), Q=-law.S @ first_outputs, move_time=0.0)
    controller = Controller([pulled], tick, directions=np.diag(spike_weight))
    controller.reset(np.zeros(len(law.K)) if agent.start_inputs is None else agent.start_inputs)
    first_level = controller.level.copy()
    keep, gain = (values[0] for values in agent.units("lif").coefficients(tick))
    lag = lag_share(agent, tick)
    arrived = np.zeros(MOVE_LAGS) if lag else np.ones(MOVE_LAGS)
    owed = np.zeros(len(law.K))
    ticks = int(np.clip(duration / tick, 100, _MOST_TICKS))
    noise = agent.models.reading_noise * np.random.default_rng(0).standard_normal((ticks, law.measured))
    signals = []
    commands = []
    for errors in noise:
        measured = (plant.y if agent.step else plant.x) + errors
        controller.sense(np.r_[measured, plant.y][: law.signals])
        # A network's filters leave out the last level, which reaches them a tick late.
        filters = controller.chi - law.feeds[1] @ (controller.level - first_level)
        signals.append(np.r_[measured, filters, controller.zeta])
        command = controller.command(arrived[-1] * move)
        commands.append(command + law.bias)
        owed = keep * owed + gain * command
        spikes = np.trunc(owed / spike_weight)
        owed -= spikes * spike_weight
        plant.step(controller.deliver(spikes))
        arrived += lag * (np.r_[1.0, arrived[:-1]] - arrived)
    return Activity(tick, np.array(signals), np.array(commands))


def _stable_tick(agent: AgentDesign, longest: float) -> float:
    tick = longest
    for _ in range(20):
        if np.abs(np.linalg.eigvals(agent.closed_loop(3 * tick))).max() < np.exp(-1.5 * tick * agent.decay_rate):
            break
        tick /= 2
    return tick
