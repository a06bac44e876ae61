"""The set of models that fit the data, and the quantile that sizes it."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Annotated, Literal

import numpy as np
from pydantic import InstanceOf, PlainValidator
from scipy import special

from neuroctl.common.findings import Finding, first_objection
from neuroctl.common.keys import Array, Positive
from neuroctl.common.systems import System, pole_rates, sampled
from neuroctl.identification.blind_spots import BlindSpots
from neuroctl.identification.filters import Filters
from neuroctl.scenario.internal_model import Exosystem

# The Tracy-Widom law is close to that of scale · Gamma(shape) - shift.
_GAMMA_SHAPE = 46.446
_GAMMA_SCALE = 0.186054
_GAMMA_SHIFT = 9.84801


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The matrices centre + left · Y · right with ‖Y‖ ≤ 1. In the docs' symbols, G + Q^½ Y W."""

    centre: Array  # (r, d)
    left: Array  # (r, k); k = 0 for a matrix that is known exactly
    right: Array  # (d, d)

    @classmethod
    def exact(cls, matrix: np.ndarray) -> "Ellipsoid":
        return cls(matrix, np.zeros((len(matrix), 0)), np.eye(matrix.shape[1]))

    @property
    def half_widths(self) -> np.ndarray:
        """How far each entry can lie from the centre's."""
        return np.outer(np.linalg.norm(self.left, axis=1), np.linalg.norm(self.right, axis=0))

    def distance(self, matrix: np.ndarray) -> float:
        """Return the least ‖Y‖ that comes nearest to `matrix`: at most one for a member."""
        rows = np.linalg.norm(self.left, axis=1)
        offset = np.linalg.solve(self.right.T, (matrix - self.centre).T).T
        if np.abs(offset[rows == 0]).max(initial=0) > 0:
            return np.inf
        if not rows.any():
            return 0.0
        scale = rows[rows > 0, None]
        return float(np.linalg.norm(np.linalg.pinv(self.left[rows > 0] / scale) @ (offset[rows > 0] / scale), 2))

    def boundary_sample(self, rng: np.random.Generator) -> np.ndarray:
        """Return a member whose Y has all singular values equal to one."""
        if not self.left.size:
            return self.centre
        U, _, Vt = np.linalg.svd(rng.standard_normal((self.left.shape[1], len(self.right))), full_matrices=False)
        return self.centre + self.left @ U @ Vt @ self.right


def square_root(matrix: np.ndarray) -> np.ndarray:
    """Return L with L Lᵀ = matrix, for a positive semidefinite matrix with rows in any units."""
    scale = np.sqrt(np.maximum(np.diag(matrix), 0.0))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    # The floor covers the eigenvalues' rounding error, so that L Lᵀ never falls short of the matrix.
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0.0) + 1e-14 * max(values[-1], 0.0))


def minkowski_sum(factors: list[np.ndarray], scale: np.ndarray) -> np.ndarray:
    """Return L such that every Σ_k L_k Y_k with all ‖Y_k‖ ≤ 1 is some L Y. It is tightest in `scale`."""
    sizes = [np.linalg.norm(factor / scale[:, None]) for factor in factors]
    terms = [factor @ factor.T * (sum(sizes) / size) for factor, size in zip(factors, sizes, strict=True) if size]
    return square_root(sum(terms, np.zeros((len(scale), len(scale)))))


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """Where the log was taken, and how large its signals were."""

    x0: Array  # the first state
    drift: Array  # the constant term of dx/dt
    output_offset: Array  # the constant term of y
    state_scale: Array
    input_scale: Array
    output_scale: Array
    sample_time: Positive
    duration: Positive  # of the longest log
    offset: bool  # whether the log lies far from the origin, held there by the constant term
    inputs: Array | None = None  # that go with x0; with filters, the central model rests there
    output_ranges: Array | None = None  # [low, high] of each output, if the log was recorded on a rig
    mean: Array | None = None  # of [x; u], where the log pins the constant term down best


