"""Shape checks, and the exact discretisation that every linear part uses."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.linalg.lapack import dgebal

# Up to about this many entries, a dense product beats a sparse one.
_DENSE_ENTRIES = 4_000


def checked(name: str, value: Any, *shape: int | None) -> np.ndarray:
    """Return `value` as a finite, read-only float array of this shape. None matches any length."""
    try:
        array = np.array(value, dtype=float, ndmin=len(shape))
    except (TypeError, ValueError):
        raise ValueError(f"{name}: must hold numbers only, in rows of one length") from None
    if not _has_shape(array, shape):
        wanted = " × ".join("any" if length is None else str(length) for length in shape)
        got = " × ".join(map(str, array.shape))
        raise ValueError(f"{name}: must have shape {wanted} (got {got})")
    if not np.isfinite(array).all():
        raise ValueError(f"{name}: must be finite (got NaN or infinity)")
    array.flags.writeable = False
    return array


def _has_shape(array: np.ndarray, shape: Sequence[int | None]) -> bool:
    if array.ndim != len(shape):
        return False
    return all(wanted is None or wanted == got for wanted, got in zip(shape, array.shape, strict=True))


def square(name: str, value: Any) -> np.ndarray:
    """Return `value` as a finite, read-only square matrix of any size."""
    array = checked(name, value, None, None)
    return checked(name, array, len(array), len(array))


def balance(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (D⁻¹ matrix D, diagonal of D), with rows and columns of like size. D holds powers of two."""
    if not matrix.size:
        return matrix, np.ones(0)
    # This is the routine behind SciPy's matrix_balance, which on a small matrix takes ten times as long.
    balanced, _, _, scale, _ = dgebal(np.asarray_chkfinite(matrix), scale=1, permute=0)
    return balanced, scale


def zero_order_hold(A: np.ndarray, B: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """Return (Φ, Γ) of x ← Φ x + Γ u, which is exact for dx/dt = A x + B u with u held over dt."""
    n, m = B.shape
    # States and inputs are scaled first, so that their physical units cost the exponential no accuracy.
    balanced, scale = balance(A)
    inputs = B * dt / scale[:, None]
    input_scale = np.abs(inputs).max(axis=0, initial=0.0)
    input_scale[input_scale == 0] = 1.0
    # exp([A B; 0 0] dt) = [Φ Γ; 0 I]
    augmented = np.zeros((n + m, n + m))
    augmented[:n, :n] = balanced * dt
    augmented[:n, n:] = inputs / input_scale
    top_rows = expm(augmented)[:n] * scale[:, None]
    Phi = top_rows[:, :n] / scale
    Gamma = top_rows[:, n:] * input_scale
    return Phi, Gamma


def block_diagonal(blocks: Sequence[np.ndarray]) -> Any:
    """Return a CSR array that stores the blocks' nonzero entries alone."""
    # One sparse array among the blocks makes the result an array, in every version of SciPy.
    matrix = sparse.block_diag([sparse.coo_array(blocks[0]), *blocks[1:]], format="csr")
    matrix.eliminate_zeros()
    return matrix


def compact(matrix: Any) -> Any:
    """Convert a sparse matrix to dense or CSR form, whichever multiplies faster."""
    if np.prod(matrix.shape) <= _DENSE_ENTRIES:
        return matrix.toarray()
    return sparse.csr_array(matrix)


def bound_product(matrix: Any, source: np.ndarray, target: np.ndarray) -> Callable[[], Any]:
    """Return a function that writes matrix · source to target."""
    # SciPy's product has no `out`, and takes microseconds to begin, so here a dense one pays for longer.
    if np.prod(matrix.shape) > 5 * _DENSE_ENTRIES:
        return lambda: np.copyto(target, matrix @ source)
    return partial(np.dot, sparse.csr_array(matrix).toarray(), source, target)


def consecutive_indices(sizes: Sequence[int], first: int = 0) -> list[np.ndarray]:
    """Return the indices of parts of these sizes that follow each other, from `first` on."""
    indices = first + np.arange(sum(sizes))
    boundaries = np.cumsum(sizes)[:-1]
    return np.split(indices, boundaries)
