"""The filters that make a state out of inputs and measurements, inside the controller."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import linalg

from neuroctl.common.keys import Positive
from neuroctl.common.systems import first_order

_Few = Annotated[int, Field(ge=0, le=100)]


@dataclass(frozen=True)
class Filters:
    """χ⁺ = F χ + G [measured; inputs]: for each signal, a chain of Laguerre stages with one pole.

    The first stage is a lag, and each further one an all-pass. All have a gain of one at rest. With a pole of
    zero, they hold the signal's last values.
    """

    step: Positive
    pole: Annotated[float, Field(ge=0, lt=1)]
    measured: _Few
    inputs: _Few
    measured_order: _Few  # stages for each measured signal
    input_order: _Few

    @property
    def sources(self) -> np.ndarray:
        """For each entry of χ, its signal's place in [measured; inputs]."""
        orders = [self.measured_order] * self.measured + [self.input_order] * self.inputs
        return np.repeat(np.arange(len(orders)), orders)

    def at_rest(self, measured: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Return x = [measured; χ] once these signals have been constant for long."""
        return np.r_[measured, np.r_[measured, inputs][self.sources]]

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """Return (F, G)."""
        chains = [_chain(self.pole, self.measured_order)] * self.measured
        chains += [_chain(self.pole, self.input_order)] * self.inputs
        return linalg.block_diag(*(F for F, _ in chains)), linalg.block_diag(*(G for _, G in chains))

    def dynamics(self, theta: np.ndarray) -> np.ndarray:
        """Return [A B] of δx = A x + B u in the state x = [measured; χ], given Θ of measured⁺ = Θ [x; u]."""
        F, G = self.matrices()
        ahead = np.vstack([theta, np.c_[G[:, : self.measured], F, G[:, self.measured :]]])
        return (ahead - np.eye(*ahead.shape)) / self.step


def _chain(a: float, order: int) -> tuple[np.ndarray, np.ndarray]:
    lag = np.subtract.outer(np.arange(order), np.arange(order))
    F = np.where(lag > 0, (1 - a * a) * (-a) ** np.maximum(lag - 1, 0), a * (lag == 0))
    return F, (1 - a) * (-a) ** np.arange(order)[:, None]


def stages(values: np.ndarray, pole: float, order: int) -> np.ndarray:
    """Return signals (signals, rows) and then each stage's answer to them from zero: (order + 1, signals, rows)."""
    result = np.empty((order + 1, *values.shape))
    result[0] = values
    for k in range(order):
        now, before = (-pole, 1.0) if k else (0.0, 1 - pole)
        result[k + 1] = first_order(result[k], now, before, pole)
    return result
