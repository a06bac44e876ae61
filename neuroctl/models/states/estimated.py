"""The set's size from the residuals, at a confidence, where no noise bound is stated."""

import numpy as np

from neuroctl.models.consistent_set import minkowski_sum, square_root
from neuroctl.models.quantiles import greatest_root
from neuroctl.models.states.fit import Fit, autocorrelation
from neuroctl.models.states.windows import TERMS, Equations

# Only adjacent windows overlap, so their correlation matrix has no eigenvalue above two.
_OVERLAP = 2.0
# The share of a signal that is put down to rounding, so that noise-free data still give a set.
ROUNDING = 1e-11


def noise_share(equations: Equations, W: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return Nᵀ Wᵀ, with N Nᵀ the part of the regressors' Gram matrix that is measurement noise.

    Its squared norm is the share of noise in the direction that the log excites least.
    """
    return np.sqrt(equations.noise_energy) * (W[:, : len(noise)] @ noise).T


def radius(
    centre: np.ndarray,
    residual: np.ndarray,
    targets: np.ndarray,
    spare: int,
    W: np.ndarray,
    share: np.ndarray,
    confidence: float,
    *other_biases: np.ndarray,
) -> np.ndarray:
    """Return Q^½ for a regression whose regressors are themselves noisy."""
    rows, columns = centre.shape
    widened = residual * np.sqrt(redundancy(residual))
    scatter = greatest_root(rows, columns, spare, confidence) * widened.T @ widened
    scatter += np.diag((ROUNDING * np.linalg.norm(targets, axis=0)) ** 2)
    # Noise in the regressors shrinks the estimate: centre ≈ truth · (I - κ) in whitened coordinates.
    kappa = share.T @ share
    bias = np.linalg.solve(W.T, centre.T).T @ np.linalg.solve(np.eye(columns) - kappa, kappa)
    return minkowski_sum([square_root(scatter), bias, *other_biases], np.sqrt(np.diag(scatter)))


def redundancy(residual: np.ndarray) -> np.ndarray:
    """Return how many windows count as one: for overlap, or for a residual that lingers like an AR(1) process."""
    memory = np.minimum(autocorrelation(residual, 1), 0.999)
    return np.maximum(_OVERLAP, (1 + memory) / (1 - memory))


def process_noise(single: Fit) -> np.ndarray:
    """Return the covariance, for each second, of the noise in dx with what it does to [x, u]; zero if none shows.

    Measurement noise makes each step's residual undo the last one's, and noise in the dynamics does not. A wide
    window's own residual hides the latter, since under feedback the fit absorbs it.
    """
    residual = np.sqrt(2) * single.residual
    steps = single.equations.steps
    moves = np.vstack([np.diff(part.log.u, axis=0)[part.log.usable] for part in steps])
    both = np.c_[residual, np.nan_to_num(moves)]
    lasting = residual.T @ both + residual[1:].T @ both[:-1] + residual[:-1].T @ both[1:]
    shows = np.diag(lasting) > (0.2 + 6 / np.sqrt(len(residual))) * (residual**2).sum(axis=0)
    # An input that is not under feedback shares nothing with the noise but chance.
    chance = 6 * np.outer(np.linalg.norm(residual, axis=0), np.linalg.norm(both, axis=0)) / np.sqrt(len(residual))
    return lasting * shows[:, None] * (np.abs(lasting) > chance) / sum(part.h.sum() for part in steps)


def dynamics_radius(fit: Fit, share: np.ndarray, confidence: float, shocks: np.ndarray) -> np.ndarray:
    equations = fit.equations
    W = fit.equations.factors[1]
    # Noise that enters the dynamics early in a window is in that window's regressors too. How much of the
    # residual is of that kind is unknown, so allow for all of it.
    parts = zip(equations.weights, equations.steps, strict=True)
    exposure = (
        sum(((weights.multiply(weights)) @ part.h).sum() for weights, part in parts)
        * equations.spare
        / len(fit.residual)
    )
    inherited = (
        fit.residual.T @ fit.residual @ W[:, : equations.n].T * (equations.areas @ equations.areas / 2 / exposure)
    )
    inherited = max(inherited, shocks @ W.T * (equations.areas @ equations.areas / 2), key=np.linalg.norm)
    fastest = np.abs(np.linalg.eigvals(fit.A)).max() * equations.h if fit.resolved else 0.0
    # Twice the first term of g(A h) that the fit leaves out. It matters for coarse logs with no noise.
    left_out = 4 * np.linalg.matrix_power(fit.A * equations.h / (2 * np.pi), 2 * TERMS) * fit.resolved
    truncated = left_out @ equations.increments[0].T @ equations.factors[0]
    left = radius(fit.G, fit.residual, fit.targets, equations.spare, W, share, confidence, inherited, truncated)
    # Undoing the trapezoid rule magnifies the error of a fast mode λ by sinh(λh) / λh.
    return left * (np.sinh(fastest) / fastest if fastest else 1.0)
