"""What each agent on a cycle must keep to, so that it can still design alone. See Theorem 3 in docs/proofs.md."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from neuroctl.certificates.network import LARGEST_WHOLE_CYCLE
from neuroctl.common.errors import refusal
from neuroctl.common.wording import listing
from neuroctl.scenario.game import Game, cycles

# An agent may use this share of the room between a loop gain of one, which tracking needs, and the limit.
_ROOM_USED = 0.9
# Below this strength, agents have room enough when they design for their own costs.
_WEAK = 0.9


class CycleLimit(NamedTuple):
    loop_gain: float  # the H∞ norm from best response to output that the agent must stay under
    own_gain: float  # it designs as if its Hessian were so many times as large


def cycle_limits(game: Game, may_centre: bool) -> dict[str, CycleLimit]:
    """Return the limit of each agent on a cycle."""
    limits: dict[str, CycleLimit] = {}
    for members in cycles(game.graph):
        strength, own_gain = _strength(game, members), 1.0
        can_centre = may_centre and len(members) <= LARGEST_WHOLE_CYCLE
        if strength > _WEAK and can_centre and (centred := _centred(game, members))[0] < strength - 1e-6:
            strength, own_gain = centred
        if strength >= 1 - 1e-6:
            cause = (
                "their game is not strongly monotone, so following the gradients may lead away from the equilibrium"
                if can_centre
                else f"its gain is {strength:.3g}, and must be below 1 for the paper's method or for over "
                f"{LARGEST_WHOLE_CYCLE} agents"
            )
            raise refusal(
                "coupling-too-strong",
                f"agents {listing(members)}: the coupling around their cycle is too strong to certify: {cause}",
                "Raise their R_ii, weaken their R_ij, or remove an edge",
            )
        limits |= dict.fromkeys(members, CycleLimit(1 + _ROOM_USED * (1 / max(strength, 1e-6) - 1), own_gain))
    return limits


def _centred(game: Game, members: list[str]) -> tuple[float, float]:
    """Return the least ‖Δ‖, and its c, in S^-½ R̃ S^-½ = c (I + Δ). It is under one if the game is strongly monotone."""
    from scipy.optimize import minimize_scalar

    index = np.concatenate([np.r_[game.slices[name]] for name in members])
    unit = linalg.block_diag(*(np.linalg.inv(game.costs[name].whitener) for name in members))
    matrix = unit.T @ game.matrix[index][:, index].toarray() @ unit
    # ‖Δ‖ is convex in 1 / c.
    most = 2 / np.linalg.norm(matrix, 2)
    found = minimize_scalar(
        lambda share: np.linalg.norm(share * matrix - np.eye(len(matrix)), 2),
        bounds=(0, most),
        options={"xatol": 1e-6 * most},
    )
    return float(found.fun), float(1 / found.x)


def _strength(game: Game, members: list[str]) -> float:
    """Bound, from above, the spectral radius of the matrix of ‖S_i^-½ R_ij S_j^-½‖ over these agents."""
    index = {name: k for k, name in enumerate(members)}
    unit = {name: np.linalg.inv(game.costs[name].whitener) for name in members}
    norms = sparse.dok_array((len(members), len(members)))
    for name in members:
        for other, block in game.costs[name].R_ij.items():
            if other in index:
                norms[index[name], index[other]] = np.linalg.norm(unit[name].T @ block @ unit[other], 2)
    matrix = norms.tocsr()
    vector = np.ones(len(members))
    bound = np.inf
    # Every positive vector gives an upper bound (Collatz-Wielandt); power iteration makes it tight.
    for _ in range(2000):
        image = matrix @ vector
        ratios = image / vector
        bound = min(bound, ratios.max())
        if np.ptp(ratios) <= 1e-9 * bound:
            break
        vector = np.maximum((image + bound * vector) / (2 * bound * vector.max()), 1e-200)
    return float(bound)
