"""From an engine's trace to a Run: whether it counts, and what must be said about it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from brian_models import Units
from neuroctl.base.findings import Finding
from neuroctl.base.wording import capitalised
from neuroctl.certificates.certificate import Certificate
from neuroctl.designs.design import Design
from neuroctl.forecasting.forecast import Forecast
from neuroctl.integers.formats import SATURATED
from neuroctl.scenario.options import Hardware
from neuroctl.simulation.audit import audit, longest_cascade
from neuroctl.simulation.budget import budget, effort, link_effort
from neuroctl.simulation.engines.job import Job, Trace
from neuroctl.simulation.hardware import rounded_away
from neuroctl.simulation.run import Audit, Run

# Units that stay behind for this many steps in a row are not catching up.
_STUCK = 20


def is_behind(units: Sequence[Units], trace: Trace) -> bool:
    """Whether units were left waiting for longer than a cascade can explain."""
    if len(trace.waiting_units):
        periodic = np.repeat(
            [agent_units.period > 0 for agent_units in units], [agent_units.count for agent_units in units]
        )
        if periodic[trace.waiting_units].any():
            return True
    return len(trace.waiting_steps) > 0 and longest_cascade(trace, units) > max(
        agent_units.cascade_bound() for agent_units in units
    )


def evaluated(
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
    cause = _likely_cause(job, trace, behind, dt, safe_dt, hardware)
    failure = _failure(job, trace, checked, expected, behind)
    findings = list(rounded_away(design.agents, hardware, job.dt)) if job.units else []
    if failure is None:
        findings += _about_the_error(design.certificate.get(controller), trace, checked, expected, behind, cause)
    findings += _about_the_arithmetic(trace)
    if job.links and trace.links and trace.links.lost_in_a_row > job.links.lost_in_a_row:
        message = (
            f"a link lost {trace.links.lost_in_a_row} messages in a row, and the certificate allows for "
            f"{job.links.lost_in_a_row}"
        )
        findings.append(Finding("long-run-of-losses", "only-if", message, "Raise links.lost_in_a_row"))
    findings = [replace(finding, message=f"{controller}: {finding.message}") for finding in findings]
    warnings = tuple(map(str, findings))
    if failure is not None:
        findings.insert(0, Finding("diverged", "no", f"the {controller} run {failure}", cause))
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
        effort=effort(job, trace, expected) | link_effort(trace, expected),
        spike_times=trace.spike_times,
        spike_agents=agents,
        spike_units=trace.spike_units - (np.cumsum(counts) - counts)[agents],
        seconds=trace.seconds,
        audit=checked,
        failure=failure and str(findings[0]),
        backlog=trace.backlog if behind else 0.0,
        budget=budget(design, controller, trace, dt) if job.units else None,
        warnings=warnings,
        findings=tuple(findings),
        links=trace.links,
    )


def _likely_cause(job: Job, trace: Trace, behind: bool, dt: float | None, safe_dt: float, hardware: Hardware) -> str:
    """Say what probably made a run go wrong, and what to do."""
    low, high = np.vstack([law.bounds for law in job.feedback.laws]).T
    if ((trace.u[-1] <= low) | (trace.u[-1] >= high)).any() and not behind:
        return "An input ends at its limit"
    causes = []
    if dt is not None and dt > safe_dt:
        setting = "set hardware.tick =" if hardware.tick else "use --dt"
        causes.append(f"the step dt = {dt:g} s is too coarse for this design; {setting} {safe_dt:g}")
    if limits := [key for key in hardware.limits if key != "tick"]:
        causes.append(f"the design does not allow for the hardware limits ({', '.join(limits)}); ease them")
    unknown = "the plant may not be the one that the log shows, or its disturbance may have other frequencies"
    return capitalised("; or ".join(causes) or f"{unknown}; check both")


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


def _about_the_error(
    certificate: Certificate | None, trace: Trace, checked: Audit, expected: Forecast, behind: bool, cause: str
) -> Iterator[Finding]:
    if behind:
        message = f"a backlog of up to {trace.backlog:.0f} spikes built up, as a unit fires once a step"
        yield Finding("backlog", "yes", message, cause)
    peak = expected.remaining[0]
    # What is left of the transient excuses no error, where the central models themselves never get inside the bound.
    lasting = min(checked.observed_delta, expected.envelope(0.75 * expected.t[-1:]).item())
    if certificate is not None and certificate.delta and (checked.violated or lasting > certificate.delta):
        message = (
            f"THE ERROR IS ABOVE THE CERTIFICATE after the transient: ‖F‖ reached {checked.observed_delta:.3g} "
            f"(δ = {certificate.delta:.3g}) and a regret {checked.observed_epsilon:.3g} (each agent's ε is at most "
            f"{certificate.epsilon:.3g}). An assumption is broken"
        )
        yield Finding("above-certificate", "no", message, cause)
    elif checked.violated is None and trace.t[-1] >= expected.settling and checked.observed_delta > 0.2 * peak > 0:
        message = f"the run did not settle, and ‖F‖ is still {checked.observed_delta / peak:.0%} of its expected peak"
        yield Finding("not-settled", "no", message, cause)
    elif checked.violated is False and checked.observed_delta > peak / 2 > 0:
        message = "the error is within δ, but over half of what it was at the start"
        yield Finding("large-ripple", "yes", message, "Lower spike_weight or epsilon")


def _about_the_arithmetic(trace: Trace) -> Iterator[Finding]:
    if trace.saturated:
        yield SATURATED
    if trace.overflows:
        message = f"the fixed-point state overflowed {trace.overflows} times"
        yield Finding("overflow", "yes", message, "Raise hardware.state_range")
