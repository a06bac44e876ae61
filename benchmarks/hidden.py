"""Designs from inputs and outputs alone, on random rigs with hidden states, dead time and noise."""

import itertools
import time
import tracemalloc
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from joblib import Parallel, delayed
from rigs import Rig, random_rig, true_loop, true_peak

import neuroctl

TRIALS = 500
_BAND = 0.05


def _settling(errors: np.ndarray) -> np.ndarray:
    """Return the steps until the errors (steps, ...) stay within the band."""
    outside = ~(np.abs(errors) <= _BAND)
    return np.where(outside[-1], np.inf, len(errors) - outside[::-1].argmax(axis=0))


def best_pi(rig: Rig, move: float, allowed: float, steps: int) -> float:
    """Return the least settling time of a PI controller on the true rig, under the default design's limits.

    Its sensitivity stays under 2, and its input under `allowed`. The proportional part acts on the error or on the
    output, whichever is better.
    """
    Phi, Gamma, C = rig.stepped(1.0)
    z = np.exp(1j * np.geomspace(1e-4, np.pi, 300))
    plant = np.array([(C @ np.linalg.solve(point * np.eye(len(Phi)) - Phi, Gamma)).item() for point in z])
    sign, crossing = np.sign(plant[0].real - plant[0].imag), np.abs(plant[30:]).max()
    grid = itertools.product(np.geomspace(0.01, 100, 40) / crossing, np.geomspace(1e-3, 3, 30), (0, 1))
    kp, rate, weight = np.array(list(grid)).T
    sound = np.abs(1 + sign * np.outer(kp, plant) * (1 + rate[:, None] / (z - 1))).min(axis=1) >= 0.5
    kp, rate, weight = sign * kp[sound], rate[sound], weight[sound]
    x, total, peak, errors = np.zeros((len(Phi), len(kp))), 0.0, 0.0, []
    with np.errstate(all="ignore"):
        for _ in range(steps):
            y = (C @ x)[0]
            u = kp * (weight * move - y + rate * total)
            x, total, peak = Phi @ x + Gamma * u, total + move - y, np.maximum(peak, np.abs(u))
            errors.append(y / move - 1)
    return float(_settling(np.array(errors))[peak <= allowed].min(initial=np.inf))


def trial(seed: int, *, compare: bool = True) -> dict:
    rig = random_rig(seed)
    scenario = rig.scenario(seed)
    try:
        with warnings.catch_warnings(action="ignore"):
            design = neuroctl.design(scenario)
    except neuroctl.NoDesignError as refusal:
        return {"outcome": f"refused: {refusal.cause}"}
    agent, bounds = design.agents[0], design.certificate["lif"].output_bounds
    found = {"outcome": "certified" if bounds else "no bound", "stable": rig.radius(agent.linear_controller()) < 1}
    if not (bounds and found["stable"]):
        return found
    found["ratio"] = float((bounds["rig"] / true_peak(rig, agent)).min())
    if compare and len(agent.K) == 1:
        move, log = scenario.agents[0].target[0], scenario.agents[0].log[0]
        A, _, C = true_loop(rig, agent.linear_controller())
        state, errors = np.zeros(len(A)), []
        for _ in range(int(3000 / agent.step)):
            errors.append((C @ state).item() / move - 1)
            state = A @ state - np.eye(len(A))[-1] * agent.step * 2 * move
        allowed = max(3 * log.u.std(), 1.5 * abs(agent.steady_inputs(np.array([move])).item()))
        found["settling"] = float(_settling(np.array(errors)) * agent.step / best_pi(rig, move, allowed, 3000))
    return found


def campaign() -> Iterator[list]:
    trials = Parallel(-1)(delayed(trial)(seed) for seed in range(TRIALS))
    ratios = np.array([found["ratio"] for found in trials if "ratio" in found])
    times = np.array([found["settling"] for found in trials if 0 < found.get("settling", 0) < np.inf])

    def spread(values: np.ndarray) -> str:
        return "{:.2g}, {:.2g}, {:.2g}".format(*np.percentile(values, [10, 50, 90]))

    yield ["", f"of {TRIALS} rigs"]
    yield from map(list, sorted(Counter(found["outcome"] for found in trials).items()))
    for outcome in ("certified", "no bound"):
        yield [
            f"{outcome}, and unstable on the truth",
            sum(f["outcome"] == outcome and not f["stable"] for f in trials),
        ]
    yield ["the bound is above the true ℓ1 gain", f"{(ratios >= 1).sum()} of {len(ratios)}"]
    yield ["bound / true ℓ1 gain: 10th, 50th and 90th percentile", spread(ratios)]
    yield [f"settling time / the best PI's, on {len(times)} rigs: the same", spread(times)]


def cost() -> Iterator[list]:
    yield ["rows", "design (s)", "peak MB above the log's"]
    for rows in (5_000, 50_000, 500_000):
        scenario = replace(random_rig(1), samples=rows).scenario()
        started = time.perf_counter()
        neuroctl.design(scenario)
        seconds = time.perf_counter() - started
        tracemalloc.start()
        neuroctl.design(scenario)
        yield [f"{rows:,}", seconds, round(tracemalloc.get_traced_memory()[1] / 1e6)]
        tracemalloc.stop()
