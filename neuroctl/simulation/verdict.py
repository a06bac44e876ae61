"""From an engine's trace to a Run: whether it counts, and what must be said about it."""

from collections.abc import Sequence

import numpy as np

from brian_models import Units
from neuroctl.certificates.certificate import Certificate
from neuroctl.designs.design import Design
from neuroctl.designs.forecast import Forecast
from neuroctl.designs.integer_form import SATURATED
from neuroctl.scenario.options import Hardware
from neuroctl.simulation.audit import audit, longest_cascade
from neuroctl.simulation.budget import budget, effort
from neuroctl.simulation.engines.job import Job, Trace
from neuroctl.simulation.hardware import rounding_warnings
from neuroctl.simulation.run import Audit, Run

# Units that stay behind for this many steps in a row are not catching up.
_STUCK = 20


def is_behind(units: Sequence[Units], trace: Trace) -> bool:
    """Whether units were left waiting for longer than a cascade can explain."""
    if len(trace.waiting_units):
        periodic = np.repeat([own.period > 0 for own in units], [own.count for own in units])
        if periodic[trace.waiting_units].any():
            return True
    return len(trace.waiting_steps) > 0 and longest_cascade(trace, units) > max(own.cascade_bound() for own in units)


def judged(
    design: Design,
    controller: str,
    engine: str,
    job: Job,
    trace: Trace,
    expected: Forecast,
    hardware: Hardware,
    safe_dt: float,
) -> Run:
    dt = None if engine == "exact" else job.dt
    checked = audit(design, controller, job.units, trace, expected, dt)
    behind = bool(job.units) and is_behind(design.units(controller), trace)
    cause = _likely_cause(dt, safe_dt, hardware)
    low, high = np.vstack([law.bounds for law in job.feedback.laws]).T
    if ((trace.u[-1] <= low) | (trace.u[-1] >= high)).any() and not behind:
        cause = "an input ends at its limit"
    failure = _failure(job, trace, checked, expected, behind)
    warnings = rounding_warnings(design.agents, hardware, job.dt) if job.units else []
    if behind and not failure:
        warnings.append(f"a backlog of up to {trace.backlog:.0f} spikes built up, as a unit fires once a step: {cause}")
    if not failure and (problem := _large_error(design.certificate.get(controller), trace, checked, expected)):
        warnings.append(f"{problem}: {cause}")
    if checked.violated is False and checked.observed_delta > expected.remaining[0] / 2 > 0:
        warnings.append(
            "the error is within δ, but over half of what it was at the start; lower spike_weight or epsilon"
        )
    if trace.saturated:
        warnings.append(SATURATED)
    if trace.overflows:
        warnings.append(f"the fixed-point state overflowed {trace.overflows} times; raise hardware.state_range")
    counts = np.array([units.count for units in job.units], int)
    agents = np.repeat(np.arange(len(counts)), counts)[trace.spike_units]
    return Run(
        design=design,
        units=controller,
        engine=engine,
        dt=dt,
        t=trace.t,
        y=trace.y,
        x=trace.x,
        z=trace.z,
        u=trace.u,
        effort=effort(job, trace, expected),
        spike_times=trace.spike_times,
        spike_agents=agents,
        spike_units=trace.spike_units - (np.cumsum(counts) - counts)[agents],
        seconds=trace.seconds,
        audit=checked,
        failure=failure and f"the {controller} run {failure}: {cause}",
        backlog=trace.backlog if behind else 0.0,
        budget=budget(design, controller, trace, dt) if job.units else None,
        warnings=tuple(f"{controller}: {line}" for line in warnings),
    )


def _likely_cause(dt: float | None, safe_dt: float, hardware: Hardware) -> str:
    causes = []
    if dt is not None and dt > safe_dt:
        setting = "set hardware.tick =" if hardware.tick else "use --dt"
        causes.append(f"dt = {dt:g} s is too coarse for this design; {setting} {safe_dt:g}")
    if limits := [key for key in hardware.limits if key != "tick"]:
        causes.append(f"the design does not allow for the hardware limits ({', '.join(limits)}); ease them")
    unknown = "the plant may not be the one that the log shows, or its disturbance may have other frequencies"
    return "; or ".join(causes) or f"{unknown}; check both"


def _failure(job: Job, trace: Trace, checked: Audit, expected: Forecast, behind: bool) -> str | None:
    if not (np.isfinite(trace.y[-1]).all() and np.isfinite(trace.z[-1]).all()):
        return f"diverged, with a NaN or an infinite value at {trace.t[-1]:.4g} s"
    if job.escaped(trace.y[-1]):
        return f"diverged at {trace.t[-1]:.4g} s"
    if behind and (trace.t[-1] >= expected.settling or checked.observed_delta > 2 * expected.remaining[0]):
        stuck = longest_cascade(trace, job.units, int(0.9 * job.steps), job.unit_strides)
        if stuck > max(_STUCK, checked.cascade_bound or 0):
            return f"diverged from the design, with a backlog of up to {trace.backlog:.0f} spikes that did not clear"
    return None


def _large_error(certificate: Certificate | None, trace: Trace, checked: Audit, expected: Forecast) -> str | None:
    if checked.violated and certificate is not None:
        return (
            f"THE ERROR IS ABOVE THE CERTIFICATE after the transient: ‖F‖ reached {checked.observed_delta:.3g} "
            f"(δ = {certificate.delta:.3g}) and a regret {checked.observed_epsilon:.3g} (each agent's ε is at most "
            f"{certificate.epsilon:.3g}). An assumption is broken"
        )
    peak = expected.remaining[0]
    if checked.violated is None and trace.t[-1] >= expected.settling and checked.observed_delta > 0.2 * peak > 0:
        return f"the run did not settle, and ‖F‖ is still {checked.observed_delta / peak:.0%} of its expected peak"
    return None
