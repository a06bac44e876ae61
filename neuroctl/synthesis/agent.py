"""One agent's gain, from its own logs and its own cost alone."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from neuroctl.base.errors import InputError, NoDesignError, cause_of, refusal, refusal_for
from neuroctl.base.findings import Finding
from neuroctl.logs.log import MAX_MEASURED, Log, check_alike
from neuroctl.models.consistent_set import ConsistentSet
from neuroctl.models.envelope import Envelope
from neuroctl.models.preparing import prepared
from neuroctl.models.states.residuals import LEAVE_STATES_OUT
from neuroctl.models.untested import output_ranges, untested_by_inputs
from neuroctl.scenario.game import Cost
from neuroctl.scenario.internal_model import Exosystem
from neuroctl.scenario.options import DesignOptions
from neuroctl.synthesis.filtered_gain import filtered_gain
from neuroctl.synthesis.lmi import Gain
from neuroctl.synthesis.resonances import with_unseen_resonances
from neuroctl.synthesis.state_gain import state_gain

_MAY_LACK_STATES = ("too-noisy", "state-not-excited", "unstabilisable")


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
    else:
        gain = filtered_gain(logs, cost, exosystem, options, loop_gain, delay)
    gain = with_unseen_resonances(gain, logs, cost)
    models = gain.models
    findings += [*models.findings, *untested_by_inputs(logs)]
    point = replace(models.point, mean=_mean(logs, models))
    if recorded:
        point = replace(point, output_ranges=output_ranges(logs, models))
    return replace(gain, models=replace(models, findings=tuple(findings), point=point), envelope=Envelope.of(logs))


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
