"""How far the inputs must swing to cancel the periodic loads that acted during a log."""

from collections.abc import Sequence

import numpy as np

from neuroctl.base.systems import operator_at
from neuroctl.logs.log import Log
from neuroctl.models.filtered.grid import Segment, log_step, on_grid
from neuroctl.models.predictor import Predictor
from neuroctl.synthesis.controller import AgentDesign
from spiking_controller.arrays import zero_order_hold

# A shorter part of a period cannot be told from a constant load.
_LEAST_PERIODS = 0.5
# The amplitude is an estimate, so it is taken this much larger.
_MARGIN = 1.1


def input_swing(agent: AgentDesign, logs: Sequence[Log]) -> np.ndarray | None:
    """Return each input's amplitude at rest, or None if the logs are too short to show it."""
    frequencies = agent.models.exosystem.frequencies
    if not frequencies:
        return np.zeros(len(agent.K))
    step = log_step(logs)
    segments = on_grid(logs, step, max(1, round(agent.step / step)))
    long_enough = [part for part in segments if np.ptp(part.t) * min(frequencies) > 2 * np.pi * _LEAST_PERIODS]
    if not long_enough:
        return None
    predictor = Predictor.of(agent.models, step)
    swings = [_swing_in(agent, predictor, part, frequencies) for part in long_enough]
    return _MARGIN * (np.max(swings, axis=0) + _swing_from_outputs(agent, logs[0], frequencies))


def _swing_in(agent: AgentDesign, predictor: Predictor, segment: Segment, frequencies: list[float]) -> np.ndarray:
    step = predictor.plant.step
    q = agent.models.measured
    settled = segment.known[1:] & (np.arange(len(segment.t) - 1) >= len(segment.t) // 10)
    phasors = _phasors(segment.t[:-1][settled], predictor.misses(segment)[settled], frequencies)
    over_a_step = step * np.eye(q) if agent.step else zero_order_hold(agent.models.A, np.eye(q), step)[1]
    entry = np.eye(len(agent.P), q) @ np.linalg.pinv(over_a_step)
    return _cancelling_inputs(agent, phasors @ entry.T, frequencies)


def _swing_from_outputs(agent: AgentDesign, log: Log, frequencies: list[float]) -> np.ndarray:
    """A load may also show in outputs that are measured apart from the states."""
    models = agent.models
    rows = np.flatnonzero(log.usable)
    apart = log.y[rows] - log.x[rows] @ models.C[:, : models.measured].T
    into_zeta = models.internal_model(len(models.C))[1] @ agent.cost.S
    entry = np.vstack([np.zeros(models.C.T.shape), into_zeta])
    return _cancelling_inputs(agent, _phasors(log.t[rows], apart, frequencies) @ entry.T, frequencies)


def _phasors(t: np.ndarray, signals: np.ndarray, frequencies: list[float]) -> np.ndarray:
    """Return each signal's complex amplitude at each frequency: (frequencies, signals)."""
    angles = np.outer(t - t[0], frequencies)
    weights = np.linalg.lstsq(np.c_[np.cos(angles), np.sin(angles), np.ones(len(t))], signals)[0]
    cosines, sines = np.vsplit(weights[:-1], 2)
    return cosines - 1j * sines


def _cancelling_inputs(agent: AgentDesign, forcings: np.ndarray, frequencies: list[float]) -> np.ndarray:
    """Return the summed amplitudes of the inputs, under these forcings of the closed loop's state."""
    loop = agent.closed_loop()
    amplitudes = np.zeros(len(agent.K))
    for forcing, frequency in zip(forcings, frequencies, strict=True):
        point = operator_at(1j * frequency, agent.step)
        amplitudes += np.abs(agent.K @ np.linalg.solve(point * np.eye(len(loop)) - loop, forcing))
    return amplitudes
