"""One agent's robust control problem, and its changes of coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from neuroctl.common.systems import System, operator_at
from neuroctl.identification.consistent_set import ConsistentSet
from neuroctl.scenario.game import Cost

# The objective weighs output against input so that the loop's bandwidth is about this many decay rates.
BANDWIDTH = 5.0
# Relative to the outputs' weight. The states' weight only keeps P well conditioned.
_INTERNAL_MODEL_WEIGHT = 0.1
_STATE_WEIGHT = 0.03
# Given a bandwidth apart from the rate, the weights alone must make the internal model quick.
_QUICK_INTERNAL_MODEL_WEIGHT = 0.9


class Channel(NamedTuple):
    """An unknown term left · Y · right · [η; u] in δη, with ‖Y‖ ≤ 1."""

    left: np.ndarray
    right: np.ndarray


@dataclass(frozen=True, eq=False)
class Problem:
    """δη = A η + B u + the channels' terms must decay at `rate`, with ∫ e^(2 rate t) ‖cost · [η; u]‖² least.

    δ is the difference operator for `step`, and the derivative for a step of zero.
    The log's own units are η = states · (this η), u = inputs · (this u), and rates times `frequency`.
    """

    A: np.ndarray
    B: np.ndarray
    channels: tuple[Channel, ...]
    cost: np.ndarray
    rate: float
    states: np.ndarray
    inputs: np.ndarray
    frequency: float = 1.0
    step: float = 0.0

    def transformed(self, states: np.ndarray, inputs: np.ndarray | None = None, frequency: float = 1.0) -> "Problem":
        inputs = np.eye(self.B.shape[1]) if inputs is None else inputs
        both = linalg.block_diag(states, inputs)
        back = inverse(states) / frequency
        return Problem(
            back @ self.A @ states,
            back @ self.B @ inputs,
            tuple(Channel(back @ left, right @ both) for left, right in self.channels),
            self.cost @ both,
            self.rate / frequency,
            self.states @ states,
            self.inputs @ inputs,
            self.frequency * frequency,
            self.step * frequency,
        )

    def shifted(self, rate: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return (A, B, all channels' left factors) for η times e^(rate · t), which need only be stable."""
        n, m = self.B.shape
        inputs = np.hstack([self.B, *(channel.left for channel in self.channels)])
        system = System(self.A, inputs, np.zeros((0, n)), np.zeros((0, inputs.shape[1])), self.step).shifted(rate)
        return system.A, system.B[:, :m], system.B[:, m:]

    def whitened(self, X: np.ndarray) -> "Problem":
        """Return the problem in coordinates where the quadratic form X is the identity."""
        return self.transformed(inverse(np.linalg.cholesky(X).T))

    def with_multipliers(self, multipliers: Sequence[float] | np.ndarray) -> "Problem":
        """Return the same problem, in which a multiplier of one stands for each of these."""
        pairs = zip(self.channels, np.sqrt(multipliers), strict=True)
        return replace(self, channels=tuple(Channel(left * root, right / root) for (left, right), root in pairs))

    def under(self, K: np.ndarray) -> "Problem":
        """Return the problem with the gain fixed, so that no input is left to choose."""
        feedback = np.vstack([np.eye(len(self.A)), K])
        channels = tuple(Channel(left, right @ feedback) for left, right in self.channels)
        closed = {"A": self.A + self.B @ K, "B": self.B[:, :0], "inputs": self.inputs[:0, :0]}
        return replace(self, channels=channels, cost=self.cost @ feedback, **closed)

    def gain_in_log_units(self, K: np.ndarray) -> np.ndarray:
        return self.inputs @ K @ inverse(self.states)


def inverse(matrix: np.ndarray) -> np.ndarray:
    """Invert after scaling the rows, since they may be in wildly different units."""
    rows = np.abs(matrix).max(axis=1)
    return np.linalg.inv(matrix / rows[:, None]) / rows


