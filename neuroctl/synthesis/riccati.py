"""A first solution from Riccati equations. It tells whether a rate is in reach, and gives good coordinates.

With its multipliers fixed, the robust LMI is a Riccati inequality in X = P⁻¹.
"""

import itertools
import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from neuroctl.common.systems import System
from neuroctl.synthesis.problem import Problem, normalised

# Solve for a little more than the decay rate, so that rounding cannot take it away.
RATE_MARGIN = 1.01
_NO_SOLUTION = 1e6


@dataclass(frozen=True, eq=False)
class RiccatiSolution:
    """A gain that solves `problem` with P = I and all multipliers one."""

    problem: Problem
    K: np.ndarray
    cost_ratio: float  # its objective, over that of the best gain for the central model alone


def first_solution(problem: Problem) -> RiccatiSolution | None:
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
            other = next(starts) if start.cost_ratio > 1.5 else None
            return other if other is not None and other.cost_ratio < start.cost_ratio else start
    return None


def central_gain(problem: Problem) -> np.ndarray | None:
    """Return the gain that is best for the central model alone, in the log's units."""
    try:
        nominal = normalised(replace(problem, channels=()))
        return nominal.gain_in_log_units(_riccati(nominal)[1])
    except np.linalg.LinAlgError:
        return None


def solution_near(problem: Problem, K: np.ndarray, *, keep: bool) -> RiccatiSolution | None:
    """Return a solution with this very gain if `keep`, or else the one that gives up least of its objective.

    Filters have modes that no input reaches and that rule the objective's trace. So the multipliers weigh each
    channel by its own effect under K.
    """
    scaled = normalised(problem)
    K = np.linalg.solve(scaled.inputs, K @ scaled.states)
    loop = scaled.under(K)
    ratios = []
    for left, right in loop.channels:
        spread = System(loop.A, left, right, right @ left, loop.step).covariance()
        ratios.append(np.sum(right @ spread * right) / np.sum(loop.cost @ spread * loop.cost))
    if not all(0 < ratio < np.inf for ratio in ratios):
        return None
    last = np.arange(len(ratios)) == len(ratios) - 1
    for common, extra in itertools.product((3,) if keep else (1, 2, 4), (0, 1, -1, 2, -2) if len(ratios) > 1 else (0,)):
        start = _start(scaled, np.array(ratios) * 10.0 ** -(common + extra * last), K if keep else None)
        if start is not None:
            return start
    return None


def best_for_one_channel(start: RiccatiSolution) -> RiccatiSolution | None:
    """Return the LMI's optimum. For a given multiplier it is the Riccati solution, so only that number is searched."""

    def objective(exponent: float) -> float:
        try:
            X, _ = _riccati(start.problem.with_multipliers([10.0 ** np.clip(exponent, -30, 30)]), is_scaled=True)
            np.linalg.cholesky(X)
        except np.linalg.LinAlgError:
            return _NO_SOLUTION
        return float(np.trace(X))

    found = optimize.minimize_scalar(objective, bracket=(0.0, -0.1), options={"xtol": 1e-4, "maxiter": 40})
    if not (found.success and found.fun <= len(start.problem.A)):
        return None
    return _start(start.problem, np.array([10.0**found.x]))


def _start(nominal: Problem, multipliers: np.ndarray, fixed: np.ndarray | None = None) -> RiccatiSolution | None:
    weighted = nominal.with_multipliers(multipliers)
    try:
        X, K = _riccati(weighted if fixed is None else weighted.under(fixed))
        whitened = weighted.whitened(X)
    except np.linalg.LinAlgError:
        return None
    K = (K if fixed is None else fixed) @ np.linalg.inv(np.linalg.cholesky(X).T)
    return RiccatiSolution(whitened, K, np.trace(X) / len(X)) if decay_margin(whitened, K) > 0 else None


