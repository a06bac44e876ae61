"""One agent's gain, from its own logs and its own cost alone."""

from collections.abc import Sequence

from neuroctl.base.errors import InputError, refusal
from neuroctl.logs.log import Log, check_alike
from neuroctl.scenario.game import Cost
from neuroctl.scenario.internal_model import Exosystem
from neuroctl.scenario.options import DesignOptions
from neuroctl.synthesis.filtered_gain import filtered_gain
from neuroctl.synthesis.lmi import Gain
from neuroctl.synthesis.resonances import with_unseen_resonances
from neuroctl.synthesis.state_gain import state_gain


def synthesise(
    logs: Sequence[Log], cost: Cost, exosystem: Exosystem, options: DesignOptions, loop_gain: float | None = None
) -> Gain:
    """Return a gain that gives every model of the logs' set the decay rate, or say why there is none."""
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
    design = state_gain if logs[0].has_states else filtered_gain
    return with_unseen_resonances(design(logs, cost, exosystem, options, loop_gain), logs, cost)
