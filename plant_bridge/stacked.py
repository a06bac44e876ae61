"""Linear plants and their internal models as one sparse system."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from plant_bridge.arrays import block_diagonal, zero_order_hold
from plant_bridge.feedback import Feedback
from plant_bridge.linear import LinearPlant


@dataclass(frozen=True, eq=False)
class Stacked:
    """ds/dt = flow · s + held · u, or s ← flow · s + held · u for a time step. An impulse adds jump · u.

    The state s is every plant's [x; ω], then every ζ, then a constant one. All matrices are sparse.
    """

    flow: Any
    held: Any
    jump: Any
    command: Any  # v = command · s
    output: Any  # y = output · s
    x_index: np.ndarray  # x = s[x_index]
    initial: np.ndarray

    @property
    def analogue(self) -> Any:
        """The closed loop under u = v."""
        return (self.flow + self.held @ self.command).tocsr()


def stack(plants: Sequence[LinearPlant], feedback: Feedback, dt: float | None = None) -> Stacked:
    """Return the network in continuous time, or for a dt with u and e held over each step."""
    feedback.check_fits([(len(plant.A), plant.inputs, len(plant.C)) for plant in plants])
    As, Bs, Cs, starts = zip(*(plant.with_exosystem() for plant in plants), strict=True)
    pairs = [(A, B) if dt is None else zero_order_hold(A, B, dt) for A, B in zip(As, Bs, strict=True)]
    C = block_diagonal(Cs)
    Pi, Pi_hat = feedback.internal_models(dt)
    flow = sparse.block_array(
        [
            [block_diagonal([pair[0] for pair in pairs]), None, None],
            [Pi_hat @ feedback.R @ C, Pi, sparse.csr_array((Pi_hat @ feedback.offset)[:, None])],
            [None, None, sparse.csr_array([[0.0 if dt is None else 1.0]])],
        ],
        format="csr",
    )
    identity = sparse.eye_array(flow.shape[0], format="csr")
    plant_part, zeta_part = identity[: C.shape[1]], identity[C.shape[1] : -1]
    is_x = [np.arange(len(start)) < len(plant.A) for plant, start in zip(plants, starts, strict=True)]
    x_index = np.flatnonzero(np.concatenate(is_x))
    K_x, K_zeta = feedback.gains()
    return Stacked(
        flow=flow,
        held=(plant_part.T @ block_diagonal([pair[1] for pair in pairs])).tocsr(),
        jump=(plant_part.T @ block_diagonal(Bs)).tocsr(),
        command=(K_x @ identity[x_index] + K_zeta @ zeta_part).tocsr(),
        output=(C @ plant_part).tocsr(),
        x_index=x_index,
        initial=np.concatenate([*starts, feedback.zeta0, [1.0]]),
    )
