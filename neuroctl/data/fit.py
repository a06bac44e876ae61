"""The least-squares centre of the set."""

from dataclasses import dataclass

import numpy as np

from neuroctl.data.windows import Equations

# Past |λ| h = 3 a mode has all but died out within one step, and the log cannot place it.
_RESOLVED = 3.0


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
    def unexplained(self) -> np.ndarray:
        """The share of each state's motion that is left in the residual."""
        return np.linalg.norm(self.residual, axis=0) / np.linalg.norm(self.targets, axis=0)


def fit(equations: Equations) -> Fit:
    """Solve the equations. g(A h) depends on A, so start from the trapezoid rule, g = I, and repeat."""
    basis, W = equations.factors
    n = equations.n
    solved = [W.T @ (basis.T @ increments) for increments in equations.increments]
    G, used = solved[0].T, np.zeros((n, n))
    # The trapezoid rule sees a mode λ at (2/h) tanh(λ h / 2).
    seen = np.linalg.eigvals(G[:, :n]).astype(complex) * equations.h / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        resolved = bool((np.abs(2 * np.arctanh(seen)) < _RESOLVED).all())
    for _ in range(200 if resolved else 0):
        used = G[:, :n]
        G = equations.corrected(used, solved).T
        if np.allclose(G[:, :n], used, rtol=1e-13, atol=0):
            break
        if not np.abs(np.linalg.eigvals(G[:, :n])).max() * equations.h < 1.5 * _RESOLVED:
            G, used, resolved = solved[0].T, np.zeros((n, n)), False
            break
    targets = equations.corrected(used, equations.increments)
    return Fit(equations, G, targets, targets - equations.regressors @ G.T, resolved)
