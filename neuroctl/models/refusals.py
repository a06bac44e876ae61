"""Refusals that both kinds of log share."""

from neuroctl.base.errors import NoDesignError, refusal


def zero_at(frequency: float) -> NoDesignError:
    if frequency:
        effect = "no input can cancel that disturbance"
        remedy = "Choose other outputs, or drop that frequency"
    else:
        effect = "no steady input holds the outputs at a target"
        remedy = "Choose other outputs, such as a position in place of a velocity or an acceleration"
    return refusal(
        "zero",
        f"the plant has a zero at the exosystem's frequency {frequency:.3g} rad/s, by the log: {effect}",
        f"{remedy}. If the plant has no such zero, the log is too poor to show it",
    )
