"""The set's size: guaranteed from a stated noise bound, as docs/proofs.md derives it, or estimated from residuals."""

import numpy as np

from neuroctl.common.errors import NoDesignError, refusal
from neuroctl.identification.consistent_set import greatest_root, minkowski_sum, square_root
from neuroctl.identification.states.windows import SERIES, TERMS, Equations, Steps, WindowFit, autocorrelation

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


def process_noise(single: WindowFit) -> np.ndarray:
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


def estimated_radius(fit: WindowFit, share: np.ndarray, confidence: float, shocks: np.ndarray) -> np.ndarray:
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


def state_bound(equations: Equations) -> np.ndarray:
    """Return the largest stated bound of any log, with room for rounding."""
    logs = [part.log for part in equations.steps]
    return np.max([_padded(log.noise, log.x) for log in logs], axis=0)


def output_bound(equations: Equations) -> np.ndarray:
    return np.max([_padded(part.log.output_noise, part.log.y) for part in equations.steps], axis=0)


def _padded(bound: np.ndarray | None, signal: np.ndarray) -> np.ndarray:
    assert bound is not None
    return bound + 1e-3 * ROUNDING * np.nanmax(np.abs(signal), axis=0) + ROUNDING * np.nanstd(signal, axis=0)


def _noise_gain(equations: Equations, basis: np.ndarray, term: int | None) -> float:
    """Bound ‖basisᵀ T ε‖ over |ε| ≤ 1, where T takes rows to the j-th increments, or for None to integrals."""

    def pulled_back(part: Steps, values: np.ndarray) -> np.ndarray:
        if term is None:
            return part.trapezoid.T @ values
        return part.difference.T @ (values * (part.h[:, None] / equations.h) ** (2 * term))

    parts = zip(equations.steps, equations.weights, equations.rows(), strict=True)
    matrix = np.vstack([pulled_back(part, weights.T @ basis[rows]) for part, weights, rows in parts])
    sizes = np.linalg.norm(matrix, axis=1)
    # Cauchy-Schwarz with the row sizes as weights. It beats both Σ‖row‖ and, mostly, √rows · ‖matrix‖.
    weighted = matrix[sizes > 0] / np.sqrt(sizes[sizes > 0, None])
    return float(np.sqrt(sizes.sum() * np.linalg.eigvalsh(weighted.T @ weighted)[-1]))


def stated_radius(fit: WindowFit, sigma: np.ndarray, scale: np.ndarray) -> np.ndarray | None:
    """Return Q^½, or None if these windows leave A undetermined. `scale` is the size of each state."""
    equations = fit.equations
    n = len(scale)
    h = fit.equations.h
    basis, W = equations.factors
    a = np.linalg.norm(fit.A * scale / scale[:, None], 2) * h
    if not fit.resolved or a + 1 >= np.pi * 1.5:
        return None
    distinct = range(len(equations.increments))
    gains = np.resize([_noise_gain(equations, basis, j) for j in distinct], TERMS)
    integral_gain = _noise_gain(equations, basis, None)
    known = [np.sqrt(n) * gains[0] * np.diag(sigma), np.sqrt(n) * integral_gain * fit.A * sigma]

    W_x = W[:, :n] * scale
    moves = [(basis.T @ increments / scale).T for increments in equations.increments]
    move_sizes = np.resize([np.linalg.norm(move, 2) for move in moves], TERMS)
    slope_sizes = np.resize([np.linalg.norm(move @ W_x, 2) for move in moves], TERMS)
    parts = zip(equations.weights, equations.steps, strict=True)
    travel = np.linalg.norm(np.vstack([w @ (np.abs(part.increments) + 2 * sigma) for w, part in parts]) / scale)
    noise = np.linalg.norm(sigma / scale)
    reach = np.linalg.norm(W_x, 2)
    known_size = gains[0] * noise + np.linalg.norm(known[1] / scale[:, None], 2)
    powers = 2 * np.arange(TERMS)

    def remainder(r: float) -> tuple[float, np.ndarray]:
        """For h ‖A - Â‖ ≤ r: the noise that the unknown A lets in, and the error of each term of g(A h)."""
        terms = np.abs(SERIES) * (a + r) ** powers
        ratio = ((a + r) / (2 * np.pi)) ** 2
        tail = 2.01 * ratio**TERMS / (1 - ratio) * travel
        return noise * (terms[1:] @ gains[1:] + r / h * integral_gain) + tail, terms - np.abs(SERIES) * a**powers

    # Start from the assumption that nothing aliases, r = 1; each bound on r then gives a smaller one.
    r = 1.0
    for attempt in range(30):
        spread, quadrature = remainder(r)
        smaller = h * ((known_size + spread) * reach + quadrature @ slope_sizes)
        if smaller >= 1 and attempt == 0:
            return None
        r = min(r, smaller)
    spread, quadrature = remainder(r)
    return minkowski_sum([*known, np.diag(scale) * (spread + quadrature @ move_sizes)], scale)


