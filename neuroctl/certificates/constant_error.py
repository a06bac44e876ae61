"""Gains that use the model error's being constant. They need only the H∞ condition that the LMI already gives.

An agent's model error d1 has two parts. The one that its own spikes cause is bounded frequency by frequency. The
rest is bounded by its fading size: the root of its mean square over the past, with the weight e^(-2β age).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from neuroctl.certificates.local_loop import Group, LocalLoop
from neuroctl.common.systems import System, pole_rates
from neuroctl.scenario.options import REALIZATIONS

_TOLERANCE = 1.005
# The integrals over frequency take this many points in the distance to the nearest pole, and are padded by 2%.
_FINENESS = 6
_PADDING = 1.02
_LARGEST_LOOP_GAIN = 0.97


class UnstableError(ArithmeticError):
    """The system does not decay, so it has no gain."""


def memory(rate: float, step: float) -> float:
    """Return the integral of e^(-2 rate t), or for a step its sum times the step."""
    return float(1 / (2 * rate * special.exprel(-2 * rate * step)))


def fading_to_peaks(system: System, rate: float) -> np.ndarray:
    """Bound each output's peak, for an input of fading size one and no feedthrough."""
    energy = np.abs((system.C @ system.shifted(rate).covariance() * system.C).sum(axis=1))
    return np.sqrt(energy * memory(rate, system.step)) * _TOLERANCE


def fading_gain(system: System, rate: float) -> float:
    """Bound the output's fading size, for an input of fading size one.

    This is the H∞ norm of the shifted system. A level that the response reaches shows as an imaginary eigenvalue of
    a Hamiltonian matrix, so the level rises until the response is below it at and between all the eigenvalues.
    """
    flat = system.shifted(rate).bilinear()
    A = flat.A
    B = flat.B
    C = flat.C
    D = flat.D
    eigenvalues = np.linalg.eigvals(A)
    level = float(np.linalg.norm(D, 2)) * _TOLERANCE
    for attempt in range(60):
        marks = np.unique(np.r_[0.0, np.abs(eigenvalues.imag), np.abs(eigenvalues)])
        points = np.r_[marks, (marks[1:] + marks[:-1]) / 2]
        highest = float(np.linalg.norm(flat.response(points), 2, axis=(1, 2)).max())
        if highest <= level and (attempt or not level):
            return level
        level = max(level, highest * _TOLERANCE)
        room = np.linalg.inv(level**2 * np.eye(B.shape[1]) - D.T @ D)
        closed = A + B @ room @ D.T @ C
        push = B @ room @ B.T
        pull = C.T @ C + C.T @ D @ room @ D.T @ C
        eigenvalues = np.linalg.eigvals(np.block([[closed, push], [-pull, -closed.T]]))
    return np.inf


def frequency_grid(systems: Sequence[System], rate: float) -> np.ndarray:
    """Return frequencies between which the responses of these systems, shifted by the rate, change little."""
    step = systems[0].step
    poles = np.concatenate([pole_rates(system.A, step) for system in systems]) + rate
    if not poles.real.max() < -0.05 * rate:
        raise UnstableError
    end = np.pi / step if step else 300 * np.abs(poles).max()
    grid = [0.0]
    while grid[-1] < end:
        near = min(np.abs(1j * grid[-1] - poles).min(), end / 10 if step else np.inf)
        grid.append(min(end, grid[-1] + near / _FINENESS))
    return np.array(grid)


@dataclass(frozen=True, eq=False)
class ErrorLoop:
    """The loop from an agent's d1 through its own controller to z1, at a rate."""

    loop: LocalLoop
    rate: float

    def _to_z1(self, B: np.ndarray, D: np.ndarray | None = None) -> System:
        z1 = self.loop.rows["z1"]
        return System(
            self.loop.A, B, self.loop.C[z1], self.loop.C[z1] @ (0 * B) if D is None else D[z1], self.loop.step
        )

    def rest(self) -> tuple[np.ndarray, list[tuple[float, Group]]]:
        """Return the fading size that d1 gets from a peak of one in each entry of n, and in each other group."""
        loop = self.loop
        room = 1 - fading_gain(self._to_z1(*loop.inputs(*loop.role("d1"))), self.rate)
        if not room > 1 - _LARGEST_LOOP_GAIN:
            raise UnstableError
        heard = np.array([fading_gain(self._to_z1(column[:, None]), self.rate) for column in loop.heard.T])
        others = [group for group in loop.groups if group.role not in ("d1", "d2", *REALIZATIONS)]
        return heard / room, [
            (fading_gain(self._to_z1(*loop.inputs(group)), self.rate) / room, group) for group in others
        ]

    def from_spikes(self, onward: System, frequencies: np.ndarray) -> np.ndarray:
        """Bound what the agent's own spikes add, by way of d1, to each output's peak: (outputs, realizations)."""
        (d1,) = self.loop.role("d1")
        (owed_error,) = self.loop.role("d2")
        parts = [self.loop.inputs(d1), self.loop.inputs(owed_error), self.loop.owed]
        B, D = map(np.hstack, zip(*parts, strict=True))
        from_d1, d2, w = np.split(
            self._to_z1(B, D).shifted(self.rate).response(frequencies),
            np.cumsum([b.shape[1] for b, _ in parts[:2]]),
            axis=2,
        )
        sizes = np.c_[np.linalg.norm(d2, 2, axis=(1, 2)), np.linalg.norm(w, axis=1)]
        errors = _upper(sizes) / (1 - _upper(np.linalg.norm(from_d1, 2, axis=(1, 2))))[:, None]
        if (errors < 0).any():
            raise UnstableError
        passed = _upper(np.linalg.norm(onward.shifted(self.rate).response(frequencies), axis=2))
        widths = np.diff(frequencies)
        if not onward.step:
            widths[-1] += frequencies[-1]  # beyond the grid, the square falls as 1/ω²
        energy = (passed.T**2 * widths) @ errors**2 / np.pi
        gains = _PADDING * np.sqrt(energy * memory(self.rate, onward.step))
        return gains @ np.column_stack(
            [np.r_[owed_error.size[kind], self.loop.most_owed[kind]] for kind in REALIZATIONS]
        )


def _upper(values: np.ndarray) -> np.ndarray:
    """Return the larger value at the ends of each interval."""
    return np.maximum(values[1:], values[:-1])
