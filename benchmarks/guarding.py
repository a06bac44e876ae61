"""`check` on later logs, and the watchdog on healthy and on broken rigs. The rigs are simulated without neuroctl."""

import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import flawed
import numpy as np
from everyday import REST, Process
from joblib import Parallel, delayed
from rigs import Rig, random_rig

import neuroctl
from neuroctl.checking.guard import response_time

RIGS = 200
FAULTS = ("frozen sensor", "loose sensor", "dead actuator")


def _designed(rig: Rig, seed: int) -> neuroctl.Design | None:
    try:
        design = neuroctl.design(rig.scenario(seed))
    except neuroctl.NoDesignError:
        return None
    return None if design.verdict.answer == "no" else design


def _destabilising_delay(rig: Rig, design: neuroctl.Design) -> Rig:
    """Return the rig with the least further dead time, in quarter rows, that makes the true loop unstable."""
    controller = design.agent().linear_controller()
    stable, unstable = 0.0, 0.5
    while replace(rig, delay=[d + unstable for d in rig.delay]).radius(controller) < 1 and unstable < 600:
        stable, unstable = unstable, 1.3 * unstable
    while unstable - stable > max(0.25, 0.02 * unstable):
        middle = (stable + unstable) / 2
        if replace(rig, delay=[d + middle for d in rig.delay]).radius(controller) < 1:
            stable = middle
        else:
            unstable = middle
    return replace(rig, delay=[d + unstable for d in rig.delay])


def _log(rig: Rig, seed: int) -> neuroctl.Log:
    inputs, outputs = rig.record(seed)
    return neuroctl.Log(sample_time=rig.sample_time, inputs=inputs, outputs=outputs)


def driven_log(rig: Rig, design: neuroctl.Design, load: float) -> neuroctl.Log:
    """The design's own loop through a move and back, with the log's noise and a load from halfway."""
    agent, rng = design.agent(), np.random.default_rng(3)
    controller, (Phi, Gamma, C) = neuroctl.SteppingController(design), rig.stepped(agent.step)
    rows = int(np.clip((12 * response_time(agent) + 3 * design.move_time) / agent.step, 120, 3000))
    x, inputs, readings = np.zeros(len(Phi)), [], []
    for row in range(rows):
        if row == 3 * rows // 4:
            controller.set_target(np.zeros(len(C)))
        readings.append(C @ x + rig.noise * agent.models.point.output_scale * rng.standard_normal(len(C)))
        inputs.append(controller.step(readings[-1]).level)
        x = Phi @ x + Gamma @ (inputs[-1] + load * (row > rows / 2))
    return neuroctl.Log(sample_time=agent.step, inputs=inputs, outputs=readings)


def check_trial(seed: int) -> dict[str, str]:
    rig = random_rig(seed)
    with warnings.catch_warnings(action="ignore"):
        if (design := _designed(rig, seed)) is None:
            return {}
        logs = {
            "the same rig": _log(rig, seed + 1000),
            "the same rig, driven": driven_log(rig, design, 0.0),
            "the same rig, driven, with a load step": driven_log(rig, design, 0.3),
            "a flipped sign": _log(replace(rig, B=-np.asarray(rig.B)), seed + 1000),
            "2.5 times the gain": _log(replace(rig, B=2.5 * np.asarray(rig.B)), seed + 1000),
            "a dead time that destabilises": _log(_destabilising_delay(rig, design), seed + 1000),
        }
        return {name: neuroctl.check(design, log).answer for name, log in logs.items()}


def checks() -> Iterator[list]:
    trials = [found for found in Parallel(-1)(delayed(check_trial)(seed) for seed in range(RIGS + 10)) if found]
    yield [f"the later log, of {len(trials)} rigs", "yes", "only if", "no"]
    for name in trials[0]:
        counts = Counter(found[name] for found in trials)
        yield [name, counts["yes"], counts["only-if"], counts["no"]]


