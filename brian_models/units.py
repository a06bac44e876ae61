"""One description for both realizations, with the geometry of their directions. Every engine and export reads it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import lsq_linear, nnls
from scipy.spatial import HalfspaceIntersection

from brian_models.chip import step_coefficients

# Where a period's spikes need no steps of their own, a unit still fires at most this often in it.
_MOST_IN_A_PERIOD = 10_000


def axis_combinations(directions: np.ndarray) -> np.ndarray:
    """Return P ≥ 0, shape (L, 2m), with M P = [I, -I]. It exists exactly if cone(M) is the whole space."""
    inputs = len(directions)
    if not directions.any(axis=0).all():
        raise ValueError("directions: every column must be nonzero; remove the zero column")
    # Rows and columns may be in any units; neither scaling changes the cone.
    row_scale = np.abs(directions).max(axis=1)
    row_scale[row_scale == 0] = 1.0
    scaled = directions / row_scale[:, None]
    column_scale = np.linalg.norm(scaled, axis=0)
    combinations = []
    for index, axis in enumerate(np.vstack([np.eye(inputs), -np.eye(inputs)])):
        weights, miss = _least_positive(scaled / column_scale, axis)
        if miss > 1e-9 or weights.max() > 1e8:
            raise ValueError(
                f"directions: their cone must be the whole space, but no positive combination pushes input "
                f"{index % inputs + 1} alone {'up' if index < inputs else 'down'}; add a direction that does"
            )
        combinations.append(weights / column_scale / row_scale[index % inputs])
    return np.array(combinations).T


def _least_positive(matrix: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, float]:
    try:
        return nnls(matrix, target)
    except (RuntimeError, ValueError):  # SciPy 1.12 to 1.14 give up on some problems that have a solution
        weights = lsq_linear(matrix, target, (0.0, np.inf), method="bvls", tol=1e-14).x
        return weights, float(np.linalg.norm(matrix @ weights - target))


def vertices(normals: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the vertices, as columns, of a bounded set {w : normals w ≤ offsets} with offsets > 0."""
    scale = np.abs(normals / offsets[:, None]).max(axis=0)
    faces = normals / offsets[:, None] / scale
    count, size = faces.shape
    if size == 1:
        corners = np.array([[1 / faces.max()], [1 / faces.min()]])
    elif count == size + 1:
        corners = np.array([np.linalg.solve(np.delete(faces, k, 0), np.ones(size)) for k in range(count)])
    else:
        corners = HalfspaceIntersection(np.c_[faces, -np.ones(count)], np.zeros(size)).intersections
    return (corners / scale).T


