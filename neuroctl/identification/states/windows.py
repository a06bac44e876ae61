"""The plant's equation, summed over windows so that it needs no derivatives, and its least-squares centre.

Over one step of length h with the input held, and with x̄ the mean of the two states, exactly

    g(A h) Δx = h (A x̄ + B u) + the exosystem's part,       g(M) = (M/2) coth(M/2) = Σ_j c_j M^(2j).

Each window adds these steps up with a triangular weight, which averages the noise on both sides.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, ndimage, sparse, special

from neuroctl.logs.log import Log
from neuroctl.scenario.internal_model import Exosystem

TERMS = 9
SERIES = special.bernoulli(2 * TERMS - 2)[::2] / special.factorial(np.arange(0, 2 * TERMS, 2))
# Past |λ| h = 3 a mode has all but died out within one step, and the log cannot place it.
_RESOLVED = 3.0
_MOST_ROUNDS = 3000


class Steps:
    """The steps of one log, with zeros wherever a step is not usable."""

    def __init__(self, log: Log, exosystem: Exosystem) -> None:
        usable = log.usable[:, None]
        self.log = log
        self.h = np.where(log.usable, np.diff(log.t), 0.0)
        self.longest = self.h.max()
        self.typical = log.sample_time
        h = self.h[:, None]
        # The projection removes any constant; taking it off first keeps the digits of a large offset.
        x, u, y = (signal - signal[:-1][log.usable].mean(axis=0) for signal in (log.x, log.u, log.y))
        self.increments = np.where(usable, np.diff(x, axis=0), 0.0)
        self.integrals = np.where(usable, h * np.c_[(x[1:] + x[:-1]) / 2, u[:-1], (y[1:] + y[:-1]) / 2], 0.0)
        middle = np.where(log.usable, log.t[:-1] + self.h / 2, 0.0)
        self.exogenous = h * exosystem.signals(middle)
        self.uneven = np.ptp(self.h[log.usable]) > 1e-8 * self.longest
        if self.uneven and len(exosystem.roots) > 1:
            # The exosystem's part is an odd series in h. With even steps its terms are proportional, and
            # a constant has only the first, unless it comes with a ramp.
            moving = self.exogenous[:, 0 if exosystem.roots.count(0) > 1 else 1 :]
            squares = h[log.usable] ** 2
            spread = np.where(usable, (h**2 - squares.mean()) / np.ptp(squares), 0.0)
            self.exogenous = np.hstack([self.exogenous, *(moving * spread**power for power in range(1, 5))])

    @cached_property
    def clearance(self) -> np.ndarray:
        """Each step's distance, in steps, from the nearest one that is not usable."""
        return (
            np.full(len(self.h), np.inf) if self.log.usable.all() else ndimage.distance_transform_cdt(self.log.usable)
        )

    def weights(self, half_width: float) -> Any:
        """Return the sparse weights, windows by steps. A half-width of zero gives the single steps."""
        count = len(self.h)
        if half_width == 0:
            return sparse.eye_array(count, format="csr")[np.flatnonzero(self.log.usable)] / np.sqrt(2)
        knots = max(2, round(count / max(1.0, half_width / self.typical)))
        place = (np.arange(count) + 0.5) * (knots / count)
        left = place.astype(int)
        taper = np.minimum(1.0, self.clearance * (knots / count))
        values = np.c_[(left + 1 - place) * taper, (place - left) * taper].ravel()
        hats = sparse.csc_array((values, np.c_[left, left + 1].ravel(), np.arange(count + 1) * 2), (knots + 1, count))
        hats = hats.tocsr()[1:-1]
        noise = sparse.linalg.norm(hats @ self.difference, axis=1)
        kept = np.flatnonzero(noise > 0)
        return sparse.diags_array(1 / noise[kept]) @ hats[kept]

    @cached_property
    def difference(self) -> Any:
        """Rows to increments."""
        count = len(self.h)
        return sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(count, count + 1), format="csr")

    @cached_property
    def trapezoid(self) -> Any:
        """Rows to integrals."""
        return sparse.diags_array(self.h / 2) @ abs(self.difference)


