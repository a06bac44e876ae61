"""The same closed loop, written plainly and without neuroctl's engines. The tests use it as a reference too."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, expm


@dataclass
class DenseLoop:
    """ds/dt = A s + B u and v = K s, in the state s = [x; ω; ζ; 1]. The outputs are C s."""

    A: np.ndarray
    B: np.ndarray
    K: np.ndarray
    C: np.ndarray
    start: np.ndarray


def dense_loop(design: Any, plants: Any) -> DenseLoop:
    def joined(holders: Any, key: str) -> np.ndarray:
        return block_diag(*(getattr(holder, key) for holder in holders))

    A, B, C, W, E = (joined(plants, key) for key in "ABCWE")
    Pi, Pi_hat = joined(design.agents, "Pi"), joined(design.agents, "Pi_hat")
    x, omega, zeta, one = np.vsplit(np.eye(len(A) + len(E) + len(Pi) + 1), np.cumsum([len(A), len(E), len(Pi)]))
    error = design.game.matrix @ C @ x + design.game.offset[:, None] * one
    gains = [np.hsplit(agent.K, [len(plant.A)]) for agent, plant in zip(design.agents, plants, strict=True)]
    K_x, K_zeta = (block_diag(*blocks) for blocks in zip(*gains, strict=True))
    start = np.concatenate(
        [*(plant.x0 for plant in plants), *(plant.omega0 for plant in plants), np.zeros(len(Pi)), [1.0]]
    )
    flow = np.vstack([A @ x + W @ omega, E @ omega, Pi @ zeta + Pi_hat @ error, 0 * one])
    return DenseLoop(flow, x.T @ B, K_x @ x + K_zeta @ zeta, C @ x, start)


def paper_units(design: Any, kind: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return (M, the drive's matrix, the resets) as the paper has them, for one spike weight throughout."""
    gamma = design.agents[0].spike_weight[kind][0]
    eyes = [np.eye(len(agent.K)) for agent in design.agents]
    M = gamma * block_diag(*(np.c_[eye, -eye if kind == "lif" else -np.ones(len(eye))] for eye in eyes))
    return (M, M.T / gamma, gamma * np.eye(M.shape[1])) if kind == "lif" else (M, M.T, M.T @ M)


def event_simulation(design: Any, plants: Any, kind: str, duration: float, **tolerances: Any) -> dict[str, np.ndarray]:
    """Integrate from spike to spike with SciPy. Return the spikes' times and units, and the final outputs."""
    loop, (M, encoder, resets), leak = (dense_loop(design, plants), paper_units(design, kind), design.agents[0].leak)
    n, thresholds, drive = len(loop.A), np.diag(resets), encoder @ loop.K
    floor = 0.0 if kind == "lif" else -np.inf

    def slope(_: float, state: np.ndarray) -> np.ndarray:
        return np.concatenate([loop.A @ state[:n], np.maximum(drive @ state[:n], floor) - leak * state[n:]])

    def crossing(_: float, state: np.ndarray) -> float:
        return (state[n:] - thresholds).max()

    crossing.terminal, crossing.direction = True, 1
    t, state, spikes = 0.0, np.r_[loop.start, np.zeros(len(thresholds))], []
    while t < duration:
        solution = solve_ivp(slope, (t, duration), state, events=crossing, **tolerances)
        t, state = solution.t[-1], solution.y[:, -1].copy()
        due = solution.status == 1
        while due:
            unit = (state[n:] - thresholds).argmax()
            state[:n] += loop.B @ M[:, unit]
            state[n:] -= resets[:, unit]
            spikes.append((t, unit))
            due = crossing(t, state) >= 0
    times, units = np.array(spikes).reshape(-1, 2).T
    return {"times": times, "units": units.astype(int), "y": loop.C @ state[:n]}


def plain_brian2_script(
    design: Any, plants: Any, dt: float, duration: float, *, empty_hook: bool = False
) -> tuple[float, int]:
    """What a Brian2 user would write for the LIF loop. Return the seconds of the run alone, and the spikes."""
    from brian2 import Hz, Network, NeuronGroup, SpikeMonitor, network_operation, second
    from brian2.codegen.runtime.cython_rt import CythonCodeObject

    loop, (M, encoder, resets) = dense_loop(design, plants), paper_units(design, "lif")
    step, jump, drive, state = expm(loop.A * dt), loop.B @ M, encoder @ loop.K, loop.start
    group = NeuronGroup(
        len(resets),
        "dz/dt = -leak*z + drive : 1\ndrive : Hz",
        threshold="z >= theta",
        reset="z -= theta",
        method="exact",
        dt=dt * second,
        namespace={"leak": design.agents[0].leak * Hz, "theta": resets[0, 0]},
        codeobj_class=CythonCodeObject,
        name="plain_units",
    )

    @network_operation(clock=group.clock, when="end")
    def hook() -> None:
        nonlocal state
        if not empty_hook:
            state = step @ state + jump[:, group.spikes].sum(axis=1)
            group.drive = np.maximum(drive @ state, 0) * Hz

    monitor = SpikeMonitor(group, codeobj_class=CythonCodeObject, name="plain_spikes")
    network, marks = Network(group, hook, monitor), []
    # Brian2 reports once when the loop starts, after compiling, and once when it ends.
    network.run(
        duration * second, report=lambda *_: marks.append(time.perf_counter()), report_period=1e6 * second, namespace={}
    )
    return marks[-1] - marks[0], int(monitor.num_spikes)
