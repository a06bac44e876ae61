"""The geometry of impulse directions."""

import numpy as np
from scipy.optimize import lsq_linear, nnls
from scipy.spatial import HalfspaceIntersection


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