def decay_margin(problem: Problem, K: np.ndarray) -> float:
    """Return the least eigenvalue of minus the LMI's Schur complement, for P = I and multipliers of one."""
    A, B, L = problem.shifted(problem.rate)
    h = problem.step
    closed = A + B @ K
    feedback = np.vstack([np.eye(len(A)), K])
    room = np.eye(L.shape[1]) - h * L.T @ L
    pushed = L + h * closed.T @ L
    if not (np.isfinite(pushed).all() and np.isfinite(closed).all() and (np.linalg.eigvalsh(room) > 0).all()):
        return -np.inf
    total = closed + closed.T + h * closed.T @ closed + pushed @ np.linalg.solve(room, pushed.T)
    for _, right in problem.channels:
        total += (right @ feedback).T @ (right @ feedback)
    return float(-np.linalg.eigvalsh(total)[-1]) if np.isfinite(total).all() else -np.inf


def _riccati(problem: Problem, *, is_scaled: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Return (X, K). `is_scaled` says that X is near the identity, so that a quicker method is accurate enough."""
    n, m = problem.B.shape
    outputs = np.vstack([problem.cost, *(channel.right for channel in problem.channels)])
    # Complete the square in u by QR, which keeps digits that forming the Gram matrix would lose.
    triangle = np.linalg.qr(np.c_[outputs[:, n:], outputs[:, :n]]).R
    input_unit = np.linalg.inv(triangle[:m, :m])
    rest = triangle[m:, m:]
    K0 = -input_unit @ triangle[:m, m:]
    A, B, L = problem.shifted(RATE_MARGIN * problem.rate)
    A = A + B @ K0
    B = np.c_[B @ input_unit, L]
    h = problem.step
    signs = np.diag(np.where(np.arange(B.shape[1]) < m, 1.0, -1.0))
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            if h:
                X = _doubling(np.eye(n) + h * A, h * B @ signs @ B.T, h * rest.T @ rest)
            elif is_scaled:
                X = _from_hamiltonian(A, B @ signs @ B.T, rest.T @ rest)
            else:
                X = linalg.solve_continuous_are(A, B, rest.T @ rest, signs)
    except ValueError as error:  # SciPy's word for a pencil that it cannot reorder
        raise np.linalg.LinAlgError(str(error)) from None
    if not np.isfinite(X).all():
        raise np.linalg.LinAlgError("no finite solution")
    # The gain must hold against the worst model error, which with a step acts before the next sample.
    both = np.linalg.solve(signs + h * B.T @ X @ B, B.T @ X @ (np.eye(n) + h * A))
    return X, K0 - input_unit @ both[:m]


def _from_hamiltonian(A: np.ndarray, G: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """Solve AᵀX + X A - X G X + Q = 0 by Laub's method: [I; X] spans the Hamiltonian matrix's stable subspace."""
    n = len(A)
    form, vectors, stable = linalg.schur(np.block([[A, -G], [-Q, -A.T]]), sort="lhp")
    if stable != n or np.diag(form)[:n].max() > -1e-9 * np.abs(form).max():
        raise np.linalg.LinAlgError("the model error has won")
    X = np.linalg.solve(vectors[:n, :n].T, vectors[n:, :n].T)
    return (X + X.T) / 2


def _doubling(A: np.ndarray, G: np.ndarray, X: np.ndarray) -> np.ndarray:
    """Solve the discrete Riccati equation by doubling the horizon. SciPy's QZ takes several times as long."""
    for _ in range(40):
        pulled, pushed = np.hsplit(np.linalg.solve(np.eye(len(A)) + G @ X, np.c_[A, G]), 2)
        change = A.T @ X @ pulled
        G = G + A @ pushed @ A.T
        A = A @ pulled
        X = X + (change + change.T) / 2
        # The cost grows with the horizon, unless the model error has won.
        if not (np.diag(change) >= -1e-9 * np.diag(X)).all():
            break
        if (np.diag(change) <= 1e-13 * np.diag(X)).all():
            return X
    raise np.linalg.LinAlgError("the cost has no finite limit")


def _balanced_multipliers(nominal: Problem, K: np.ndarray) -> np.ndarray:
    """A channel adds about μ a + b / μ to the objective; return each √(b / a)."""
    size = len(nominal.A)
    A, B, _ = nominal.shifted(nominal.rate)
    identity = np.eye(size)
    gramian = System(A + B @ K, identity, identity, 0 * identity, nominal.step).covariance()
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
