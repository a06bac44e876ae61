"""The spacecraft's NIR graphs, run by Norse in closed loop and compared with Brian2. It needs `norse`."""

import tempfile
from collections.abc import Callable

import nir
import numpy as np
import torch
from norse.torch import from_nir
from norse.torch.functional.reset import reset_subtract

import neuroctl


def norse_network(graph: nir.NIRGraph) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function from one step's drive to its impulse."""
    module, state = from_nir(graph, reset_method=reset_subtract, dt=float(graph.metadata["dt"])), None

    @torch.no_grad()
    def step(drive: np.ndarray) -> np.ndarray:
        nonlocal state
        impulse, state = module(torch.tensor(drive, dtype=torch.float32), state)
        return impulse.numpy().astype(float)

    return step


def compare(scenario: neuroctl.Scenario, design: neuroctl.Design, units: str) -> None:
    reference = neuroctl.simulate(design, scenario.plants(), units=units, duration=20)
    with tempfile.TemporaryDirectory() as folder:
        graphs = [
            nir.read(path) for path in neuroctl.export(design, to="nir", units=units, dt=reference.dt, out=folder)
        ]
    networks, zetas = ([norse_network(graph) for graph in graphs], [graph.metadata["zeta0"] for graph in graphs])
    plants, kicks, errors = [plant.start(reference.dt) for plant in scenario.plants()], [], []
    for step in range(1, round(20 / reference.dt) + 1):
        y = {agent.name: plant.y for agent, plant in zip(design.agents, plants, strict=True)}
        errors.append(np.linalg.norm(design.game.pseudo_gradient(np.concatenate(list(y.values())))))
        for k, (agent, plant, graph) in enumerate(zip(design.agents, plants, graphs, strict=True)):
            host = graph.metadata
            drive = host["drive_gain"] @ np.r_[plant.x, zetas[k]]
            error = host["error_gain"] @ np.concatenate([y[name] for name in (agent.name, *agent.cost.R_ij)])
            zetas[k] = host["zeta_step"] @ zetas[k] + host["error_step"] @ (error + host["error_offset"])
            impulse = networks[k](np.maximum(drive, 0) if units == "lif" else drive)
            plant.step(np.zeros(2))
            plant.kick(impulse)
            kicks += [(step, k)] * bool(impulse.any())
    expected = sorted(set(zip(np.round(reference.spike_times / reference.dt), reference.spike_agents, strict=True)))
    same = next((k for k, (one, other) in enumerate(zip(kicks, expected, strict=False)) if one != other), len(kicks))
    print(
        f"{units}: {len(kicks)} impulses (Brian2: {len(expected)}), the first {same} on the same steps; final E_F "
        f"{100 * max(errors[-len(errors) // 10 :]) / errors[0]:.2f}% (Brian2: {reference.final(reference.E_F):.2f}%)"
    )


if __name__ == "__main__":
    spacecraft = neuroctl.load_scenario("spacecraft")
    for realization in ("lif", "coupled"):
        compare(spacecraft, neuroctl.design(spacecraft), realization)
