"""Formations of any size and shape, for the benchmarks and the tests."""

from itertools import pairwise
from typing import Any

import networkx as nx
import numpy as np

import neuroctl
from plant_bridge import LinearPlant, clohessy_wiltshire


def formation(graph: Any, *, decay_rate: float = 0.5, method: str = "paper", seed: int = 0) -> neuroctl.Scenario:
    """Return the spacecraft example with one random spacecraft on each node of the graph."""
    example, rng = neuroctl.load_scenario("spacecraft"), np.random.default_rng(seed)
    model = example.agents[0]
    agents = [
        neuroctl.Agent(
            name=str(node),
            target=rng.uniform(-12, 12, 2),
            frequencies=model.frequencies,
            experiment=model.experiment,
            plant=clohessy_wiltshire(
                rng.uniform(10.5, 13.5),
                model.frequencies[0],
                x0=[*rng.uniform(-6, 6, 2), 0, 0],
                disturbance=rng.uniform(-3e-4, 3e-4, 2),
            ),
        )
        for node in graph
    ]
    design = {"decay_rate": decay_rate, "method": method}
    return neuroctl.Scenario(
        agents=agents, graph=graph, design=design, units=example.units, simulation=example.simulation
    )


def shallow_graph(count: int, seed: int = 0) -> nx.DiGraph:
    """Return three layers: a tenth of leaders, then two layers whose agents each hear two of the layer above."""
    rng, graph = np.random.default_rng(seed), nx.DiGraph()
    graph.add_nodes_from(range(count))
    layers = np.split(np.arange(count), [max(2, count // 10), max(4, 4 * count // 10)])
    for above, layer in pairwise(layers):
        graph.add_edges_from(
            (int(source), int(node)) for node in layer for source in rng.choice(above, 2, replace=False)
        )
    return graph


def platoon(count: int) -> neuroctl.Scenario:
    """Return vehicles of which each follows the one ahead."""
    plant = LinearPlant([[0, 1, 0], [0, 0, 1], [0, 0, -2]], [[0], [0], [2]], [[1, 0, 0]])
    agents = [
        neuroctl.Agent(name=str(k), R_ii=1, Q_ii=2 if k else -2, R_ij={str(k - 1): -2} if k else {}, plant=plant)
        for k in range(count)
    ]
    return neuroctl.Scenario(agents=agents, design={"decay_rate": 0.3})
