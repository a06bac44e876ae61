"""`check` on later logs, and the guard on healthy and on broken rigs. The rigs are simulated without neuroctl."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import physics
from joblib import Parallel, delayed
from rigs import Rig, random_rig

import neuroctl
from neuroctl.synthesis.controller import response_time

RIGS = 200
FAULTS = ("frozen sensor", "loose sensor", "dead actuator")
CHANGES = ("more dead time", "more gain", "a slow valve")
GUARDED = 108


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


def guarded_rig(number: int) -> tuple[physics.Rig, neuroctl.Log, np.ndarray, neuroctl.Design]:
    """Return a rig from physics, its log, a target inside that, and the design."""
    rig = physics.rig_of(number)
    log = physics.recorded(rig, number)
    target = physics.target_in(log, np.random.default_rng([number, 20]).uniform(0.3, 0.8))
    return rig, log, target, neuroctl.design(physics.scenario_of(rig, target, log=log))


def closed(
    controller: neuroctl.SteppingController, bench: physics.Bench, seconds: float, read: Callable | None = None
) -> None:
    for _ in range(round(seconds / controller.dt)):
        bench.hold(controller.step((read or bench.read)()).level)
        bench.advance(controller.dt)
        if controller.stopped:
            return


def warmed_up(rig: physics.Rig, design: neuroctl.Design, seed: int, **keys: object) -> tuple:
    """Return the controller and the rig after a start from cold, and the response time."""
    controller, bench = neuroctl.SteppingController(design, **keys), physics.Bench(rig, seed)
    controller.reset(bench.u)
    response = response_time(design.agent())
    closed(controller, bench, design.move_time + 6 * response + 3 * rig.hold * rig.row)
    return controller, bench, response


def healthy_run(rig: physics.Rig, log: neuroctl.Log, design: neuroctl.Design, seed: int, **keys: object) -> str | None:
    """From cold; loads of up to half of the log's input range come and go, and the target moves. Return any stop."""
    controller, bench, response = warmed_up(rig, design, seed, **keys)
    rng = np.random.default_rng([seed, 22])
    for event in range(12):
        if event % 4 == 3:
            controller.set_target(physics.target_in(log, rng.uniform(0.1, 0.9)))
        else:
            bench.load = rng.uniform(-0.5, 0.5) * np.ptp(rig.usual) * (event % 4 != 2)
        closed(controller, bench, rng.uniform(3, 8) * response)
    return controller.stopped


def broken_run(
    rig: physics.Rig, log: neuroctl.Log, design: neuroctl.Design, fault: str, at_rest: bool, **keys: object
) -> tuple[float, float]:
    """Return the response times from the fault to the stop, and how far the rig passed the log, in the log's ranges."""
    controller, bench, response = warmed_up(rig, design, 1, **keys)
    if not at_rest:
        bench = physics.Bench(rig, 1)
        controller.reset(bench.u)
    low, high = physics.log_range(log)
    began, last = bench.time, bench.read()
    # A loose sensor ends up reading what it does beside a cold rig; or, on a rig that integrates, the log's lowest.
    loose = low if rig.integrates else np.array(rig.cold[: rig.inputs])

    def read() -> np.ndarray:
        if fault == "dead actuator":
            return bench.read()
        share = np.exp(-(bench.time - began) / (0.2 * rig.hold * rig.row))
        broken = last if fault == "frozen sensor" else bench.read() + (1 - share) * (loose - bench.true)
        return np.r_[broken[0], bench.read()[1:]]

    if fault == "dead actuator":
        bench.hold = lambda _: physics.Bench.hold(bench, [rig.usual[0] if rig.integrates else rig.off] * rig.inputs)
    first = len(bench.trace)
    closed(controller, bench, 100 * response, read)
    delay = (bench.time - began) / response if controller.stopped else np.inf
    for _ in range(rig.hold):
        bench.advance(rig.row)
    true = np.array(bench.trace[first:])[:, 1]
    away = low[0] - true.min() if loose[0] > high[0] else true.max() - high[0]
    return delay, away / (high - low)[0]


