"""A first solution from Riccati equations. It tells whether a rate is in reach, and gives good coordinates.

With its multipliers fixed, the robust LMI is a Riccati inequality in X = P⁻¹.
"""

import itertools
import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from neuroctl.synthesis.problem import Problem, normalised

# Solve for a little more than the decay rate, so that rounding cannot take it away.
RATE_MARGIN = 1.01


@dataclass(frozen=True, eq=False)
class Start:
    """A gain that solves `problem` with P = I and all multipliers one."""

    problem: Problem
    K: np.ndarray
    price: float  # its objective, over that of the best gain for the central model alone


def first_solution(problem: Problem) -> Start | None:
    try:
        nominal = normalised(problem)
        # The second pass refines the first, whose coordinates may have been poor.
        for _ in range(2):
            X, K = _riccati(replace(nominal, channels=()))
            nominal = nominal.whitened(X)
        X, K = _riccati(replace(nominal, channels=()))
        balanced = _balanced_multipliers(nominal, K)
    except np.linalg.LinAlgError:
        return None
    # Smaller multipliers trade the objective for robustness. A network constraint, the last channel,
    # may need far more of that than the data's uncertainty does.
    last = np.arange(len(balanced)) == len(balanced) - 1
    extras = (0, 1, 2, 3, 4, 6, -1, -2) if len(balanced) > 1 else (0,)
    for common, extra in itertools.product((0, 0.5, 1, 2, 3, 5, 8), extras):
        # A little below the first multipliers that work, since at the edge the gain is unbounded.
        starts = (_start(nominal, balanced * 10.0 ** -(common + (extra + step) * last)) for step in (0, 0.4))
        if (start := next(starts)) is not None:
            other = next(starts) if start.price > 1.5 else None
            return other if other is not None and other.price < start.price else start
    return None


def _start(nominal: Problem, multipliers: np.ndarray) -> Start | None:
    weighted = nominal.with_multipliers(multipliers)
    try:
        X, K = _riccati(weighted)
        whitened = weighted.whitened(X)
    except np.linalg.LinAlgError:
        return None
    K = K @ np.linalg.inv(np.linalg.cholesky(X).T)
    return Start(whitened, K, np.trace(X) / len(X)) if decay_margin(whitened, K) > 0 else None


def decay_margin(problem: Problem, K: np.ndarray) -> float:
    """Return the least eigenvalue of minus the LMI's Schur complement, for P = I and multipliers of one."""
    closed, feedback = problem.A + problem.B @ K, np.vstack([np.eye(len(problem.A)), K])
    total = closed + closed.T + 2 * problem.rate * np.eye(len(closed))
    for left, right in problem.channels:
        total += left @ left.T + (right @ feedback).T @ (right @ feedback)
    return float(-np.linalg.eigvalsh(total)[-1]) if np.isfinite(total).all() else -np.inf


def _riccati(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    n, m = problem.B.shape
    outputs = np.vstack([problem.cost, *(channel.right for channel in problem.channels)])
    # Complete the square in u by QR, which keeps digits that forming the Gram matrix would lose.
    triangle = np.linalg.qr(np.c_[outputs[:, n:], outputs[:, :n]]).R
    input_unit, rest = np.linalg.inv(triangle[:m, :m]), triangle[m:, m:]
    K0 = -input_unit @ triangle[:m, m:]
    B = np.hstack([problem.B @ input_unit, *(channel.left for channel in problem.channels)])
    signs = np.diag(np.where(np.arange(B.shape[1]) < m, 1.0, -1.0))
    shifted = problem.A + problem.B @ K0 + RATE_MARGIN * problem.rate * np.eye(n)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            X = linalg.solve_continuous_are(shifted, B, rest.T @ rest, signs)
    except ValueError as error:  # SciPy's word for a pencil that it cannot reorder
        raise np.linalg.LinAlgError(str(error)) from None
    if not np.isfinite(X).all():
        raise np.linalg.LinAlgError("no finite solution")
    return X, K0 - input_unit @ B[:, :m].T @ X


def _balanced_multipliers(nominal: Problem, K: np.ndarray) -> np.ndarray:
    """A channel adds about μ a + b / μ to the objective; return each √(b / a)."""
    size = len(nominal.A)
    shifted = nominal.A + nominal.B @ K + nominal.rate * np.eye(size)
    gramian = linalg.solve_continuous_lyapunov(shifted, -np.eye(size))
    feedback = np.vstack([np.eye(size), K])
    ratios = np.array(
        [
            np.sum(right @ feedback @ gramian * (right @ feedback)) / np.sum(gramian @ left * left)
            for left, right in nominal.channels
        ]
    )
    if not (ratios > 0).all():
        raise np.linalg.LinAlgError("the central loop is not stable")
    return np.sqrt(ratios)
