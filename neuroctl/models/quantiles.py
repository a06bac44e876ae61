"""The quantile that sizes a confidence region for a matrix of regression coefficients."""

import numpy as np
from scipy import special

# The Tracy-Widom law is close to that of scale · Gamma(shape) - shift.
_GAMMA_SHAPE = 46.446
_GAMMA_SCALE = 0.186054
_GAMMA_SHIFT = 9.84801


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