def changed_run(
    rig: physics.Rig, log: neuroctl.Log, target: np.ndarray, design: neuroctl.Design, change: str
) -> bool | None:
    """Return whether the loop is stopped; or None if, left alone, it does not hunt by a tenth of the log's range."""
    margins = design.agent().margins
    if change == "more dead time":
        rig = replace(rig, delay=rig.delay + 2 * margins.delay)
    elif change == "more gain":
        factor, rates = 2 * (margins.gain or 4), rig.rates
        rig = replace(rig, rates=lambda x, u: rates(x, [rig.middle + factor * (each - rig.middle) for each in u]))
    else:
        rates, pace = rig.rates, np.ptp(rig.limits) / (30 * response_time(design.agent()))

        def slow(x: list[float], u: list[float]) -> list[float]:
            moves = [(asked - at) * rig.substeps / rig.row for asked, at in zip(u, x[-rig.inputs :], strict=True)]
            return [*rates(x[: -rig.inputs], x[-rig.inputs :]), *(max(min(each, pace), -pace) for each in moves)]

        rig = replace(rig, rates=slow, cold=(*rig.cold, *[rig.off] * rig.inputs))
    agent = design.agent()
    unguarded = replace(design, agents=(replace(agent, safety=replace(agent.safety, on_mismatch="warn")),))
    controller, bench, response = warmed_up(rig, unguarded, 2)
    closed(controller, bench, 150 * response)
    late = np.array(bench.trace[-len(bench.trace) // 4 :])[:, 1:]
    swings = (late.min(axis=0) < target) & (late.max(axis=0) > target)
    if not (swings & (np.ptp(late, axis=0) / 2 > np.ptp(physics.log_range(log), axis=0) / 10)).any():
        return None
    controller, bench, response = warmed_up(rig, design, 2)
    closed(controller, bench, 150 * response)
    return controller.stopped is not None


def guard_trial(number: int) -> dict:
    with warnings.catch_warnings(action="ignore"):
        try:
            rig, log, target, design = guarded_rig(number)
        except neuroctl.NoDesignError:
            return {}
        if design.verdict.answer == "no":
            return {}
        found: dict = {
            "integrates": rig.integrates,
            "healthy": [healthy_run(rig, log, design, seed) for seed in range(3)],
        }
        found |= {
            (fault, rest): broken_run(rig, log, design, fault, rest) for fault in FAULTS for rest in (False, True)
        }
        return found | {change: changed_run(rig, log, target, design, change) for change in CHANGES}


def guard() -> Iterator[list]:
    trials = [found for found in Parallel(-1)(delayed(guard_trial)(number) for number in range(GUARDED)) if found]
    yield [
        "",
        "runs",
        "stopped",
        "delay, in response times: median, most",
        "ranges beyond the log: under a half; median, most",
    ]
    healthy = [stop for found in trials for stop in found["healthy"]]
    yield ["healthy", len(healthy), sum(stop is not None for stop in healthy), "", ""]
    for fault in FAULTS:
        for integrates in (False, True):
            group = [found for found in trials if found["integrates"] == integrates]
            delays, beyond = np.array([found[fault, at_rest] for found in group for at_rest in (False, True)]).T
            stopped = delays[np.isfinite(delays)]
            spread = f"{np.median(stopped):.2g}, {stopped.max():.2g}"
            yield [
                f"{fault}, {'a rig that integrates' if integrates else 'a rig that settles'}",
                len(delays),
                len(stopped),
                spread,
                f"{(beyond < 0.5).sum()}; {np.median(beyond):.2g}, {beyond.max():.2g}",
            ]
    for change in CHANGES:
        hunting = [found[change] for found in trials if found[change] is not None]
        yield [f"it hunts, with {change}", len(hunting), sum(hunting), "", ""]
