"""Spikes between agents: what they cost, and whether the certificate holds on random networks."""

import warnings
from collections import Counter
from collections.abc import Iterator

import networkx as nx
import numpy as np
from joblib import Parallel, delayed
from networks import formation, shallow_graph
from speed import timed

import neuroctl
from plant_bridge import LinearPlant

NETWORKS = 220


def spacecraft() -> Iterator[list]:
    """The LIF spacecraft for 30 s, with a move of 10 s."""
    scenario = neuroctl.load_scenario("spacecraft").changed({"move_time": 10, "duration": 30})
    cases = {
        "continuous": None,
        "`threshold` left out": {},
        "0.05 m": {"threshold": 0.05},
        "0.1 m": {"threshold": 0.1},
        "0.05 m, a delay of 20 ms": {"threshold": 0.05, "delay": 0.02},
        "0.05 m, that delay, and 1% lost": {"threshold": 0.05, "delay": 0.02, "loss": 0.01},
    }
    yield ["links", "link spikes", "of those, at rest", "heartbeats", "δ", "observed ‖F(y)‖"]
    for name, links in cases.items():
        result = neuroctl.run(scenario.changed({"links": links}), units="lif")
        run = result.runs["lif"]
        counts = [run.effort.get(key, "") for key in ("link_spikes", "link_spikes_at_rest", "link_heartbeats")]
        yield [name, *counts, result.design.certificate["lif"].delta, run.audit.observed_delta]


def random_network(seed: int) -> neuroctl.Scenario:
    """Two to five plants on a random graph. Half have cycles, and a third are designed from inputs and outputs."""
    rng = np.random.default_rng([seed, 30])
    count = int(rng.integers(2, 6))
    graph = nx.path_graph(count, nx.DiGraph)
    graph.add_edges_from((j, i) for i in range(count) for j in range(i) if rng.random() < 0.3)
    if seed % 2:
        graph.add_edge(count - 1, 0)
    sampled = seed % 3 == 0
    agents = []
    for node in graph:
        lag, gain = rng.uniform(0.5, 2.0, 2)
        if rng.random() < 0.5:
            plant = LinearPlant([[-1 / lag]], [[gain]], [[1]], x0=[0])
        else:
            plant = LinearPlant([[-1 / lag, 1], [0, -3]], [[0], [3 * gain]], [[1, 0]], x0=[0, 0])
        experiment = {"measure": "outputs", "sample_time": 0.1, "samples": 800, "hold": 8} if sampled else None
        agents.append(neuroctl.Agent(name=str(node), target=rng.uniform(-1, 1), plant=plant, experiment=experiment))
    links = {
        "threshold": None if rng.random() < 0.3 else 10 ** rng.uniform(-2.5, -1),
        "delay": rng.choice([0.0, 0.02, 0.15, 0.5]),
        "loss": rng.choice([0.0, 0.02, 0.3]),
    }
    if links["loss"] > 0.1:
        links["lost_in_a_row"] = 7
    design = {} if sampled else {"decay_rate": 0.3}
    return neuroctl.Scenario(agents=agents, graph=graph, links=links, design=design, simulation={"seed": seed})


def trial(seed: int) -> tuple[str, float]:
    """Return how a long run went, and its error at the end as a share of δ."""
    scenario = random_network(seed)
    units = "coupled" if seed % 5 == 0 else "lif"
    with warnings.catch_warnings(action="ignore"):
        try:
            result = neuroctl.run(scenario, units=units)
        except neuroctl.NoDesignError:
            return "no design", np.nan
        except neuroctl.DivergenceError as error:
            result = error.result
    run = result.runs[units]
    certificate = result.design.certificate[units]
    if certificate.delta is None:
        return "no bound", np.nan
    if run.links.lost_in_a_row > result.design.links.lost_in_a_row:
        return "more losses in a row than stated", np.nan
    late = run.t >= 0.9 * run.t[-1]
    errors = np.abs(run.y[late] - result.design.game.equilibrium).max(axis=0)
    share = run.final(run.gradient_norm) / certificate.delta
    worst = max(share, (errors / np.concatenate(list(certificate.output_bounds.values()))).max())
    return "outside the certificate" if worst > 1 or run.audit.violated else "within the certificate", share


def campaign() -> Iterator[list]:
    trials = Parallel(-1)(delayed(trial)(seed) for seed in range(NETWORKS))
    counts = Counter({"outside the certificate": 0})
    counts.update(outcome for outcome, _ in trials)
    yield ["", f"of {NETWORKS} networks"]
    yield from ([outcome, count] for outcome, count in counts.most_common())
    shares = [share for _, share in trials]
    yield ["observed ‖F(y)‖ / δ: median and most", f"{np.nanmedian(shares):.2g}, {np.nanmax(shares):.2g}"]


def at_scale() -> Iterator[list]:
    """1,000 LIF spacecraft for 20 s at dt = 0.4 ms. The two take turns, and each keeps its better time."""
    scenario = formation(shallow_graph(1000))
    continuous = neuroctl.design(scenario)
    with_links = scenario.changed({"links": {"threshold": 0.05, "delay": 0.02, "loss": 0.01}})
    designs = [continuous, neuroctl.run(with_links, design=continuous, units="analogue", duration=0.1).design]
    keys = {"dt": 4e-4, "duration": 20}
    rounds = [[timed(neuroctl.simulate, each, scenario.plants(), **keys)[0] for each in designs] for _ in range(2)]
    without, linked = np.min(rounds, axis=0)
    yield ["continuous (s)", "with links (s)", "ratio"]
    yield [without, linked, linked / without]
