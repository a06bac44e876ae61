"""Refusals that both kinds of log share."""

from neuroctl.base.errors import NoDesignError


def zero_at(frequency: float) -> NoDesignError:
    effect = "no input can cancel that disturbance" if frequency else "no steady input holds the outputs at a target"
    mend = ", or drop that frequency" if frequency else ", such as a position in place of a velocity or an acceleration"
    return NoDesignError(
        f"the plant has a zero at the exosystem's frequency {frequency:.3g} rad/s, by the log: {effect}. "
        f"Choose other outputs{mend}. If the plant has no such zero, the log is too poor to show it",
        "zero",
    )