@dataclass(frozen=True, eq=False)
class Equations:
    """All logs' windows, one in each row, with the exosystem's signals projected out."""

    steps: Sequence[Steps]
    weights: list[Any]
    exogenous: list[np.ndarray]  # for each log, an orthonormal basis of what was projected out
    half_width: float  # seconds
    h: float  # the longest step
    increments: list[np.ndarray]  # for each j, Σ weight · (h_k / h)^(2j) Δx_k; one entry if all steps are equal
    regressors: np.ndarray  # Σ weight · h_k [x̄, u]
    outputs: np.ndarray  # Σ weight · h_k ȳ

    @property
    def n(self) -> int:
        return int(self.increments[0].shape[1])

    @property
    def spare(self) -> int:
        """The residual's degrees of freedom."""
        return len(self.regressors) - self.regressors.shape[1] - sum(basis.shape[1] for basis in self.exogenous)

    @cached_property
    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """(Q_z, W), with Zᵀ = Q_z R_z and W = R_z⁻ᵀ."""
        return whiten(self.regressors)

    @cached_property
    def areas(self) -> np.ndarray:
        """Σ weight · h_k of each window."""
        return np.concatenate([weights @ part.h for weights, part in zip(self.weights, self.steps, strict=True)])

    @cached_property
    def noise_energy(self) -> float:
        """What white measurement noise of variance one adds to a state's sum of squares in the regressors."""
        parts = zip(self.weights, self.steps, strict=True)
        return float(sum(((weights @ part.trapezoid).data ** 2).sum() for weights, part in parts))

    def rows(self) -> list[slice]:
        ends = np.cumsum([weights.shape[0] for weights in self.weights])
        return [slice(end - weights.shape[0], end) for weights, end in zip(self.weights, ends, strict=True)]

    def project(self, values: np.ndarray) -> np.ndarray:
        return np.vstack(
            [_without(basis, values[rows]) for basis, rows in zip(self.exogenous, self.rows(), strict=True)]
        )

    def corrected(self, A: np.ndarray, increments: list[np.ndarray]) -> np.ndarray:
        """Return Σ_j increments_j · c_j (A h)^(2j)ᵀ, which is g(A h) Δx for each row."""
        square = (A @ A).T * self.h**2
        power = np.eye(len(A))
        terms = []
        for coefficient in SERIES:
            terms.append(coefficient * power)
            power = power @ square
        if len(increments) == 1:
            return increments[0] @ sum(terms)
        return np.asarray(sum(values @ term for values, term in zip(increments, terms, strict=True)))


def whiten(regressors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    basis, triangle = linalg.qr(regressors, mode="economic", check_finite=False)
    return basis, linalg.solve_triangular(triangle, np.eye(len(triangle)), check_finite=False).T


def equations(steps: Sequence[Steps], half_width: float) -> Equations:
    h = max(part.longest for part in steps)
    uneven = any(part.uneven or part.longest < h * (1 - 1e-8) for part in steps)
    weights = [part.weights(half_width) for part in steps]
    bases = [orthonormal(matrix @ part.exogenous) for matrix, part in zip(weights, steps, strict=True)]

    def summed(values: Any) -> np.ndarray:
        return np.vstack([_without(b, w @ values(part)) for b, w, part in zip(bases, weights, steps, strict=True)])

    increments = [
        summed(lambda part, j=j: part.increments * (part.h[:, None] / h) ** (2 * j))
        for j in range(TERMS if uneven else 1)
    ]
    n, m, _ = steps[0].log.sizes
    regressors, outputs = np.hsplit(summed(lambda part: part.integrals), [n + m])
    return Equations(steps, weights, bases, half_width, h, increments, regressors, outputs)


def has_rank(candidate: Equations) -> bool:
    norms = np.linalg.norm(candidate.regressors, axis=0)
    return bool(norms.all() and np.linalg.cond(candidate.regressors / norms) < 1e10)


def orthonormal(columns: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(columns, axis=0)
    return linalg.orth(columns[:, sizes > 0] / sizes[sizes > 0], rcond=1e-13) if sizes.any() else columns[:, :0]


def _without(basis: np.ndarray, values: np.ndarray) -> np.ndarray:
    return values - basis @ (basis.T @ values)


@dataclass(frozen=True, eq=False)
class WindowFit:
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


def fit(equations: Equations) -> WindowFit:
    """Solve the equations. If the log is too slow for some mode, the trapezoid rule, g = I, has to do."""
    basis, W = equations.factors
    n = equations.n
    solved = [W.T @ (basis.T @ increments) for increments in equations.increments]
    A = _fixed_point(equations, [part[:n] for part in solved])
    used = np.zeros((n, n)) if A is None else A
    G = equations.corrected(used, solved).T
    targets = equations.corrected(used, equations.increments)
    return WindowFit(equations, G, targets, targets - equations.regressors @ G.T, A is not None)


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
