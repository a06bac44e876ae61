"""How large a set must be to hold the truth at a confidence."""

import numpy as np
from scipy import special


def greatest_root(rows: int, columns: int, spare: int, confidence: float) -> float:
    """Return the quantile of λ_max(E⁻¹H), for Wishart H and E with `columns` and `spare` degrees of freedom.

    It is exact (an F quantile) for one row or column. Otherwise it is the Tracy-Widom approximation of
    Roy's greatest root, with that law's quantile from a shifted gamma distribution.
    """
    if min(rows, columns) == 1:
        top = max(rows, columns)
        bottom = spare - rows + 1
        return float(special.fdtri(top, bottom, confidence) * top / bottom)
    total = spare + columns - 1
    gamma, phi = (2 * np.arcsin(np.sqrt((size - 0.5) / total)) for size in sorted((rows, columns)))
    centre = 2 * np.log(np.tan((phi + gamma) / 2))
    spread = (16 / (total**2 * np.sin(phi + gamma) ** 2 * np.sin(phi) * np.sin(gamma))) ** (1 / 3)
    return float(np.exp(centre + spread * (special.gammaincinv(46.446, confidence) * 0.186054 - 9.84801)))
