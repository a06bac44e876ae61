"""The exosystem's modes, and the p-copy internal model that reproduces them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from neuroctl.common.errors import InputError, as_input_error
from spiking_controller.arrays import balance, checked, square


@dataclass(frozen=True)
class Exosystem:
    """The roots of the extended exosystem's minimal polynomial: zero first, one of each conjugate pair."""

    roots: tuple[complex, ...] = (0j,)

    @classmethod
    def from_frequencies(cls, frequencies: Sequence[float]) -> "Exosystem":
        return cls(tuple(1j * frequency for frequency in sorted({0.0, *frequencies})))

    @classmethod
    def from_pairs(cls, roots: Any) -> "Exosystem":
        """From the [real, imaginary] of each root, as a design's file holds them."""
        return cls(tuple(complex(*root) for root in checked("exosystem", roots, None, 2)))

    @classmethod
    def from_matrix(cls, matrix: Any) -> "Exosystem":
        """Return the modes of dω/dt = E ω, and the constant that the cost's offset needs."""
        with as_input_error():
            E, _ = balance(square("exosystem", matrix))
        size = np.linalg.norm(E, 2)
        roots = _minimal_roots(E / size) * size if size else np.zeros(0, complex)
        if (roots.real < -1e-9 * np.abs(roots)).any():
            raise InputError(
                f"exosystem: has a decaying mode, at {roots.real.min():.3g} 1/s; remove it, since it dies out unaided"
            )
        upper = [complex(root) for root in roots if root.imag >= 0]
        return cls(tuple(sorted(upper if 0 in upper else [0j, *upper], key=lambda root: (abs(root), root.real))))

    def with_ramp(self) -> "Exosystem":
        return self if self.roots.count(0) > 1 else Exosystem((0j, *self.roots))

    @property
    def frequencies(self) -> list[float]:
        """Of the modes that oscillate, in rad/s."""
        return sorted({root.imag for root in self.roots if root.imag})

    def internal_model(self, outputs: int) -> tuple[np.ndarray, np.ndarray]:
        """Return (Π, Π̂): for each output, a chain of one small companion block for each root.

        For a constant and one frequency this is the paper's companion matrix. With more roots the chain
        keeps entries of the size of each root, where one companion matrix would hold their products.
        """
        order = sum(2 if root.imag else 1 for root in self.roots)
        pi = np.eye(order, k=1)
        row = 0
        for root in self.roots:
            if root.imag:
                pi[row + 1, row : row + 2] = -(abs(root) ** 2), 2 * root.real
            else:
                pi[row, row] = root.real
            row += 2 if root.imag else 1
        return np.kron(np.eye(outputs), pi) + 0.0, np.kron(np.eye(outputs), np.eye(order)[:, -1:])

    def signals(self, t: np.ndarray) -> np.ndarray:
        """Return a basis, one signal in each column, of all that the exosystem can do at times t ≥ 0."""
        columns = []
        for index, root in enumerate(self.roots):
            signal = t ** self.roots[:index].count(root) * np.exp(root.real * (t - t.max()))
            columns += [signal * np.cos(root.imag * t), signal * np.sin(root.imag * t)] if root.imag else [signal]
        return np.column_stack(columns)


def _minimal_roots(E: np.ndarray) -> np.ndarray:
    """Return the minimal polynomial's roots, with repeats, for a matrix of norm one."""
    triangle, basis = linalg.schur(E, output="complex")
    values = np.diag(triangle)
    pending = np.arange(len(E))
    roots = []
    while len(pending):
        pending = pending[np.argsort(np.abs(values[pending] - values[pending[0]]), kind="stable")]
        for count in range(len(pending), 0, -1):
            chosen = np.isin(np.arange(len(E)), pending[:count])
            block = linalg.lapack.ztrsen(chosen, triangle, basis, job="N")[0][:count, :count]
            if index := _nilpotency(block):
                break
        centre = values[chosen].mean()
        real, imaginary = (0.0 if abs(part) < 1e-13 else part for part in (centre.real, centre.imag))
        roots += [complex(real, imaginary)] * index
        pending = pending[count:]
    return np.array(roots)


def _nilpotency(block: np.ndarray) -> int:
    """Return the power at which block - (its mean eigenvalue) vanishes, or zero if its eigenvalues differ.

    Rounding scatters a Jordan block's eigenvalue by about eps^(1/size), but leaves the mean sharp.
    """
    rest = block - np.diag(block).mean() * np.eye(len(block))
    if np.abs(np.poly(np.diag(rest))[1:]).max() > 1e-13:
        return 0
    size = np.linalg.norm(rest, 2)
    powers = range(1, len(block) + 1)
    return next((k for k in powers if np.linalg.norm(np.linalg.matrix_power(rest, k), 2) <= 1e-12 * size ** (k - 1)), 0)
