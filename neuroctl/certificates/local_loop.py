"""One agent's closed loop about its steady state, with all that is unknown as bounded inputs."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from neuroctl.models.consistent_set import Ellipsoid
from neuroctl.scenario.options import REALIZATIONS
from neuroctl.synthesis.controller import AgentDesign


@dataclass(frozen=True, eq=False)
class LocalLoop:
    """δχ = A χ + B q + heard · n,   outputs = C χ + D q,   in the state χ = [x + B w; ζ].

    n is Σ_j R_ij y_j. The outputs are y, then z1 = W [x; v - λ w], then z3 = W_C x. The inputs q come in
    groups: the hulls that hold w, and the balls of the model errors d1, d2 and d3, where
    ‖d1‖ ≤ ‖z1‖, ‖d2‖ ≤ ‖W_u w‖ and ‖d3‖ ≤ ‖z3‖.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    heard: np.ndarray
    outputs: tuple[int, int, int]  # the rows of y, z1 and z3
    sizes: list[int]  # the columns of each group
    roles: list[str]  # of each group: "lif", "coupled", "d1", "d2" or "d3"
    d2_radius: dict[str, float]  # for each realization
    step: float
    owed: tuple[np.ndarray, np.ndarray]  # B and D for w itself
    most_owed: dict[str, np.ndarray]  # for each realization, the largest size of each entry of w

    def inputs(self, role: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the columns of B and of D that have this role."""
        columns = np.repeat(self.roles, self.sizes) == role
        return self.B[:, columns], self.D[:, columns]


def local_loop(agent: AgentDesign, dynamics: Ellipsoid, outputs: Ellipsoid) -> LocalLoop:
    n, (m, size) = len(dynamics.centre), agent.K.shape
    k1, k3 = dynamics.left.shape[1], outputs.left.shape[1]
    # Each signal is written as the matrix that takes [χ; w; d1; d2; d3] to it.
    x_c, zeta, w, d1, d2, d3 = np.vsplit(np.eye(size + m + 2 * k1 + k3), np.cumsum([n, size - n, m, k1, k1]))
    x = x_c - dynamics.centre[:, n:] @ w - dynamics.left @ d2
    leak = agent.leak * special.exprel(-agent.leak * agent.step)
    regressor = np.vstack([x, agent.K @ np.vstack([x, zeta]) - leak * w])
    Pi, Pi_hat = agent.models.internal_model(len(agent.cost.S))
    y = outputs.centre @ x + outputs.left @ d3
    flow = np.vstack([dynamics.centre @ regressor + dynamics.left @ d1, Pi @ zeta + Pi_hat @ agent.cost.S @ y])
    watched = [y, (dynamics.right @ regressor)[: n + m if k1 else 0], (outputs.right @ x)[: n if k3 else 0]]

    hulls = {kind: agent.units(kind).owed_set() for kind in REALIZATIONS}
    groups = [(kind, w.T @ hull) for kind in REALIZATIONS for hull in hulls[kind]]
    groups += [(role, ball.T) for role, ball in (("d1", d1), ("d2", d2), ("d3", d3)) if len(ball)]
    columns = np.hstack([group for _, group in groups])
    return LocalLoop(
        A=flow[:, :size],
        B=flow @ columns,
        C=np.vstack(watched)[:, :size],
        D=np.vstack(watched) @ columns,
        heard=zeta[:, :size].T @ Pi_hat,
        outputs=(len(watched[0]), len(watched[1]), len(watched[2])),
        sizes=[group.shape[1] for _, group in groups],
        roles=[role for role, _ in groups],
        d2_radius={
            kind: _largest_norm([dynamics.right[:, n:] @ hull for hull in hulls[kind]]) for kind in REALIZATIONS
        },
        step=agent.step,
        owed=(flow @ w.T, np.vstack(watched) @ w.T),
        most_owed={kind: _largest_entries(hulls[kind]) for kind in REALIZATIONS},
    )


def _largest_entries(hulls: list[np.ndarray]) -> np.ndarray:
    """Return each entry's largest size over a Minkowski sum of hulls."""
    return np.maximum(sum(hull.max(axis=1) for hull in hulls), -sum(hull.min(axis=1) for hull in hulls))


def _largest_norm(hulls: list[np.ndarray]) -> float:
    """Bound the norm over a Minkowski sum of hulls."""
    by_rows = np.linalg.norm(_largest_entries(hulls))
    return float(min(by_rows, sum(np.linalg.norm(hull, axis=0).max() for hull in hulls)))
