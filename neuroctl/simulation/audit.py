"""Every run is held against its certificate, and against the bounds on its spikes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from brian_models import Units
from neuroctl.checking.guard import TUNING
from neuroctl.designs.design import Design
from neuroctl.forecasting.forecast import Forecast
from neuroctl.simulation.engines.job import Job, Trace
from neuroctl.simulation.run import Audit
from spiking_controller.controller import Controller
from spiking_controller.guard import Fault


def audit(
    design: Design, controller: str, units: Sequence[Units], trace: Trace, expected: Forecast, dt: float | None
) -> Audit:
    certificate = design.certificate.get(controller)
    t = trace.t
    game = design.game
    errors = np.linalg.norm(game.pseudo_gradient(trace.y), axis=1)
    regrets = game.regrets(trace.y)
    late = t >= min(expected.quiet, 0.9 * t[-1])
    result = Audit(expected.quiet, float(errors[late].max()), float(regrets[late].max()))
    if certificate is not None and certificate.delta is not None and certificate.epsilon is not None:
        outside = np.flatnonzero(~(regrets.max(axis=1) <= certificate.epsilon))
        inside_from = outside[-1] + 1 if len(outside) else 0
        result = replace(result, nash_time=float(t[inside_from]) if inside_from < len(t) else None)
        if (after := t >= expected.settling).any():
            # The error is the analogue transient plus the certified part. The forecast is of the central
            # models, so what is left of it counts double.
            leftover = 2 * expected.envelope(t[after])
            softest = np.array([np.linalg.eigvalsh(agent.cost.S)[0] for agent in design.agents])
            allowed = np.sqrt(
                [certificate.agent_epsilon.get(agent.name, certificate.epsilon) for agent in design.agents]
            )
            within = (np.sqrt(regrets[after]) <= allowed + leftover[:, None] / np.sqrt(2 * softest)).all()
            violated = not (within and (errors[after] <= certificate.delta + leftover).all())
            # An error above δ that the transient may still explain is neither a breach nor a pass.
            result = replace(
                result, violated=violated if violated or result.observed_delta <= certificate.delta else None
            )
    if not units or any(agent_units.period for agent_units in units):
        return result  # within a period, the spikes' times mean nothing
    driven = trace.peak_drive > 0
    thresholds = np.concatenate([agent_units.thresholds for agent_units in units])
    bound = float((thresholds[driven] / trace.peak_drive[driven]).min()) if driven.any() else None
    if bound is not None and dt is not None and bound > dt:
        bound = bound // dt * dt  # a clocked unit carries up to one step's drive over its reset
    return replace(
        result,
        least_interval=least_interval(trace.spike_times, trace.spike_units),
        interval_bound=bound,
        longest_cascade=longest_cascade(trace, units),
        cascade_bound=max(agent_units.cascade_bound() for agent_units in design.units(controller)),
    )


def faults_in(trace: Trace, design: Design, job: Job) -> dict[int, Fault]:
    """Return what the guard would have found, in the trace of an engine that does not run it."""
    laws = job.feedback.laws
    guards = list(design.guards.values())
    states = np.hsplit(trace.x, np.cumsum([len(plant.x0) for plant in job.plants])[:-1])
    readings = []
    for law, plant, x, y in zip(laws, job.plants, states, design.game.split(trace.y).values(), strict=True):
        signals = np.c_[x @ plant.C.T if law.period else x, y][:, : law.signals]  # type: ignore[attr-defined]
        signals[:, law.places] = y
        readings.append(signals)
    # Its rules need only a few samples in a response time, but a trip level is looked for in all.
    interval = trace.t[1] - trace.t[0]
    stride = max(int(min(guard.window for guard in guards) / TUNING.fewest_ticks / interval), 1)
    tick = stride * interval
    rules = [guard.rule(tick, with_shadow=False) for guard in guards]
    observer = Controller([replace(law, period=0.0) for law in laws], tick, guards=rules, changes=job.feedback.changes)
    heard = np.concatenate(job.feedback.heard)
    for row in np.hstack(readings)[::stride]:
        observer.observe(observer.sense(row)[heard])
    faults = dict(observer.stops)
    for agent, (rule, signals) in enumerate(zip(rules, readings, strict=True)):
        for row, signal in np.argwhere((signals < rule.sensors.trip_low) | (signals > rule.sensors.trip_high))[:1]:
            if agent not in faults or trace.t[row] <= faults[agent].time:
                faults[agent] = Fault("tripped", int(signal), float(signals[row, signal]), float(trace.t[row]))
    return faults


def least_interval(times: np.ndarray, units: np.ndarray) -> float | None:
    order = np.argsort(units, kind="stable")
    gaps = np.diff(times[order])[np.diff(units[order]) == 0]
    return float(gaps.min()) if len(gaps) else None


def longest_cascade(trace: Trace, units: Sequence[Units], from_step: int = 0, strides: np.ndarray | None = None) -> int:
    """Return the most spikes in a row that one agent owed. A clocked engine pays them out one a step."""
    if trace.longest_cascade is not None:
        return trace.longest_cascade
    recent = trace.waiting_steps >= from_step
    if not recent.any():
        return min(1, len(trace.spike_times))
    agents = np.repeat(np.arange(len(units)), [agent_units.count for agent_units in units])[trace.waiting_units[recent]]
    ticks = trace.waiting_steps[recent] // (1 if strides is None else strides[trace.waiting_units[recent]])
    keys = np.unique(agents * (trace.waiting_steps.max() + 2) + ticks)
    breaks = np.flatnonzero(np.diff(keys) != 1)
    return 1 + int(np.diff(np.r_[-1, breaks, len(keys) - 1]).max())
