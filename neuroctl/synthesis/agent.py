"""One agent's gain, from its own logs and its own cost alone, and what an unseen resonance would do to it."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from neuroctl.common.errors import InputError, NoDesignError, cause_of, refusal, refusal_for
from neuroctl.common.findings import Finding
from neuroctl.identification.blind_spots import faint_resonances
from neuroctl.identification.consistent_set import ConsistentSet
from neuroctl.identification.diagnosis import other_readings
from neuroctl.identification.envelope import Envelope, output_ranges, untested_by_inputs
from neuroctl.identification.preparing import prepared
from neuroctl.identification.states.residuals import LEAVE_STATES_OUT
from neuroctl.logs.log import MAX_MEASURED, Log, check_alike
from neuroctl.scenario.game import Cost
from neuroctl.scenario.internal_model import Exosystem
from neuroctl.scenario.options import DesignOptions
from neuroctl.synthesis.filtered_gain import filtered_gain
from neuroctl.synthesis.lmi import Gain
from neuroctl.synthesis.loads import fed_forward, without_loads
from neuroctl.synthesis.performance import LoopPerformance
from neuroctl.synthesis.state_gain import state_gain

_MAY_BE_MISREAD = ("too-noisy", "undetermined", "not-linear", "sign-unknown", "dead-time")
_ROWS_IN_A_PERIOD = 8
_MAY_LACK_STATES = ("too-noisy", "state-not-excited", "unstabilisable")


class _Limits(NamedTuple):
    """The loop gains about such a resonance from which the answer is "only-if", and "no"."""

    only_if: float
    no: float


# Smooth inputs leave its size open. It is taken as the log's own gain, and a lightly damped one can be 30 times that.
_UNDER_SMOOTH_INPUTS = _Limits(0.03, 1.0)
# Steps limit its size. A log with no other finding keeps its bound, since the user has said that it holds the state.
_UNDER_STEPS = _Limits(2.0, math.inf)
_UNDER_SUSPICION = _Limits(1.0, 1.0)
# A loop that cannot bear this many rows of delay acts at the top of the log's spectrum.
_FAST = 3


def with_unseen_resonances(gain: Gain, logs: Sequence[Log], cost: Cost) -> Gain:
    models = gain.models
    performance = LoopPerformance(models, cost, gain.solution.K)
    findings = list(models.findings)
    if models.blind is not None:
        findings += _finding(
            performance.resonance_loop_gain,
            _UNDER_SMOOTH_INPUTS,
            f"the inputs have almost no power above {models.blind.frequencies[0]:.2g} rad/s, so the log cannot vouch "
            "for the plant there: a resonance would go unseen, and could make the loop fail",
            "Record random steps",
        )
    # A set with filters allows for faint dynamics itself, and a bound on logged derivatives leaves no room for any.
    if not models.step and logs[0].derivatives is None and not performance.bears_delay(_FAST):
        findings += _finding(
            performance.loop_gain_about(faint_resonances(logs)),
            _UNDER_SUSPICION if models.findings else _UNDER_STEPS,
            "the loop is fast beside the log's rows, and its gain is high: a resonance as faint as the noise would go "
            "unseen, and could make the loop fail",
            "Lower decay_rate, or record with larger inputs and more rows a second",
        )
    return replace(gain, models=replace(models, findings=tuple(findings), blind=None))


def _finding(loop_gain: float, limits: _Limits, message: str, remedy: str) -> list[Finding]:
    if loop_gain <= limits.only_if:
        return []
    return [Finding("unseen-resonance", "no" if loop_gain > limits.no else "only-if", message, remedy)]


def synthesise(
    logs: Sequence[Log],
    cost: Cost,
    exosystem: Exosystem,
    options: DesignOptions,
    loop_gain: float | None = None,
    *,
    recorded: bool = False,
    delay: float = 0.0,
    quickly: bool = False,
) -> Gain:
    """Return a gain that gives every model of the logs' set the decay rate, or say why there is none.

    Logs that were `recorded` on a rig, and not made by the simulator, may have bad readings and a limited range.
    Where the step can be chosen, it divides `delay`, the hardware's. `quickly` is as for `lmi.solve`.
    """
    check_alike(logs)
    _, m, p = logs[0].sizes
    if p != len(cost.S):
        raise InputError(
            f"it has {p} outputs, but its cost is for {len(cost.S)}; give one target for each output, or choose the "
            "outputs with `outputs` or C (by default, all states are outputs)"
        )
    if p > m:
        raise refusal(
            "more-outputs-than-inputs",
            f"more outputs ({p}) than inputs ({m}): each output needs an input of its own to hold it at its target",
            "Regulate fewer outputs, or add inputs",
        )
    findings: list[Finding] = []
    if recorded:
        logs, findings = prepared(logs)
    if logs[0].has_states:
        gain = _from_states(logs, cost, exosystem, options, loop_gain, quickly)
        gain = with_unseen_resonances(gain, logs, cost)
        findings += _aliased_ringing(gain.models) if recorded else []
    else:

        def designed(logs: Sequence[Log]) -> Gain:
            plain = without_loads(logs, exosystem) if logs[0].loads else logs
            gain = with_unseen_resonances(filtered_gain(plain, cost, exosystem, options, loop_gain, delay), plain, cost)
            return fed_forward(gain, logs, cost) if logs[0].loads else gain

        gain, logs = _with_second_looks(designed, logs, exosystem) if recorded else (designed(logs), logs)
    models = gain.models
    findings += [*models.findings, *untested_by_inputs(logs)]
    point = replace(models.point, mean=_mean(logs, models))
    if recorded:
        point = replace(point, output_ranges=output_ranges(logs, models))
    return replace(
        gain, models=replace(models, findings=tuple(findings), point=point), envelope=Envelope.of(logs, recorded)
    )


def _with_second_looks(
    designed: Callable[[Sequence[Log]], Gain], logs: Sequence[Log], exosystem: Exosystem
) -> tuple[Gain, Sequence[Log]]:
    """Return the gain, and the logs that it is from. If they give no bound as they are, read them in other ways."""
    try:
        first: Gain | NoDesignError = designed(logs)
    except NoDesignError as error:
        first = error
    objection = cause_of(first) if isinstance(first, NoDesignError) else first.models.objection
    for other, finding in other_readings(logs, exosystem) if objection and objection.code in _MAY_BE_MISREAD else ():
        with suppress(NoDesignError):
            gain = designed(other)
            if gain.models.objection is None:
                return replace(gain, models=replace(gain.models, findings=(finding, *gain.models.findings))), other
    if isinstance(first, NoDesignError):
        raise first
    return first, logs


def _aliased_ringing(models: ConsistentSet) -> list[Finding]:
    """The loop of a design from states acts between the log's rows, where a quicker mode would look the same."""
    turns = [pole.imag * models.point.sample_time for pole in models.poles if pole.imag > 2 * abs(pole.real)]
    if max(turns, default=0.0) < 2 * np.pi / _ROWS_IN_A_PERIOD:
        return []
    message = f"the rig rings with {2 * np.pi / max(turns):.2g} rows to a period, which a quicker mode would fake"
    return [Finding("sampled-too-slowly", "only-if", message, "Sample five times as fast, or leave `states` out")]


