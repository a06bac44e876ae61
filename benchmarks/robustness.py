"""How well the examples do, how often the estimated set is right, and where hardware limits break the loop."""

from collections.abc import Callable, Iterator
from importlib.util import find_spec

import numpy as np
from scipy import signal

import neuroctl
from neuroctl.identification.states.structured import structured_sets
from neuroctl.scenario.internal_model import Exosystem

TRIALS = 500
Noise = Callable[[np.random.Generator, tuple[int, int]], np.ndarray]


def _coloured(memory: float) -> Noise:
    return lambda rng, shape: signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=shape), axis=0)


# Name: (rows, noise level, noise, whether it enters the dynamics and not the sensors).
_CASES: dict[str, tuple[int, float, Noise, bool]] = {
    "uniform, 0.01%": (600, 1e-4, lambda rng, shape: rng.uniform(-1, 1, shape), False),
    "Gaussian, 1%": (600, 1e-2, _coloured(0), False),
    "Gaussian, 0.1%, 60 rows": (60, 1e-3, _coloured(0), False),
    "heavy-tailed (Student, 3), 0.1%": (600, 1e-3, lambda rng, shape: rng.standard_t(3, shape), False),
    "white process noise": (600, 1e-3, _coloured(0), True),
    "coloured, 0.1%, memory 0.9": (600, 1e-3, _coloured(0.9), False),
    "coloured process noise, memory 0.9": (600, 1e-3, _coloured(0.9), True),
}


def _trial(seed: int, rows: int, level: float, noise: Noise, in_dynamics: bool) -> tuple[bool, bool] | None:
    """Return whether the smallest set holds a random plant, and whether there was a warning; None if refused."""
    rng = np.random.default_rng(seed)
    n, m = int(rng.integers(2, 5)), int(rng.integers(1, 3))
    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, m))
    A -= (np.linalg.eigvals(A).real.max() - rng.uniform(-0.5, 0.1)) * np.eye(n)
    u = np.repeat(rng.uniform(-1, 1, (rows // 5, m)), 5, axis=0)
    step, push, *_ = signal.cont2discrete((A, B, np.eye(n), np.zeros((n, m))), 0.05)
    errors, x = level * noise(rng, (rows, n)), np.zeros((rows, n))
    for k in range(rows - 1):
        x[k + 1] = step @ x[k] + push @ u[k] + in_dynamics * errors[k]
    log = neuroctl.Log(sample_time=0.05, inputs=u, states=x if in_dynamics else x + errors * x.std(axis=0))
    try:
        models = structured_sets([log], Exosystem())[0]
    except neuroctl.NoDesignError:
        return None
    return models.dynamics.distance(np.c_[A, B]) <= 1, bool(models.findings)


def examples() -> Iterator[list]:
    """The built-in formations on the `brian2` engine, and the largest error in 200 s on the exact one."""
    yield [
        "example",
        "units",
        "dt (ms)",
        "spikes",
        "E_F (%)",
        "observed ‖F‖ to 200 s",
        "δ from data",
        "δ, true model",
        "δ, the paper's",
    ]
    for name in ("spacecraft", "basilisk") if find_spec("Basilisk") else ("spacecraft",):
        result = neuroctl.run(name)
        for units, run in result.runs.items():
            bounds = ["", result.design.certificate[units].delta if units != "analogue" else "", "", ""]
            if known := result.known_model.get(units):
                long = neuroctl.simulate(
                    result.design, result.scenario.plants(), units=units, engine="exact", duration=200
                )
                bounds = [long.audit.observed_delta, bounds[1], known.l1_delta, f"{known.paper_delta:,.0f}"]
            yield [f"`{name}`", units, 1000 * run.dt, run.spikes, run.final(run.E_F), *bounds]


def coverage() -> Iterator[list]:
    """Random plants with 2 to 4 states, at the default confidence of 99%."""
    yield ["noise", "sets made", "hold the true plant (%)", "warned (%)", "miss it with no warning (%)"]
    for name, case in _CASES.items():
        held, warned = np.array([outcome for seed in range(TRIALS) if (outcome := _trial(seed, *case))]).T
        yield [name, f"{len(held)} of {TRIALS}", 100 * held.mean(), 100 * warned.mean(), 100 * (~held & ~warned).mean()]


_LIMITS = {
    "state_bits": [24, 16, 14, 12, 10, 8, 6],
    "weight_bits": [8, 6, 4, 3, 2],
    "delay": [0.01, 0.05, 0.1, 0.125, 0.15, 0.2],
    "spike_loss": [0.01, 0.1, 0.3, 0.5, 0.6, 0.7],
}


def limits() -> Iterator[list]:
    """The spacecraft example with a tick of 0.25 ms, and one limit at a time."""
    scenario = neuroctl.load_scenario("spacecraft").changed({"hardware.tick": 2.5e-4})
    yield ["limit", "value", "E_F, lif (%)", "E_F, coupled (%)"]
    for key, values in _LIMITS.items():
        for value, rows in neuroctl.sweep(scenario, {key: values}).groupby(key, sort=False):
            cells = [
                row.status if row.status != "ok" else f"{row.final_E_F:.3g}{' !' * bool(row.violated)}"
                for row in rows.itertuples()
            ]
            yield [f"`{key}`", value, *cells]
