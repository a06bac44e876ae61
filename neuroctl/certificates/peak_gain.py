"""Upper bounds on ℓ1 (peak-to-peak) gains, with the quadrature error and the tail included."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from neuroctl.base.systems import System, decay_of
from neuroctl.certificates.constant_error import UnstableError, memory
from spiking_controller.arrays import balance

_TOLERANCE = 0.01
_MOST_VALUES = 20_000_000
_MOST_SPANS = 300


@dataclass(frozen=True, eq=False)
class InputSets:
    """Consecutive groups of columns. A group's signal stays in its columns' convex hull, or in the unit ball."""

    sizes: np.ndarray
    is_ball: np.ndarray

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.sizes) - self.sizes

    def support(self, rows: np.ndarray) -> np.ndarray:
        """Return the most that each group can add to an output and take from it, on a new first axis."""
        # With the columns first, each operation runs over long stretches of memory.
        columns = np.ascontiguousarray(np.moveaxis(rows, -1, 0))
        result = np.empty((2, len(self.sizes), *rows.shape[:-1]))
        for group, (start, size, is_ball) in enumerate(zip(self.starts, self.sizes, self.is_ball, strict=True)):
            block = columns[start : start + size]
            result[:, group] = (
                np.sqrt((block * block).sum(axis=0)) if is_ball else (block.max(axis=0), -block.min(axis=0))
            )
        return np.moveaxis(result, 1, -1)


def peak_gains(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, sets: InputSets, step: float = 0.0
) -> np.ndarray:
    """Bound the most that each input group can add to each output and take from it: (2, outputs, groups)."""
    A, scale = balance(A)
    A, U = linalg.schur(A)
    B = U.T @ (B / scale[:, None])
    C = (C * scale) @ U
    energy = _Energy(A, C, sets, step)
    if step:
        return (_summed(A, B, C, sets, energy, step) + sets.support(D)) * (1 + 1e-9)
    points = 32
    while True:
        total, error = _integrate(A, B, C, sets, energy, points)
        gains = total + sets.support(D)
        # Refining only tightens the bound, so the spikes' own groups, which dominate it, decide.
        spikes = ~sets.is_ball
        excess = (error[:, spikes].sum(axis=1) / (_TOLERANCE * gains[0][:, spikes].sum(axis=1) + 1e-300)).max()
        finer = points * 2 ** int(np.ceil(np.log2(np.clip(excess, 1.0, 256.0)) / 2))
        finer = min(finer, 2 ** int(np.log2(_MOST_VALUES / (len(C) * max(B.shape)))))
        if finer <= points:
            return (gains + error) * (1 + 1e-9)
        points = finer


class _Energy:
    """Bounds on ∫ e^(2βt) ‖c e^(At) b‖² dt, for each output row c, from its Gramian. A is in Schur form.

    With a step, each integral is the step times a sum.
    """

    def __init__(self, A: np.ndarray, C: np.ndarray, sets: InputSets, step: float) -> None:
        # A chain of like agents repeats its poles, and each repeat multiplies the Gramian of a shifted system.
        self.beta = (decay_of(A, step) if step else -np.diag(A).max()) / max(2, len(A) / 4)
        if not self.beta > 0:
            raise UnstableError
        self.beta = min(self.beta, 1 / step) if step else self.beta
        self._memory = memory(self.beta, step)
        self._starts = sets.starts
        flat = System(A, A[:, :0], C, C[:, :0], step).shifted(self.beta).bilinear()
        shifted = np.triu(flat.A, -1)
        C = flat.C
        sources = np.concatenate([C[:, :, None] * C[:, None, :], np.eye(len(A))[None]])
        gramians = []
        for source in sources:
            solution, factor, _ = linalg.lapack.dtrsyl(shifted, shifted, -source, trana="T")
            gramians.append(solution / factor)
        solved = np.array(gramians)
        # An error E in a Lyapunov equation moves its solution by at most ‖E‖ times the identity's Gramian.
        slips = np.linalg.norm(shifted.T @ solved + solved @ shifted + sources, axis=(1, 2))
        slips += np.finfo(float).eps * np.linalg.norm(shifted) * np.linalg.norm(solved, axis=(1, 2))
        if not slips[-1] < 0.5:
            raise UnstableError
        self._gramians = solved[:-1] + 2 * slips[:-1, None, None] * solved[-1]

    def root(self, b: np.ndarray) -> np.ndarray:
        """Return the integral's square root, outputs by groups."""
        forms = (self._gramians @ b * b).sum(axis=1)
        return np.sqrt(np.add.reduceat(np.abs(forms), self._starts, axis=1))

    def tail(self, b: np.ndarray) -> np.ndarray:
        """Bound ∫ ‖c e^(At) b‖ dt over all t ≥ 0, by Cauchy-Schwarz."""
        return self.root(b) * np.sqrt(self._memory)


def _summed(A: np.ndarray, B: np.ndarray, C: np.ndarray, sets: InputSets, energy: _Energy, step: float) -> np.ndarray:
    """Return the sums over the impulse response of a system with a step, and a bound on its tail."""
    rows = C[None]
    jump = np.eye(len(A)) + step * A
    total = np.zeros((2, len(C), len(sets.sizes)))
    for _ in range(_MOST_SPANS):
        if len(rows) < 1024 and 2 * rows.size <= _MOST_VALUES / 10:
            rows = np.concatenate([rows, (rows.reshape(-1, len(A)) @ jump).reshape(rows.shape)])
            jump = jump @ jump
        total += step * sets.support((rows.reshape(-1, len(A)) @ B).reshape(len(rows), len(C), -1)).sum(axis=1)
        B = jump @ B
        if ((tail := energy.tail(B)) <= _TOLERANCE / 4 * total[0] + 1e-9 * total[0].max(axis=1, keepdims=True)).all():
            break
    return total + tail


def _integrate(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, sets: InputSets, energy: _Energy, points: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the trapezoid sums over spans that double in length, and a bound on all that they miss.

    A support function is convex, so the trapezoid rule overestimates it on a straight line. The response g
    departs from that line by at most h²/8 · ∫‖g''‖ in all.
    """
    span = 2 / np.linalg.norm(A, 1)
    step = linalg.expm(A * span / points)
    bend = A @ (A @ B)
    total = np.zeros((2, len(C), len(sets.sizes)))
    error = np.zeros((len(C), len(sets.sizes)))
    weights = np.r_[0.5, np.ones(points - 1), 0.5]
    elapsed = 0.0
    while energy.beta * elapsed < 10:
        rows = C[None]
        jump = step
        while len(rows) < points:
            rows = np.concatenate([rows, (rows.reshape(-1, len(A)) @ jump).reshape(rows.shape)])
            jump = jump @ jump
        rows = np.concatenate([rows, (C @ jump)[None]])
        values = sets.support((rows.reshape(-1, len(A)) @ B).reshape(points + 1, len(C), -1))
        total += span / points * np.tensordot(weights, values, (0, 1))
        error += (span / points) ** 2 / 8 * np.sqrt(span) * energy.root(bend)
        B = jump @ B
        bend = jump @ bend
        elapsed = elapsed + span
        span = 2 * span
        step = step @ step
        if energy.beta * elapsed > 1 and (energy.tail(B) <= 1e-6 * total[0].max(axis=1, keepdims=True)).all():
            break
    return total, error + energy.tail(B)
