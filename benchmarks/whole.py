"""The whole controller as a recurrent network: the examples, the bits that they need, and random rigs."""

import warnings
from collections import Counter
from collections.abc import Iterator

import numpy as np
from joblib import Parallel, delayed

import neuroctl
from plant_bridge import LinearPlant

RIGS = 150
KIND = "recurrent"


def _examples() -> dict[str, neuroctl.Scenario]:
    scenarios = {f"`{name}`": neuroctl.load_scenario(name) for name in ("motor", "oven", "ring", "spacecraft")}
    soft = scenarios["`spacecraft`"].changed({"move_time": 10, "duration": 30})
    return scenarios | {
        "`spacecraft`, a 10 s move": soft,
        "the same, with links": soft.changed({"links.threshold": 0.05}),
    }


def examples() -> Iterator[list]:
    figures = {
        "units": "neurons",
        "synapses": "synapses",
        "fan_in": "fan-in",
        "synaptic_operations_a_second": "synaptic operations a second",
        "neuron_updates_a_second": "neuron updates a second",
        "clocked_multiplications_a_second": "clocked multiplications a second",
    }
    yield ["example", "seconds", "spikes: sensors + inner + commands", "E_F (%)", "δ (LIF's)", *figures.values()]
    for name, scenario in _examples().items():
        run = neuroctl.run(scenario, units=KIND).runs[KIND]
        spikes = " + ".join(f"{run.effort[f'{role}_spikes']:,}" for role in ("sensor", "inner", "command"))
        deltas = "{:.3g} ({:.3g})".format(*(run.design.certificate[kind].delta for kind in (KIND, "lif")))
        counts = [f"{run.budget[key]:,.0f}" for key in figures]
        yield [name, run.t[-1], f"{run.spikes:,} = {spikes}", run.final(run.E_F), deltas, *counts]


def _fewest_bits(name: str) -> list:
    """It holds if it ends inside its certificate, with an E_F under 5%, at these bits and at all more up to 14."""
    scenario = _examples()[name]
    exact = neuroctl.run(scenario, units=KIND).runs[KIND]

    def holds(**limits: object) -> bool:
        with warnings.catch_warnings(action="ignore"):
            try:
                run = neuroctl.simulate(
                    exact.design,
                    scenario.plants(),
                    units=KIND,
                    duration=exact.t[-1],
                    hardware=neuroctl.Hardware(**limits),
                )
            except neuroctl.DivergenceError:
                return False
        return not run.audit.violated and run.final(run.E_F) < 5

    bits = 14
    while bits > 2 and holds(weight_bits=bits - 1):
        bits -= 1
    presets = ["holds" if holds(preset="loihi") else "fails"]
    return [name, bits if holds(weight_bits=14) else "over 14", exact.budget["weight_bits"], *presets]


def bits() -> Iterator[list]:
    yield ["example", "fewest weight bits that hold", "the budget's estimate", "the `loihi` preset"]
    yield from Parallel(-1)(delayed(_fewest_bits)(name) for name in list(_examples())[:5])


def _with_states(rng: np.random.Generator, limited: bool) -> dict:
    """A stable plant with rates near one, of one or two inputs, whose outputs mix its states."""
    inputs = int(rng.integers(1, 3))
    states = int(rng.integers(inputs + 1, 5))
    A = rng.normal(size=(states, states))
    A -= (np.linalg.eigvals(A).real.max() + rng.uniform(0.1, 1.0)) * np.eye(states)
    B = rng.normal(size=(states, inputs))
    C = rng.normal(size=(inputs, states)) if rng.random() < 0.5 else np.eye(inputs, states)
    if np.linalg.svd(C @ np.linalg.solve(A, B), compute_uv=False).min() < 0.3:
        return _with_states(rng, limited)  # it has a zero so slow that its run would take hours
    target = -C @ np.linalg.solve(A, B @ rng.uniform(0.3, 0.6, inputs))
    return {"plant": LinearPlant(A, B, C), "target": target} | ({"input_limits": [-1.0, 1.0]} if limited else {})


def random_rig(seed: int) -> neuroctl.Scenario:
    """Two in three are logged from inputs and outputs, with dead time. Half have limits, and half a second target."""
    rng = np.random.default_rng([seed, 40])
    if seed % 3 == 2:
        agent = _with_states(rng, limited=bool(seed % 2))
    else:
        lag = 10 ** rng.uniform(0.5, 1.5)
        second = lag * rng.uniform(0.02, 0.3)
        gain = rng.choice([-1, 1]) * 10 ** rng.uniform(-0.3, 0.3)
        A = [[-1 / lag, 1 / lag], [0, -1 / second]]
        delay = rng.uniform(0, 4)
        plant = LinearPlant(A, [[0], [gain / second]], [[1, 0]], x0=[0, 0], delay=delay)
        experiment = {"measure": "outputs", "sample_time": 1.0, "samples": 1000, "hold": max(2, round(lag / 2))}
        agent = {"plant": plant, "experiment": experiment, "target": rng.uniform(0.2, 0.6) * gain}
        agent |= {"input_limits": [-0.8, 0.9]} if seed % 2 else {}
    if seed % 4 < 2:
        agent["schedule"] = {"time": 60.0 if "experiment" in agent else 8.0, "target": -0.7 * agent["target"]}
    return neuroctl.Scenario(agents=[neuroctl.Agent(name="rig", **agent)], simulation={"seed": seed})


def trial(seed: int) -> tuple[str, float, int]:
    """Return how the run on the true rig went, its error at the end as a share of the bound, and its neurons."""
    with warnings.catch_warnings(action="ignore"):
        try:
            result = neuroctl.run(random_rig(seed), units=KIND)
        except neuroctl.NoDesignError:
            return "no design", np.nan, 0
        except neuroctl.DivergenceError as error:
            result = error.result
    run = result.runs[KIND]
    certificates = run.design.certificate
    if certificates[KIND].delta is None:
        return (
            "no bound" + (", though LIF units have one" if certificates["lif"].delta else ", as with LIF units"),
            np.nan,
            0,
        )
    errors = np.abs(run.y[run.t >= 0.9 * run.t[-1]] - run.design.game.equilibrium).max(axis=0)
    share = (errors / certificates[KIND].output_bounds["rig"]).max()
    outside = share > 1 or run.audit.violated or run.diverged
    return "outside the certificate" if outside else "within the certificate", share, run.budget["units"]


def campaign() -> Iterator[list]:
    trials = Parallel(-1)(delayed(trial)(seed) for seed in range(RIGS))
    counts = Counter({"outside the certificate": 0})
    counts.update(outcome for outcome, *_ in trials)
    yield ["", f"of {RIGS} rigs"]
    yield from ([outcome, count] for outcome, count in counts.most_common())
    shares, neurons = np.array([figures for _, *figures in trials if figures[1]]).T
    yield ["error / bound: median and most", f"{np.median(shares):.2g}, {shares.max():.2g}"]
    yield ["neurons: median and most", f"{np.median(neurons):.0f}, {neurons.max():.0f}"]