def output_radius(
    equations: Equations,
    C: np.ndarray,
    basis: np.ndarray,
    W: np.ndarray,
    bound: np.ndarray,
    scales: tuple[np.ndarray, np.ndarray],
) -> np.ndarray | None:
    """Return Q^½ for the rows C of the outputs that are measured apart, with `scales` of (x, those y)."""
    state_scale, output_scale = scales
    sigma = state_bound(equations)
    gain = _noise_gain(equations, basis, None)
    known = [np.sqrt(len(C)) * gain * np.diag(bound), np.sqrt(len(sigma)) * gain * C * sigma]
    loop = gain * np.linalg.norm(sigma / state_scale) * np.linalg.norm(W * state_scale, 2)
    if loop >= 1:
        return None
    size = sum(np.linalg.norm(factor / output_scale[:, None], 2) for factor in known)
    return minkowski_sum([*known, np.diag(output_scale) * size * loop / (1 - loop)], output_scale)


def check_not_contradicted(fit: WindowFit, uncertainty: np.ndarray) -> None:
    """Refuse a bound under which no linear model fits. `uncertainty` bounds |A - Â| entry by entry."""
    equations = fit.equations
    sigma = state_bound(equations)
    parts = zip(equations.weights, equations.steps, strict=True)
    jumps = np.concatenate([abs(weights @ part.difference).sum(axis=1) for weights, part in parts])
    A = np.abs(fit.A) + uncertainty
    bend = (A * equations.h) @ (A * equations.h) @ sigma / 10
    allowed = np.outer(jumps, sigma + bend) + np.outer(equations.areas, A @ sigma)
    names = equations.steps[0].log.state_names
    if error := contradiction(equations, equations.factors[0], fit.residual, allowed, "noise", names, sigma):
        raise error


def contradiction(
    equations: Equations,
    basis: np.ndarray,
    residual: np.ndarray,
    allowed: np.ndarray,
    key: str,
    names: tuple[str, ...],
    bound: np.ndarray,
) -> NoDesignError | None:
    """Return the refusal for a residual that no errors within `allowed` can leave, or None.

    Any v orthogonal to the regressors has v · residual = v · (true error), so at most |v| · allowed.
    """
    shape = residual / np.maximum(np.abs(residual).max(axis=0), np.finfo(float).tiny)
    ratio = np.zeros(residual.shape[1])
    for probe in (np.sign(shape), shape, shape * (np.abs(shape) > 0.5), shape * (np.abs(shape) > 0.85)):
        probe = equations.project(probe)
        probe -= basis @ (basis.T @ probe)
        room = np.maximum((np.abs(probe) * allowed).sum(axis=0), np.finfo(float).tiny)
        ratio = np.maximum(ratio, (probe * residual).sum(axis=0) / room)
    worst = ratio.argmax()
    if ratio[worst] > 1.02:
        return refusal(
            "noise-contradicted",
            f"the data contradict the stated noise bound: no linear model fits {names[worst]!r} with errors within "
            f"{bound[worst]:.3g}; the residual is at least {ratio[worst]:.3g} times what the bound allows",
            f"Raise `{key}`, or leave it out to have it estimated",
        )
    return None
