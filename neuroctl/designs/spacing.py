"""How near the agents of a formation come to each other, and whether their errors grow along a chain."""

from collections.abc import Iterator
from typing import NamedTuple

import networkx as nx
import numpy as np

from neuroctl.common.findings import Finding
from neuroctl.designs.core import DesignCore
from neuroctl.scenario.game import Game

_PAIRS_AT_ONCE = 100_000  # times samples
_GROWTH = 2.0


class Approach(NamedTuple):
    distance: float
    time: float
    agents: tuple[str, str]

    def __str__(self) -> str:
        return f"{self.agents[0]!r} and {self.agents[1]!r} come within {self.distance:.2g} at {self.time:.3g} s"


def is_formation(game: Game) -> bool:
    """Whether the outputs are alike, and each agent is drawn to those that it hears."""
    blocks = [block for cost in game.costs.values() for block in cost.R_ij.values()]
    size = len(game.offset) // len(game.costs)
    alike = all(len(cost.Q_ii) == size for cost in game.costs.values())
    return bool(blocks) and alike and all(b[0, 0] < 0 and np.array_equal(b, b[0, 0] * np.eye(size)) for b in blocks)


def closest_approach(design: DesignCore, t: np.ndarray, y: np.ndarray) -> Approach | None:
    """Return the least distance between two agents' outputs, on straight lines from each sample to the next."""
    from scipy.spatial import KDTree

    names = list(design.game.costs)
    if len(names) < 2 or len(t) < 2 or not (design.separation or is_formation(design.game)) or not np.isfinite(y).all():
        return None
    places = y.reshape(len(t), len(names), -1)
    places = places - places.mean(axis=1, keepdims=True)
    best = Approach(np.inf, 0.0, (names[0], names[1]))
    length = max(1, _PAIRS_AT_ONCE // len(names) ** 2)
    for first in range(0, len(t) - 1, length):
        block = places[first : first + length + 1]
        tree = KDTree(block[0])
        # Only pairs that start within this reach can beat the best so far.
        reach = min(best.distance, tree.query(block[0], 2)[0][:, 1].min())
        reach += 2 * np.linalg.norm(block - block[0], axis=2).max()
        pairs = tree.query_pairs(reach * (1 + 1e-9), output_type="ndarray")
        if not len(pairs):
            continue
        gaps = block[:, pairs[:, 0]] - block[:, pairs[:, 1]]
        moves = np.diff(gaps, axis=0)
        shares = np.clip(-(gaps[:-1] * moves).sum(axis=2) / ((moves**2).sum(axis=2) + 1e-300), 0, 1)
        distances = np.linalg.norm(gaps[:-1] + shares[..., None] * moves, axis=2)
        row, pair = np.unravel_index(distances.argmin(), distances.shape)
        if distances[row, pair] < best.distance:
            time = np.interp(shares[row, pair], [0, 1], t[first + row : first + row + 2])
            best = Approach(float(distances[row, pair]), float(time), (names[pairs[pair, 0]], names[pairs[pair, 1]]))
    return best


def too_close(design: DesignCore, approach: Approach | None, code: str, ripple: bool) -> Iterator[Finding]:
    """With `ripple`, the path is that of the analogue loop, and spikes may take each agent its bound off it."""
    if approach is None or design.separation is None:
        return
    margin = 0.0
    if ripple:
        sizes = [sorted(map(np.linalg.norm, each.output_bounds.values()))[-2:] for each in design.certificate.values()]
        margin = float(max(map(sum, sizes)))
    if approach.distance - margin < design.separation:
        spikes = f", spikes may take up to {margin:.2g} off that" if margin else ""
        message = f"{approach}{spikes}, and the separation is {design.separation:g}"
        remedy = "Lengthen move_time, start them further apart, or lead them past each other with a schedule"
        if approach.distance >= design.separation:
            remedy = "Lower spike_weight"
        yield Finding(code, "no", message, remedy)


def growing_errors(design: DesignCore, y: np.ndarray, offsets: np.ndarray | None) -> Iterator[Finding]:
    """Say so if the last agents of a chain stray far further from their best responses than the first follower."""
    game = design.game
    if not (is_formation(game) and nx.is_directed_acyclic_graph(game.graph)):
        return
    errors = game.split(game.pseudo_gradient(y) + (0.0 if offsets is None else offsets))
    strays = {name: np.linalg.norm(np.linalg.solve(game.costs[name].S, e.T), axis=0) for name, e in errors.items()}
    _, *ranks = nx.topological_generations(game.graph)
    first, last = (max(rank, key=lambda name: strays[name].max()) for rank in (ranks[0], ranks[-1]))
    # What an agent starts with, or is given by a new target of its own, is not handed down.
    if any(entry.agent == last for entry in design.schedule):
        return
    at_the_start = max(stray[0] for stray in strays.values())
    if strays[last].max() > _GROWTH * max(strays[first].max(), at_the_start):
        message = (
            f"errors grow along the chain: {first!r} strays by up to {strays[first].max():.2g} from its place, and "
            f"{last!r} by {strays[last].max():.2g}"
        )
        yield Finding("errors-grow", "yes", message, "Lengthen move_time, or let each agent hear the leader too")