def _from_states(
    logs: Sequence[Log],
    cost: Cost,
    exosystem: Exosystem,
    options: DesignOptions,
    loop_gain: float | None,
    quickly: bool,
) -> Gain:
    """What passes for noise may be states that are missing. If a design without them works, the refusal says so."""
    try:
        return state_gain(logs, cost, exosystem, options, loop_gain, quickly)
    except NoDesignError as error:
        if error.cause not in _MAY_LACK_STATES or logs[0].noise is not None or logs[0].sizes[0] > MAX_MEASURED:
            raise
        without_states = [
            Log(t=log.t, inputs=log.u, outputs=log.y, input_names=log.input_names, output_names=log.output_names)
            for log in logs
        ]
        with suppress(NoDesignError):
            gain = filtered_gain(without_states, cost, exosystem, DesignOptions(), loop_gain)
            if gain.models.objection is None:
                message = "the `states` do not seem to be the whole state: the inputs and outputs alone give a design"
                hidden = Finding("hidden-states", "no", message, LEAVE_STATES_OUT)
                error = refusal_for(hidden) if error.cause == "too-noisy" else refusal_for(cause_of(error), hidden)
        raise error from None


def _mean(logs: Sequence[Log], models: ConsistentSet) -> np.ndarray:
    """Return the mean of [x; u] over the log that the constant term comes from."""
    log = next(log for log in logs if log.usable.any())
    measured = log.x[:-1][log.usable].mean(axis=0)
    inputs = log.u[:-1][log.usable].mean(axis=0)
    return np.r_[models.filters.at_rest(measured, inputs) if models.filters else measured, inputs]
