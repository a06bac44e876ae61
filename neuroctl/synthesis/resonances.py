"""What a resonance that the log could not show would do to a gain: nothing, a warning, or the loss of its bound."""

import math
from collections.abc import Sequence
from dataclasses import replace

from neuroctl.logs.log import Log
from neuroctl.models.blind_spots import UNSEEN, faint_resonances
from neuroctl.scenario.game import Cost
from neuroctl.synthesis.lmi import Gain
from neuroctl.synthesis.speed import Trial

# The loop gains about such a resonance from which there is (a warning, no bound). Smooth inputs leave its size open:
# it is taken as the log's own gain, and a lightly damped one can be thirty times that. Steps limit its size.
# A log that gives no cause for doubt keeps its bound, since the user has said that it holds the whole state.
_UNDER_SMOOTH_INPUTS, _UNDER_STEPS, _UNDER_SUSPICION = (0.03, 1.0), (2.0, math.inf), (1.0, 1.0)
# A loop that cannot bear this many rows of delay acts at the top of the log's spectrum.
_FAST = 3
_TOO_FAST = (
    f"the loop is fast beside the log's rows, and its gain is high: a resonance as faint as the noise {UNSEEN}. "
    "Lower decay_rate, or record with larger inputs and more rows a second"
)


def with_unseen_resonances(gain: Gain, logs: Sequence[Log], cost: Cost) -> Gain:
    models, trial = gain.models, Trial(gain.models, cost, gain.solution.K)
    risks = [(str(models.blind), trial.exposure, *_UNDER_SMOOTH_INPUTS)]
    # A set with filters allows for faint dynamics itself, and a bound on logged derivatives leaves no room for any.
    if not models.step and logs[0].derivatives is None and not trial.bears_delay(_FAST):
        limits = _UNDER_SUSPICION if models.warnings else _UNDER_STEPS
        risks.append((_TOO_FAST, trial.gain_about(faint_resonances(logs)), *limits))
    for line, exposure, warned, doubted in risks:
        if exposure > warned:
            doubt = models.doubt or (line if exposure > doubted else None)
            models = replace(models, warnings=(*models.warnings, line), doubt=doubt)
    return replace(gain, models=replace(models, blind=None))
