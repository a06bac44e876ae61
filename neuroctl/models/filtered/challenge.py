"""What a log of inputs and outputs says against a linear model of any order."""

from collections.abc import Sequence

import numpy as np

from neuroctl.logs.log import Log
from neuroctl.models import signals
from neuroctl.models.filtered.checks import Checks
from neuroctl.models.filtered.obstacles import nonlinearity
from neuroctl.models.rivals import Verdict

# From this share of the residual, and this many input deviations over the log, a pattern is worth a warning.
_NOT_LINEAR, _DRIFT = 0.2, 0.1
# An actuator whose gain varies by more than this over its range is no linear one.
_SLOPES = 8.0


def verdict(checks: Checks, logs: Sequence[Log], drift: float) -> Verdict:
    logs, doubts = signals.heads(logs), []
    warnings = [signals.single_step(logs)]
    if count := signals.sines(logs):
        doubts.append(signals.few_sines(count))
    if (slopes := checks.slopes).max() > _SLOPES * slopes.min():
        doubts.append(
            f"an actuator is not linear: its gain runs from {max(slopes.min(), 0):.1g} to {slopes.max():.2g} times the "
            "fit's over its range, as with a deadband or saturation. Record within the range where it is linear"
        )
    elif bent := nonlinearity(checks, _NOT_LINEAR):
        warnings.append(f"{bent}. The gain holds on the fits to each part of the log, and may not beyond its range")
    if drift > _DRIFT:
        warnings.append(
            f"the log drifts, as if an input had crept by {drift:.2g} of its deviation. A drift leaves an "
            "error that the bound does not cover; set exosystem = [[0, 1], [0, 0]] to reject ramps"
        )
    return Verdict((), (*doubts, *filter(None, warnings)), next(iter(doubts), None))


def retimed(logs: Sequence[Log], checks: Checks) -> tuple[Sequence[Log], str] | None:
    """Return mended logs if the outputs answer an input in its own row, which a model with a step cannot do."""
    if not (checks.early_response > 0.2 and signals.in_open_loop(signals.heads(logs))):
        return None
    mended = [signals.with_signals(log, inputs=np.vstack([log.u[1:], log.u[-1:]])) for log in logs]
    return mended, (
        "the outputs answer an input in the row in which it changes: it is logged one row late, or acts directly. "
        "The inputs were moved back by a row"
    )
