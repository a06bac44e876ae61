"""The linear part of the controllers: internal models and gains, for all agents together."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from plant_bridge.arrays import block_diagonal, checked, square, zero_order_hold


class Feedback:
    """e = R y + offset,   dζ_i/dt = Pi_i ζ_i + Pi_hat_i e_i,   v_i = K_i [x_i; ζ_i].

    `K`, `Pi`, `Pi_hat` and `zeta0` hold one array for each agent. R (dense or sparse) and `offset` span
    all outputs. For set-point control, R = I and offset = -target.
    """

    def __init__(
        self,
        *,
        K: Sequence[ArrayLike],
        Pi: Sequence[ArrayLike],
        Pi_hat: Sequence[ArrayLike],
        R: Any,
        offset: ArrayLike,
        zeta0: Sequence[ArrayLike] | None = None,
    ) -> None:
        if not len(K) == len(Pi) == len(Pi_hat) > 0:
            raise ValueError(
                f"K, Pi, Pi_hat: must hold one matrix for each agent (got {len(K)}, {len(Pi)}, {len(Pi_hat)})"
            )
        self.K = [checked("K", gain, None, None) for gain in K]
        self.Pi = [square("Pi", matrix) for matrix in Pi]
        self.Pi_hat = [checked("Pi_hat", hat, len(pi), None) for hat, pi in zip(Pi_hat, self.Pi, strict=True)]
        outputs = sum(hat.shape[1] for hat in self.Pi_hat)
        self.R = sparse.csr_array(R if sparse.issparse(R) else checked("R", R, None, None))
        if self.R.shape != (outputs, outputs):
            raise ValueError(f"R: must have shape {outputs} × {outputs} (got {self.R.shape})")
        self.offset = checked("offset", offset, outputs)
        size = sum(map(len, self.Pi))
        self.zeta0 = checked("zeta0", np.zeros(size) if zeta0 is None else np.concatenate(zeta0), size)

    def check_fits(self, sizes: Sequence[tuple[int, int, int]]) -> None:
        """Raise unless the plants' (states, inputs, outputs) are the controllers'."""
        if len(sizes) != len(self.K):
            raise ValueError(f"plants: must be one for each of {len(self.K)} controllers (got {len(sizes)})")
        for index, (size, K, hat) in enumerate(zip(sizes, self.K, self.Pi_hat, strict=True)):
            wanted = (K.shape[1] - len(hat), len(K), hat.shape[1])
            if size != wanted:
                raise ValueError(f"plant {index + 1}: must have (states, inputs, outputs) = {wanted} (got {size})")

    def gains(self) -> tuple[Any, Any]:
        """Return sparse (K_x, K_ζ) of v = K_x x + K_ζ ζ."""
        split = [np.hsplit(K, [K.shape[1] - len(Pi)]) for K, Pi in zip(self.K, self.Pi, strict=True)]
        return block_diagonal([pair[0] for pair in split]), block_diagonal([pair[1] for pair in split])

    def internal_models(self, dt: float | None) -> tuple[Any, Any]:
        """Return sparse (Pi, Pi_hat), or for a dt the pair of ζ ← Φ ζ + Γ e with e held over the step."""
        pairs = list(zip(self.Pi, self.Pi_hat, strict=True))
        if dt is not None:
            pairs = [zero_order_hold(Pi, hat, dt) for Pi, hat in pairs]
        return block_diagonal([pair[0] for pair in pairs]), block_diagonal([pair[1] for pair in pairs])