def watched_rig(seed: int) -> tuple[Process, neuroctl.Design, float]:
    """Return a rig, its design and its target. One sensor in four rounds its readings."""
    rng = np.random.default_rng([seed, 21])
    process = flawed.random_process(rng)
    process = replace(process, flaws={"rounded readings": 4 * process.noise} if seed % 4 == 3 else {})
    log = flawed.log_of(process, rng)
    target = flawed.target_for(log)
    return process, flawed.designed(log, target), target


def healthy_run(process: Process, design: neuroctl.Design, target: float, seed: int, **keys: object) -> str | None:
    """A move that saturates, load steps up to most of what the input can cancel, and more moves. Return any stop."""
    rng, agent = np.random.default_rng([seed, 22]), design.agent()
    controller = neuroctl.SteppingController(design, **keys)
    controller.reset([REST])
    span = round(6 * response_time(agent) + design.move_time + 2 * process.lag)
    far = REST + np.sign(target - REST) * (30 if process.integrates else 55 * abs(process.gain))
    events = [(far, 0), (target, 0), (target, rng.uniform(-35, 35)), (REST, rng.uniform(-35, 35)), (target, 0)]
    process = replace(process, flaws=process.flaws | {"wandering load": 1.0 * (seed % 2)})
    advance, true = process.start(seed), REST
    for goal, load in events:
        controller.set_target([goal])
        for _ in range(round(span / agent.step)):
            level = controller.step([process.read(true, rng)]).level[0]
            for _ in range(round(agent.step)):
                true = advance(level + load)
    return controller.stopped


def broken_run(
    process: Process, design: neuroctl.Design, target: float, fault: str, at_rest: bool, **keys: object
) -> tuple[float, float]:
    """Return the response times from the fault to the stop, and the overshoot until then, in moves."""
    rng, agent = np.random.default_rng(23), design.agent()
    controller, response = neuroctl.SteppingController(design, **keys), response_time(agent)
    controller.reset([REST])
    began = round(max((5 * response + design.move_time) / agent.step, 60)) if at_rest else 0
    advance, true, reading, overshoot = process.start(), REST, process.read(REST, rng), 0.0
    for tick in range(began + round(60 * response / agent.step)):
        broken = tick >= began
        if fault == "loose sensor" and broken:
            loose = REST + (target - REST) * at_rest * np.exp(-(tick - began) * agent.step / process.lag)
            reading = process.read(loose, rng)
        elif not (fault == "frozen sensor" and broken):
            reading = process.read(true, rng)
        level = controller.step([reading]).level[0]
        if controller.stopped:
            return ((tick - began) * agent.step / response if broken else -1.0), overshoot
        # A dead actuator leaves the rig to its load, which for an integrator is a tenth of its range.
        dead = REST - 5 * np.sign(process.gain * (target - REST)) if process.integrates else REST
        for _ in range(round(agent.step)):
            true = advance(dead if fault == "dead actuator" and broken else level)
        overshoot = max(overshoot, (true - target) / (target - REST))
    return np.inf, overshoot


def watchdog_trial(seed: int) -> dict:
    with warnings.catch_warnings(action="ignore"):
        case = watched_rig(seed)
        broken = {(fault, at_rest): broken_run(*case, fault, at_rest) for fault in FAULTS for at_rest in (False, True)}
        return {"healthy": healthy_run(*case, seed)} | broken


def watchdog() -> Iterator[list]:
    trials = Parallel(-1)(delayed(watchdog_trial)(seed) for seed in range(RIGS))
    yield [f"of {RIGS} rigs", "stopped", "delay, in response times: median, most", "overshoot, in moves: median, most"]
    yield ["healthy", sum(found["healthy"] is not None for found in trials), "", ""]
    for fault, at_rest in list(trials[0])[1:]:
        delays, overshoots = np.array([found[fault, at_rest] for found in trials]).T
        stopped = int((np.isfinite(delays) & (delays >= 0)).sum())
        spreads = [f"{np.median(values):.2g}, {values.max():.2g}" for values in (delays, overshoots)]
        yield [f"{fault}, {'at rest' if at_rest else 'at the start'}", stopped, *spreads]