def pose(
    models: ConsistentSet,
    cost: Cost,
    rate: float,
    effort: float = 1.0,
    loop_gain: float | None = None,
    set_inflation: float = 1.0,
    bandwidth: float | None = None,
    input_rate_weight: float = 0.0,
) -> Problem:
    """Return the problem in the log's units. `loop_gain` bounds the H∞ norm from best response to output.

    `set_inflation` enlarges the set. `bandwidth` sets the objective's weights, and follows the rate by default.
    `input_rate_weight` weighs the inputs' rate of change, measured in bandwidths, beside the inputs themselves.
    """
    Pi, Pi_hat = models.internal_model(len(cost.S))
    n, m = models.B.shape
    h = len(Pi)
    x, zeta, u = np.vsplit(np.eye(n + h + m), [n, n + h])
    into_x = x[:, : n + h].T
    into_zeta = zeta[:, : n + h].T @ Pi_hat @ cost.S
    if models.augmented is not None:
        G = models.augmented.centre
        channels = [Channel(models.augmented.left, models.augmented.right)]
    else:
        plant = np.vstack([x, u])
        G = into_x @ models.dynamics.centre @ plant + into_zeta @ models.C @ x + zeta[:, : n + h].T @ Pi @ zeta
        channels = [
            Channel(into_x @ models.dynamics.left, models.dynamics.right @ plant),
            Channel(into_zeta @ models.outputs.left, models.outputs.right @ x),
        ]
    channels = [Channel(set_inflation * left, right) for left, right in channels]
    if loop_gain is not None:
        channels.append(Channel(into_zeta @ np.linalg.inv(cost.whitener), _output_bound(models, cost) @ x / loop_gain))
    state_scale, output_scale, zeta_scale = _scales(models, bandwidth or BANDWIDTH * rate)
    zeta_units = np.kron(cost.S * output_scale, np.diag(zeta_scale))
    weights = [
        models.C @ x / output_scale[:, None],
        (_QUICK_INTERNAL_MODEL_WEIGHT if bandwidth else _INTERNAL_MODEL_WEIGHT) * inverse(zeta_units) @ zeta,
        _STATE_WEIGHT * (models.measured / n) * x / state_scale[:, None],
        np.sqrt(effort) * u / models.point.input_scale[:, None],
    ]
    if input_rate_weight and bandwidth and models.filters is not None:
        # An input less its first filter stage is its rate of change, times that stage's lag.
        filters = models.filters
        first_stages = n - filters.input_order * np.arange(m, 0, -1)
        changes = (u - x[first_stages]) * (1 - filters.pole) / filters.step
        weights.append(input_rate_weight / bandwidth * changes / models.point.input_scale[:, None])
    uncertain = tuple(channel for channel in channels if channel.left.any())
    return Problem(
        G[:, : n + h], G[:, n + h :], uncertain, np.vstack(weights), rate, np.eye(n + h), np.eye(m), 1.0, models.step
    )


def normalised(problem: Problem) -> Problem:
    """Return the problem in units where the decay rate and the objective's weights are one."""
    size = len(problem.A)
    weights = np.linalg.norm(problem.cost, axis=0)
    scaled = problem.transformed(np.diag(1 / weights[:size]), np.diag(1 / weights[size:]), problem.rate)
    return replace(scaled, cost=np.linalg.qr(scaled.cost).R)


def _output_bound(models: ConsistentSet, cost: Cost) -> np.ndarray:
    """Return M with ‖S^½ C x‖ ≤ ‖M x‖ for every C in the set."""
    centre = cost.whitener @ models.C
    right = models.outputs.right
    if not models.outputs.left.size:
        return centre
    slack = 0.01
    error = np.linalg.norm(cost.whitener @ models.outputs.left, 2) * right
    return np.sqrt(1 + slack) * np.vstack([centre, error / np.sqrt(slack)])


def _scales(models: ConsistentSet, bandwidth: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return how far x and y move at this bandwidth under the log's inputs, and ζ under a unit output."""
    point = models.point
    scale = point.state_scale
    A = models.A * scale / scale[:, None]
    B = models.B * point.input_scale / scale[:, None]
    # Three points off the axis, so that no single pole or zero decides the scale.
    responses = [
        scale[:, None]
        * np.linalg.solve(operator_at(bandwidth * np.exp(1j * angle), models.step) * np.eye(len(A)) - A, B)
        for angle in (0.6, 0.9, 1.2)
    ]
    states = np.median([np.linalg.norm(response, axis=1) for response in responses], axis=0)
    outputs = np.median([np.linalg.norm(models.C @ response, axis=1) for response in responses], axis=0)
    pi, pi_hat = models.exosystem.internal_model(1)
    points = [root + bandwidth for root in models.exosystem.roots]
    zeta = np.max([np.abs(np.linalg.solve(s * np.eye(len(pi)) - pi, pi_hat[:, 0])) for s in points], axis=0)
    return np.maximum(states, scale), np.maximum(outputs, 1e-9 * point.output_scale), zeta
