"""A linear plant that is known at its samples alone."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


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
