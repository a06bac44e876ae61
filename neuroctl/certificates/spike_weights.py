"""Spike weights from the error that they may cause."""

from dataclasses import replace

import numpy as np

from neuroctl.certificates.local_loop import local_loop
from neuroctl.certificates.peak_gain import InputSets, peak_gains
from neuroctl.models.consistent_set import Ellipsoid
from neuroctl.scenario.options import REALIZATIONS
from neuroctl.synthesis.controller import AgentDesign

# An input with less than this share of the strongest one's influence gets less of the error, not a giant spike.
_IDLE = 1 / 30
_PRICE_OF_LEAK = 1.08
_MOST_DOUBLINGS = 5
_MOST_LOSS_IN_A_STEP = 0.25


def weights_for(agent: AgentDesign, allowed: np.ndarray) -> dict[str, np.ndarray]:
    """Return weights under which the agent's own spikes move no output of its central model past `allowed`.

    Each input gets an equal share of the error.
    """
    point = agent.models.point
    gains, roles = _output_gains(agent, point.input_scale)
    by_input = gains[0][:, roles == "lif"].reshape(len(allowed), 2, -1).sum(axis=1)
    influence = (by_input / point.output_scale[:, None]).max(axis=0)
    shares = np.clip(influence / influence.max() / _IDLE, 1e-12, 1.0)
    shape = point.input_scale * shares / np.maximum((by_input / allowed[:, None]).max(axis=0), 1e-300)
    gains, roles = _output_gains(agent, shape)
    return {kind: shape / (gains[:, :, roles == kind].sum(axis=2) / allowed).max() for kind in REALIZATIONS}


def own_ripple(agent: AgentDesign, weights: np.ndarray) -> np.ndarray:
    """Return how far LIF spikes of these weights can move each output of the agent's central model, by themselves."""
    gains, roles = _output_gains(agent, weights)
    return np.asarray(gains[0][:, roles == "lif"].sum(axis=1))


def thrifty_leak(agent: AgentDesign) -> float:
    """Double the leak while that barely raises the error that the spikes can cause.

    A leak drains what a small command has gathered, so fewer spikes chase each other at rest.
    """

    def error(leak: float) -> np.ndarray:
        return own_ripple(replace(agent, leak=leak), agent.models.point.input_scale)

    leak = agent.leak
    allowed = _PRICE_OF_LEAK * error(agent.leak)
    for _ in range(_MOST_DOUBLINGS):
        if 2 * leak * agent.step > _MOST_LOSS_IN_A_STEP or (error(2 * leak) > allowed).any():
            break
        leak *= 2
    return leak


def _output_gains(agent: AgentDesign, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    trial = replace(agent, spike_weight=dict.fromkeys(REALIZATIONS, weights))
    loop = local_loop(trial, Ellipsoid.exact(agent.models.dynamics.centre), Ellipsoid.exact(agent.models.C))
    sets = InputSets(np.array([group.columns.shape[1] for group in loop.groups]), np.zeros(len(loop.groups), bool))
    return peak_gains(loop.A, loop.B, loop.C, loop.D, sets, loop.step), np.array([group.role for group in loop.groups])


def reference_errors(errors: list[np.ndarray], scales: list[np.ndarray]) -> list[np.ndarray]:
    """Return, for each agent's outputs, the error that counts as 100%, from their distances at the start.

    An output or an agent that starts at its equilibrium borrows from the others, in proportion to how far
    the logs' outputs moved. If all do, that movement itself is the measure.
    """
    sizes = np.array([(error / scale).max() for error, scale in zip(errors, scales, strict=True)])
    typical = np.sqrt(np.mean(sizes**2))
    references = []
    for error, scale, size in zip(errors, scales, sizes, strict=True):
        if size <= 0.3 * typical:
            error = scale * (0.3 * typical or 1.0)
        borrowed = np.minimum(scale * (error / scale).max(), error.max())
        references.append(np.maximum(error, borrowed / 4))
    return references