@dataclass(frozen=True, eq=False)
class Units:
    """One agent's L units, which turn a command v (m,) into impulses u = directions · s.

        dz/dt = -leak · z + drive(v) - resets · s,     unit p fires when z[p] ≥ thresholds[p]

    With a `period`, they take a whole period's drive at its start, and then fire until none is at its threshold.
    So what they fire does not depend on the time step, if the period has a step for each spike.

    Build one with `lif_units`, `general_lif_units` or `coupled_units`.

    Parameters
    ----------
    kind : str
        "lif" or "coupled".
    directions : array (m, L)
        M: the impulse of each unit's spike.
    thresholds, leak : arrays (L,)
        The leak is in 1/s.
    resets : array (L, L)
        Column p is subtracted from z when unit p fires.
    encoder : array (k, m)
        From the command to the drive. k is L, unless there is a mixer.
    readout : array (m, L)
        w = readout · z is the impulse that is owed but not yet fired.
    mixer : array (L, k) or None
        Spreads the rectified command over general LIF directions.
    period : float
        In seconds, or zero.
    counting : bool
        Whether z is a whole number, to which each tick adds the drive as it is.
    """

    kind: Literal["lif", "coupled"]
    directions: np.ndarray
    thresholds: np.ndarray
    leak: np.ndarray
    resets: np.ndarray
    encoder: np.ndarray
    readout: np.ndarray
    mixer: np.ndarray | None = None
    period: float = 0.0
    counting: bool = False

    @property
    def count(self) -> int:
        """The number of units, L."""
        return len(self.thresholds)

    @property
    def rounds(self) -> int:
        """How often a unit may fire in one tick of a processor."""
        return _MOST_IN_A_PERIOD if self.period else 1

    def drive(self, command: np.ndarray) -> np.ndarray:
        """Return the drive (L,). Rate equivalence is readout · drive(v) = v.

        Parameters
        ----------
        command : array (m,)
            v, in the inputs' units.
        """
        drive = self.encoder @ command
        if self.kind == "lif":
            drive = np.maximum(drive, 0.0)
        return drive if self.mixer is None else self.mixer @ drive

    def in_integers(self, thresholds: np.ndarray, resets: np.ndarray) -> "Units":
        """Return units with these whole numbers. Whoever drives them takes the leak out of the drive.

        Parameters
        ----------
        thresholds, resets : arrays (L,) and (L, L)
            In place of the units' own.
        """
        return replace(self, thresholds=thresholds, resets=resets, leak=0 * self.leak, mixer=None, counting=True)

    def coefficients(self, dt: float, leak_bits: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return (keep, gain) of z ← keep · z + gain · drive, which happens once a period, or else once a step.

        Parameters
        ----------
        dt : float
            The time step, in seconds.
        leak_bits : int, optional
            The share of z that is lost in a step is a multiple of 2**-leak_bits.
        """
        return step_coefficients(self.leak, dt, leak_bits, np.full(self.count, self.period))

    def fire(self, z: np.ndarray) -> np.ndarray:
        """Fire for up to `rounds` steps with no drive, and reset z in place. Return the units, in order.

        Parameters
        ----------
        z : array (L,)
            The units' states.
        """
        fired = [np.zeros(0, int)]
        while len(fired) <= self.rounds and np.count_nonzero((excess := z - self.thresholds) >= 0):
            fired.append(np.flatnonzero(excess >= 0) if self.kind == "lif" else excess.argmax(keepdims=True))
            z -= self.resets[:, fired[-1]].sum(axis=1)
        return np.concatenate(fired)

    def owed_set(self) -> list[np.ndarray]:
        """Return the polytope that holds w, as a Minkowski sum of hulls of the columns of (m, ·) arrays."""
        if self.kind == "lif":
            return [np.c_[np.zeros(len(direction)), direction] for direction in self.directions.T]
        return [vertices(self.encoder, self.thresholds)]

    def cascade_bound(self) -> int:
        """Return the most spikes that one cascade can hold, in any firing order: max ‖w‖² / min ‖μ‖²."""
        if self.kind == "lif":
            return 1
        (corners,) = self.owed_set()
        # The inner product's weights: encoder = Mᵀ diag(metric).
        metric = (self.encoder * self.directions.T).sum(axis=0) / (self.directions**2).sum(axis=1)
        energy = (metric @ corners**2).max()
        return int(energy / self.thresholds.min() + 1e-9)

    def peak_rate(self, commands: np.ndarray) -> float:
        """Return the highest rate, in 1/s, that commands (m, k) ask of whatever fires once a time step.

        That is one LIF unit, or a whole set of coupled units, since these have one winner a step.

        Parameters
        ----------
        commands : array (m, k)
            One command in each column.
        """
        if self.kind == "lif":
            return float((self.drive(commands) / self.thresholds[:, None]).max())
        return float((vertices(self.directions.T, np.ones(self.count)).T @ commands).max())


class SoftwareUnits:
    """One agent's units as a processor runs them: all of a tick's spikes at once. `z` is their state."""

    def __init__(self, units: Units, dt: float) -> None:
        self.units = units
        self.z = np.zeros(units.count)
        coefficients: tuple[Any, Any] = (1.0, 1.0) if units.counting else units.coefficients(dt)
        self._keep, self._gain = coefficients
        self._rectifies = units.kind == "lif" and not units.counting

    def step(self, drive: np.ndarray) -> np.ndarray:
        """Take one tick's drive, and return the units that fire, once for each spike."""
        self.z = self._keep * self.z + self._gain * (np.maximum(drive, 0.0) if self._rectifies else drive)
        return self.units.fire(self.z)


def lif_units(spike_weight: ArrayLike, *, inputs: int | None = None, leak: Any = 0.0) -> Units:
    """Return two LIF units for each input: M = [Γ, -Γ] and Θ = diag(Γ, Γ), with Γ = diag(spike_weight).

    Parameters
    ----------
    spike_weight : float or array (m,)
        The impulse of one spike, in input units times seconds.
    inputs : int, optional
        m, if the weight is one number for several inputs.
    leak : float or Brian2 rate
        How fast a unit forgets, in 1/s.
    """
    weights = _per_input(spike_weight, inputs)
    signs = np.vstack([np.eye(len(weights)), -np.eye(len(weights))])
    thresholds = np.tile(weights, 2)
    leaks = _leaks(leak, len(thresholds))
    return Units("lif", signs.T * thresholds, thresholds, leaks, np.diag(thresholds), signs, signs.T)


def general_lif_units(directions: ArrayLike, thresholds: ArrayLike, *, leak: Any = 0.0) -> Units:
    """Return LIF units with any M (m, L), Θ (L,) and Λ (L,), and a drive g ≥ 0 with M Θ⁻¹ g = v.

    Parameters
    ----------
    directions : array (m, L)
        M: the impulse of each unit's spike. Their cone must be the whole space.
    thresholds : array (L,)
        Θ, positive.
    leak : float or array (L,)
        Λ, in 1/s.
    """
    M = _directions(directions)
    theta = _positive("thresholds", thresholds, M.shape[1])
    signs = np.vstack([np.eye(len(M)), -np.eye(len(M))])
    mixer = theta[:, None] * axis_combinations(M)
    return Units("lif", M, theta, _leaks(leak, len(theta)), np.diag(theta), signs, M / theta, mixer)


def coupled_units(
    spike_weight: ArrayLike, *, inputs: int | None = None, leak: Any = 0.0, directions: ArrayLike | None = None
) -> Units:
    """Return reset-coupled units with M = diag(spike_weight) · directions. The default is [I, -1].

    Inner products are taken after each input is divided by its spike weight, so the inputs' physical
    units do not matter. With one weight for all inputs this is z = Mᵀw, with thresholds ‖μ‖².

    Parameters
    ----------
    spike_weight : float or array (m,)
        The impulse of one spike, in input units times seconds.
    inputs : int, optional
        m, if the weight is one number for several inputs.
    leak : float or Brian2 rate
        How fast a unit forgets, in 1/s.
    directions : array (m, L), optional
        Before the weights. Their cone must be the whole space.
    """
    shape = None if directions is None else _directions(directions)
    weights = _per_input(spike_weight, inputs if shape is None or inputs else len(shape))
    if shape is None:
        shape = np.c_[np.eye(len(weights)), -np.ones(len(weights))]
    if len(shape) != len(weights):
        raise ValueError(f"directions: must have one row for each of {len(weights)} inputs (got {len(shape)})")
    axis_combinations(shape)
    leaks = _leaks(leak, shape.shape[1])
    if np.ptp(leaks) > 0:
        raise ValueError(f"leak: coupled units must share one leak (got {leaks})")
    scale = weights[0] if np.ptp(weights) == 0 else np.exp(np.log(weights).mean())
    resets = scale**2 * shape.T @ shape
    encoder = shape.T * (scale**2 / weights)
    readout = (weights / scale**2)[:, None] * np.linalg.pinv(shape.T)
    return Units("coupled", weights[:, None] * shape, np.diag(resets).copy(), leaks, resets, encoder, readout)


def _directions(value: ArrayLike) -> np.ndarray:
    matrix = np.array(value, dtype=float)
    if matrix.ndim != 2 or not matrix.size or not np.isfinite(matrix).all():
        raise ValueError(f"directions: must be a finite matrix, inputs by units (got shape {matrix.shape})")
    return matrix


def _per_input(spike_weight: ArrayLike, inputs: int | None) -> np.ndarray:
    return _positive("spike_weight", spike_weight, inputs or np.size(spike_weight))


def _spread(name: str, value: ArrayLike, size: int) -> np.ndarray:
    array = np.array(value, dtype=float)
    if array.ndim > 1 or array.size not in (1, size):
        raise ValueError(f"{name}: must be one number or {size} (got shape {array.shape})")
    return np.broadcast_to(array, size).copy()


def _positive(name: str, value: ArrayLike, size: int) -> np.ndarray:
    array = _spread(name, value, size)
    if not (np.isfinite(array) & (array > 0)).all():
        raise ValueError(f"{name}: must be positive and finite (got {array})")
    return array


def _leaks(leak: Any, size: int) -> np.ndarray:
    if hasattr(leak, "dim"):
        from brian2 import Hz, have_same_dimensions

        if not have_same_dimensions(leak, Hz):
            raise ValueError(f"leak: must be a rate (got {leak})")
    leaks = _spread("leak", leak, size)
    if not (np.isfinite(leaks) & (leaks >= 0)).all():
        raise ValueError(f"leak: must be zero or positive (got {leak})")
    return leaks


def lateral_resets(agents: Sequence[Units]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return (source, target, weight) for every pair of distinct units of one agent, numbered across agents."""
    synapses = []
    first = 0
    for units in agents:
        target, source = np.nonzero(1 - np.eye(units.count))
        synapses.append((first + source, first + target, units.resets[target, source]))
        first += units.count
    sources, targets, weights = map(np.concatenate, zip(*synapses, strict=True))
    return sources, targets, weights