@dataclass(frozen=True, eq=False)
class ConsistentSet:
    """Every plant that fits one agent's logs: δx = A x + B u and y = C x.

    x is the measured signals, followed by the states of the `filters` if the log does not hold the plant's state.
    """

    dynamics: Ellipsoid  # [A B]
    outputs: Ellipsoid  # C
    exosystem: Annotated[Exosystem, PlainValidator(Exosystem.from_pairs)]
    point: OperatingPoint
    noise: Literal["stated", "estimated"]
    confidence: float | None  # of an estimated set
    samples: int
    window: float | None  # seconds; None for the paper's method, and with filters
    unexplained: float  # the largest share of a state's motion that the central model misses
    augmented: Ellipsoid | None = None  # the paper's [A_η B_η], for the paper's method
    findings: tuple[Finding, ...] = ()  # about the logs, and about the gain on them
    notes: tuple[str, ...] = ()
    filters: Filters | None = None
    innovation: Array | None = None  # a square root of the covariance of what one step cannot foresee
    sensor_noise: Array | None = None  # in place of that: the deviation of each reading's error
    loads: int = 0  # how many of the measured signals, at their end, are loads that are fed forward
    replay_margin: float | None = None  # see `synthesis.replay`
    replay_reach: Array | None = None
    blind: InstanceOf[BlindSpots] | None = None  # for the search alone; a stored design keeps the finding

    @property
    def objection(self) -> Finding | None:
        """Why no bound may rest on this set, if anything contradicts it."""
        return first_objection(self.findings)

    @property
    def step(self) -> float:
        """The controller's step in seconds, or zero for continuous time."""
        return self.filters.step if self.filters else 0.0

    @property
    def output_places(self) -> np.ndarray | None:
        """Where the outputs lie among the measured signals, or None if they are measured apart."""
        C = self.C[:, : self.measured]
        picks = ((C == 0) | (C == 1)).all() and (C.sum(axis=1) == 1).all()
        exact = not self.outputs.left.size and not self.point.output_offset.any()
        return C.argmax(axis=1) if picks and exact else None

    @property
    def measured(self) -> int:
        """How many entries of x are measured."""
        return self.filters.measured if self.filters else len(self.A)

    def internal_model(self, outputs: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the pair of δζ = Π ζ + Π̂ e, at this set's step."""
        Pi, Pi_hat = _internal_model(self.exosystem, outputs, self.step)
        return Pi.copy(), Pi_hat.copy()

    @cached_property
    def poles(self) -> np.ndarray:
        """Of the central model, in 1/s."""
        return pole_rates(self.A, self.step)

    @property
    def reading_noise(self) -> np.ndarray:
        """The deviation of each measured signal's noise. It is zero for a set that does not describe its noise."""
        if self.sensor_noise is not None:
            return self.sensor_noise
        if self.innovation is not None:
            return np.asarray(np.linalg.norm(self.innovation, axis=1))
        return np.zeros(self.measured)

    def boundary_members(self, count: int) -> list["ConsistentSet"]:
        """Return sets whose central [A B] lies on this one's boundary. They are the same in every call."""
        rng = np.random.default_rng(0)
        centres = [self.dynamics.boundary_sample(rng) for _ in range(count)]
        return [replace(self, dynamics=replace(self.dynamics, centre=centre)) for centre in centres]

    def outputs_at(self, x: np.ndarray) -> np.ndarray:
        """Return the central model's outputs, from x or from its measured part alone."""
        return self.C[:, : len(x)] @ x + self.point.output_offset

    def plant(self) -> System:
        """Return the central model, from the inputs to the measured signals."""
        sensing = np.eye(self.measured, len(self.A))
        return System(self.A, self.B, sensing, np.zeros((self.measured, self.B.shape[1])), self.step)

    @property
    def A(self) -> np.ndarray:
        return self.dynamics.centre[:, : len(self.dynamics.centre)]

    @property
    def B(self) -> np.ndarray:
        return self.dynamics.centre[:, len(self.dynamics.centre) :]

    @property
    def C(self) -> np.ndarray:
        return self.outputs.centre

    @property
    def uncertainty(self) -> np.ndarray:
        """For each state, the most that dx/dt can differ within the set, as a share of its terms' size in the log."""
        scale = np.r_[self.point.state_scale, self.point.input_scale]
        return ((self.dynamics.half_widths @ scale) / (np.abs(self.dynamics.centre) @ scale))[: self.measured]

    @property
    def label(self) -> str:
        return "stated" if self.confidence is None else f"estimated, {100 * self.confidence:g}% confidence"


@lru_cache(maxsize=64)
def _internal_model(exosystem: Exosystem, outputs: int, step: float) -> tuple[np.ndarray, np.ndarray]:
    return sampled(*exosystem.internal_model(outputs), step)


def greatest_root(rows: int, columns: int, spare: int, confidence: float) -> float:
    """Return the quantile of λ_max(E⁻¹H), for Wishart H and E with `columns` and `spare` degrees of freedom.

    It is exact (an F quantile) for one row or column. Otherwise it is the Tracy-Widom approximation of
    Roy's greatest root, with that law's quantile from a shifted gamma distribution.

    Parameters
    ----------
    rows : int
        The size of H and E, which is the number of signals that are fitted.
    columns : int
        The number of regressors.
    spare : int
        The residual degrees of freedom.
    confidence : float
        The probability that the greatest root lies below the result.
    """
    if min(rows, columns) == 1:
        numerator_dof = max(rows, columns)
        denominator_dof = spare - rows + 1
        f_quantile = special.fdtri(numerator_dof, denominator_dof, confidence)
        return float(f_quantile * numerator_dof / denominator_dof)
    # The root's logarithm is about centre + spread · (a Tracy-Widom variable).
    total = spare + columns - 1
    gamma = 2 * np.arcsin(np.sqrt((min(rows, columns) - 0.5) / total))
    phi = 2 * np.arcsin(np.sqrt((max(rows, columns) - 0.5) / total))
    centre = 2 * np.log(np.tan((phi + gamma) / 2))
    spread = (16 / (total**2 * np.sin(phi + gamma) ** 2 * np.sin(phi) * np.sin(gamma))) ** (1 / 3)
    tracy_widom = special.gammaincinv(_GAMMA_SHAPE, confidence) * _GAMMA_SCALE - _GAMMA_SHIFT
    return float(np.exp(centre + spread * tracy_widom))
