"""The paper's formation, built in Python: seven spacecraft, a graph, and no model for the design."""

import networkx as nx

import neuroctl
from plant_bridge import clohessy_wiltshire

MEAN_MOTION = 1.1068e-3
STARTS = [(-5, 5), (4, 3), (-6, 5), (5, 5), (-3, -5), (3, -5), (8, -5)]
TARGETS = [(0, 8), (-10, 10), (15, 12), (-10, 0), (10, 0), (-9, -9), (9, -9)]
EXPERIMENT = {
    "sample_time": 0.1,
    "samples": 80,
    "hold": 1,
    "amplitude": 50,
    "spread": [10, 10, 0.02, 0.02],
    "derivative_noise": 1e-3,
}

scenario = neuroctl.Scenario(
    name="formation",
    agents=[
        neuroctl.Agent(
            name=str(number),
            target=target,
            frequencies=[MEAN_MOTION],
            plant=clohessy_wiltshire(10 + number / 2, MEAN_MOTION, x0=[*start, 0, 0], disturbance=[2e-4, -1e-4]),
            experiment=EXPERIMENT,
        )
        for number, (start, target) in enumerate(zip(STARTS, TARGETS, strict=True), 1)
    ],
    graph=nx.DiGraph([(1, 2), (1, 3), (2, 4), (3, 4), (3, 5), (2, 6), (4, 6), (5, 7), (6, 7)]),
    design={"method": "paper", "decay_rate": 0.5},
    units={"spike_weight": 4, "leak": 0.2},
)

design = neuroctl.design(scenario)
run = neuroctl.simulate(design, scenario.plants(), units="lif", duration=20)
print(
    f"{run.spikes} spikes; |F| ends at {run.audit.observed_delta:.2f}, certified {design.certificate['lif'].delta:.2f}"
)
