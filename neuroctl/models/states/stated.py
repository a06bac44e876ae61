"""The set's size from a stated noise bound: a guarantee. docs/proofs.md derives each term."""

import numpy as np

from neuroctl.base.errors import NoDesignError, refusal
from neuroctl.models.consistent_set import minkowski_sum
from neuroctl.models.states.estimated import ROUNDING
from neuroctl.models.states.fit import Fit
from neuroctl.models.states.windows import SERIES, TERMS, Equations, Steps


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


def dynamics_radius(fit: Fit, sigma: np.ndarray, scale: np.ndarray) -> np.ndarray | None:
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


def check_not_contradicted(fit: Fit, uncertainty: np.ndarray) -> None:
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
