"""The small-gain condition that lets each agent on a cycle design alone."""

import numpy as np
from scipy import sparse

from neuroctl.base.errors import refusal
from neuroctl.base.wording import listing
from neuroctl.scenario.game import Game, cycles

# An agent may use this share of the room between a loop gain of one, which tracking needs, and the limit.
_ROOM_USED = 0.9


def loop_gain_limits(game: Game) -> dict[str, float]:
    """Return, for each agent on a cycle, the H∞ norm from best response to output that it must stay under."""
    limits: dict[str, float] = {}
    for members in cycles(game.graph):
        strength = coupling_strength(game, members)
        if strength >= 1 - 1e-6:
            raise refusal(
                "coupling-too-strong",
                f"agents {listing(members)}: the coupling around their cycle is too strong to certify: its gain is "
                f"{strength:.3g}, and must be below 1",
                "Raise their R_ii, weaken their R_ij, or remove an edge",
            )
        limits |= dict.fromkeys(members, 1 + _ROOM_USED * (1 / max(strength, 1e-6) - 1))
    return limits


def coupling_strength(game: Game, members: list[str]) -> float:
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
