"""Does a yes hold on ordinary logs? Each loop is closed on the true rig, beside Skogestad's PI for the true model."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from everyday import LIMITS, REST, Controller, Process, random_steps, settling_time
from joblib import Parallel, delayed

import neuroctl
from neuroctl.synthesis.performance import noise_spread

# Each gives a flaw's size, from a random share and the rig.
FLAWS: dict[str, Callable[[float, Process], float]] = {
    "centred mean": lambda share, _: 3 + 2 * round(3 * share),
    "logger's lag": lambda share, _: 0.3 + 0.4 * share,
    "interpolated": lambda share, _: 2 + round(3 * share),
    "logged on change": lambda share, _: 0.2 + 0.6 * share,
    "rounded readings": lambda share, _: 0.1 + 0.3 * share,
    "bad readings": lambda share, _: 1 + round(6 * share),
    "rate limit": lambda share, _: 2 + 4 * share,
    "backlash": lambda share, _: 0.3 + 1.5 * share,
    "curved valve": lambda share, _: 0.2 + 0.5 * share,
    "bent sensor": lambda share, _: 2 + share,
    "wandering load": lambda share, _: 1 + 2 * share,
    "periodic load": lambda share, _: 60 + 140 * share,
    "under feedback": lambda share, _: 0.2 + 0.4 * share,
    "two levels": lambda *_: 1.0,
    # These were first tried when the method was finished.
    "median filter": lambda share, _: 3 + 2 * round(2 * share),
    "held readings": lambda share, _: 2 + round(2 * share),
    "sticking valve": lambda share, _: 0.5 + 1.5 * share,
    "slow to cool": lambda share, _: 0.4 + 0.4 * share,
    "lost rows": lambda share, _: 0.02 + 0.06 * share,
}
FLAWED_RIGS, CLEAN_RIGS, STEP_TESTS = 513, 120, 200


def random_process(rng: np.random.Generator) -> Process:
    lag = 10 ** rng.uniform(0.6, 1.8)
    return Process(
        lag=lag,
        delay=max(1.0, lag * 10 ** rng.uniform(-1.3, -0.2)),
        second_lag=lag * rng.uniform(0.05, 0.5) if rng.random() < 0.5 else 0.0,
        gain=rng.choice([-1, 1, 1, 1]) * 10 ** rng.uniform(-0.1, 0.3),
        integrates=rng.random() < 0.15,
        noise=10 ** rng.uniform(-1.8, -1.0),
    )


def flawed_rig(seed: int, kinds: int = len(FLAWS)) -> tuple[Process, np.random.Generator]:
    """Return a rig with one flaw, and two times in five a second."""
    rng, names = np.random.default_rng([seed, 18]), list(FLAWS)[:kinds]
    process = random_process(rng)
    chosen = [names[seed % kinds], *(rng.choice(names, 1) if rng.random() < 0.4 else ())]
    return replace(process, flaws={str(name): FLAWS[name](rng.random(), process) for name in chosen}), rng


def log_of(process: Process, rng: np.random.Generator) -> neuroctl.Log:
    hold = np.clip(process.lag + process.delay, 6, 50)
    steps = random_steps(rng, 1500 if hold > 20 else 1000, hold, "two levels" in process.flaws)
    inputs, readings = process.record(steps, int(rng.integers(1000)))
    return neuroctl.Log(sample_time=1.0, inputs=inputs, outputs=readings)


def designed(log: neuroctl.Log | list[neuroctl.Log], target: float) -> neuroctl.Design:
    agent = neuroctl.Agent(name="rig", target=target, input_limits=LIMITS, log=log)
    with warnings.catch_warnings(action="ignore"):
        return neuroctl.design(neuroctl.Scenario(agents=[agent]))


def stepping(design: neuroctl.Design, target: float) -> Controller:
    controller = neuroctl.SteppingController(design)
    controller.reset([REST])
    controller.set_target([target])
    return lambda reading: float(controller.step([reading]).level[0])


def closed_on(process: Process, design: neuroctl.Design, target: float) -> dict:
    """Return the settling time over the PI's, with no loads; and the long-run error and its promise, with them."""
    linear, agent = process.linear_about(target), design.agent()
    span = round(60 * (process.delay + process.second_lag / 2 + 0.5) + 4 * process.lag)
    reference = settling_time(process.close(linear.pi(target), 1, span, loads=False), target)
    if reference == np.inf:  # the flaw makes the PI hunt, so the time to beat is the one without it
        reference = settling_time(linear.close(linear.pi(target), 1, span), target)
    rows = round(min(max(span, 20 * design.move_time), 6000))
    with warnings.catch_warnings(action="ignore"):
        outputs = process.close(stepping(design, target), agent.step, rows, loads=False)
        found = {"settling": settling_time(outputs, target) / reference}
        if {"wandering load", "periodic load"} & process.flaws.keys():
            outputs = process.close(stepping(design, target), agent.step, rows)
    bounds = design.certificate["lif"].output_bounds
    noise = noise_spread(agent.models, agent.cost, agent.K)[1].item()
    reach = agent.models.replay_reach
    found["bound"] = bounds["rig"].item() + 3 * noise if bounds else np.inf
    found["promise"] = found["bound"] + (0.0 if reach is None else max(reach.item() - 3 * noise, 0.0))
    found["error"] = float(np.abs(outputs[2 * rows // 3 :] - target).max())
    return found | {"stable": linear.is_stable_under(agent.linear_controller())}


def trial(process: Process, log: neuroctl.Log | list[neuroctl.Log], target: float) -> dict:
    try:
        design = designed(log, target)
    except neuroctl.NoDesignError as refusal:
        return {"answer": "refused", "codes": [refusal.cause], "settling": np.inf, "false": False, "stable": True}
    found = closed_on(process, design, target) | {"design": design, "answer": design.verdict.answer}
    found["false"] = found["answer"] == "yes" and not (found["stable"] and found["error"] <= found["promise"])
    return found | {"codes": [finding.code for finding in design.findings]}


def target_for(log: neuroctl.Log) -> float:
    """Return a target that lies inside the log's range, on the side where it has more room."""
    low, high = np.nanpercentile(log.y, [2, 98])
    return float(REST + np.clip(0.6 * (high - REST if high - REST > REST - low else low - REST), -8, 8))


def flawed_trial(seed: int, kinds: int = len(FLAWS)) -> dict:
    process, rng = flawed_rig(seed, kinds)
    log = log_of(process, rng)
    return trial(process, log, target_for(log)) | {"process": process}


def clean_trial(seed: int) -> dict:
    rng = np.random.default_rng([seed, 19])
    process = random_process(rng)
    log = log_of(process, rng)
    found = trial(process, log, target_for(log)) | {"process": process, "load": np.inf, "robust": False}
    if design := found.get("design"):
        quiet, step = replace(process, noise=0.0), design.agent().step
        rows = round(60 * (process.delay + process.second_lag / 2 + 0.5))
        errors = [
            np.abs(quiet.close(controller, every, rows, load=10.0) - REST).sum()
            for controller, every in ((stepping(design, REST), step), (process.pi(REST), 1))
        ]
        controller = design.agent().linear_controller()
        changes = [(gain, rows) for gain in (1 / 1.5, 1, 1.5) for rows in (-1, 0, 1)]
        found["robust"] = all(process.is_stable_under(controller, *change) for change in changes)
        found["load"] = errors[0] / errors[1]
    return found


def step_trial(seed: int) -> dict:
    """One step, after 0 to 30 rows of rest. Half of the sensors round their readings."""
    rng = np.random.default_rng([seed, 20])
    process = replace(random_process(rng), flaws={"rounded readings": 0.25} if seed % 2 else {})
    rest = int(rng.choice([0, 1, 3, 10, 30]))
    length = round(rng.uniform(3, 8) * (process.lag + process.second_lag) + process.delay) + 20
    inputs, readings = process.record(np.r_[np.full(rest, REST), np.full(length, REST + 10)], seed)
    log = neuroctl.Log(sample_time=1.0, inputs=inputs, outputs=readings, inputs_before=None if rest else [REST])
    return trial(process, log, target_for(log)) | {"process": process}


def _trials(one: Callable[[int], dict], count: int) -> list[dict]:
    return Parallel(-1)(delayed(one)(seed) for seed in range(count))


def _answers(trials: list[dict]) -> list[int]:
    return [sum(found["answer"] == answer for found in trials) for answer in ("yes", "only-if", "no", "refused")]


def campaign() -> Iterator[list]:
    trials = _trials(flawed_trial, FLAWED_RIGS)
    yield ["flaw", "rigs", "yes", "only if", "no", "refused", "false yes", "within 3 × the PI's time (%)"]
    groups = {name: [found for found in trials if name in found["process"].flaws] for name in FLAWS}
    for name, group in (groups | {"all": trials}).items():
        quick = round(100 * np.mean([found["settling"] <= 3 for found in group]))
        yield [name, len(group), *_answers(group), sum(found["false"] for found in group), quick]


def _spread(trials: list[dict], key: str) -> str:
    return "{:.2f}, {:.2f}, {:.2f}".format(*np.percentile([min(found[key], 1e6) for found in trials], [10, 50, 90]))


def clean() -> Iterator[list]:
    trials = _trials(clean_trial, CLEAN_RIGS)
    yield ["", f"of {CLEAN_RIGS} rigs"]
    yield ["yes, with no finding", sum(found["answer"] == "yes" and not found["codes"] for found in trials)]
    yield ["false yes", sum(found["false"] for found in trials)]
    yield [
        "stable with a row more or less of dead time, and 1.5 times more or less gain",
        sum(f["robust"] for f in trials),
    ]
    yield ["settling time / the PI's: 10th, 50th and 90th percentile", _spread(trials, "settling")]
    yield ["integrated error after a load step / the PI's: the same", _spread(trials, "load")]


def steps() -> Iterator[list]:
    trials = _trials(step_trial, STEP_TESTS)
    yield ["", f"of {STEP_TESTS} step tests"]
    yield from map(list, zip(("yes", "only if", "no", "refused"), _answers(trials), strict=True))
    yield ["with a bound, and unstable", sum(found["answer"] != "no" and not found["stable"] for found in trials)]
    yield ["settling time / the PI's: 10th, 50th and 90th percentile", _spread(trials, "settling")]
