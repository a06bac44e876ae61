"""A filter of first order. SciPy has one, but scipy.signal takes longer to import than a design takes."""

import numpy as np
from scipy.linalg import lapack


def first_order(signals: np.ndarray, now: float, before: float, pole: float) -> np.ndarray:
    """Return y[k] = pole · y[k-1] + now · x[k] + before · x[k-1] along the last axis, from rest."""
    forcing = now * np.ascontiguousarray(signals, dtype=float)
    forcing[..., 1:] += before * signals[..., :-1]
    if not forcing.size:
        return forcing
    # That recursion is a system with two diagonals, which LAPACK solves by substitution.
    length = forcing.shape[-1]
    diagonals = np.full((2, length), -pole, order="F")
    filtered, _ = lapack.dtbtrs(diagonals, forcing.reshape(-1, length).T, uplo="L", diag="U", overwrite_b=True)
    return np.asarray(filtered.T.reshape(forcing.shape))
