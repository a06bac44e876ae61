"""The least-squares centre of the set."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from neuroctl.models.states.windows import Equations

# Past |λ| h = 3 a mode has all but died out within one step, and the log cannot place it.
_RESOLVED = 3.0
_MOST_ROUNDS = 3000


@dataclass(frozen=True, eq=False)
class Fit:
    equations: Equations
    G: np.ndarray  # [A B]
    targets: np.ndarray  # g(A h) Δx, one window in each row
    residual: np.ndarray
    resolved: bool  # whether the log is fast enough for every mode

    @property
    def A(self) -> np.ndarray:
        return self.G[:, : len(self.G)]

    @property
    def outruns_the_log(self) -> bool:
        """Whether a mode is too fast to place and yet lasts, so that no gain can safely leave it alone."""
        seen = np.linalg.eigvals(self.A) * self.equations.h / 2
        too_fast = np.abs(seen) > 0.9
        lasting = np.abs(1 + seen) > 0.3 * np.abs(1 - seen)
        return not self.resolved and bool((too_fast & lasting).any())

    @property
    def unexplained(self) -> np.ndarray:
        """The share of each state's motion that is left in the residual."""
        return np.linalg.norm(self.residual, axis=0) / np.linalg.norm(self.targets, axis=0)


def fit(equations: Equations) -> Fit:
    """Solve the equations. If the log is too slow for some mode, the trapezoid rule, g = I, has to do."""
    basis, W = equations.factors
    n = equations.n
    solved = [W.T @ (basis.T @ increments) for increments in equations.increments]
    A = _fixed_point(equations, [part[:n] for part in solved])
    used = np.zeros((n, n)) if A is None else A
    G = equations.corrected(used, solved).T
    targets = equations.corrected(used, equations.increments)
    return Fit(equations, G, targets, targets - equations.regressors @ G.T, A is not None)


def _fixed_point(equations: Equations, solved: list[np.ndarray]) -> np.ndarray | None:
    """Return the A that the equations give back when g(A h) is formed from it, or None if none is found."""
    A = solved[0].T
    # The trapezoid rule sees a mode λ at (2/h) tanh(λ h / 2).
    with np.errstate(divide="ignore", invalid="ignore"):
        modes = 2 * np.arctanh(np.linalg.eigvals(A).astype(complex) * equations.h / 2)
    if not (np.abs(modes) < _RESOLVED).all():
        return None
    # A full step overshoots for a mode that turns by θ in a sample, by the factor θ / sin θ.
    damping = np.sinc(np.abs(modes.imag).max() / np.pi)
    sizes = np.linalg.norm(equations.regressors[:, : len(A)], axis=0)
    scale = sizes / sizes[:, None] * equations.h
    if np.abs(modes).max() > 1:
        # So far from the trapezoid rule, start from the logarithm of the step's transition matrix.
        half = A * scale / 2
        identity = np.eye(len(A))
        with warnings.catch_warnings(action="ignore"):  # a rough logarithm will do
            A = linalg.logm(np.linalg.solve(identity - half, identity + half)).real / scale
    for _ in range(_MOST_ROUNDS):
        change = equations.corrected(A, solved).T - A
        miss = np.linalg.norm(change * scale)
        size = np.linalg.norm(A * scale)
        if miss <= 1e-13 * size:
            return A
        if not miss < 1e6:
            break
        A = A + damping * change
    return None


def energy(residual: np.ndarray) -> np.ndarray:
    """Return each column's sum of squares, kept above zero so that it can divide."""
    return np.maximum((residual**2).sum(axis=0), np.finfo(float).tiny)


def autocorrelation(residual: np.ndarray, lag: int) -> np.ndarray:
    return (residual[lag:] * residual[:-lag]).sum(axis=0) / energy(residual)
