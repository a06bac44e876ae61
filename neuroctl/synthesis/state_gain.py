"""The gain for a log that holds the whole state, or the reason why there is none."""

from collections.abc import Sequence
from dataclasses import replace

from neuroctl.base.errors import NoDesignError, refusal, refusal_for
from neuroctl.base.findings import Finding
from neuroctl.base.quantities import round_down
from neuroctl.logs.log import Log
from neuroctl.models.alternatives import AlternativeModel
from neuroctl.models.excitation import nearly_collinear_inputs
from neuroctl.models.states.sets import challenged_sets
from neuroctl.scenario.game import Cost
from neuroctl.scenario.internal_model import Exosystem
from neuroctl.scenario.options import DesignOptions
from neuroctl.synthesis import obstacles
from neuroctl.synthesis.lmi import Gain
from neuroctl.synthesis.performance import LoopPerformance
from neuroctl.synthesis.rates import largest_rate, natural_rate
from neuroctl.synthesis.speed import fastest_sound
from neuroctl.synthesis.state_family import StateFamily

_SETS_TRIED = 4


def state_gain(
    logs: Sequence[Log],
    cost: Cost,
    exosystem: Exosystem,
    options: DesignOptions,
    loop_gain: float | None,
    quickly: bool = False,
) -> Gain:
    sets, alternatives = challenged_sets(logs, cost, exosystem, options)
    family = StateFamily(sets[:_SETS_TRIED], cost, options.effort, loop_gain, alternatives, quickly)
    # A set with findings may not hold the plant, so its margins mean little.
    if options.decay_rate is None and not sets[0].findings and (fastest := fastest_sound(family)):
        return fastest.gain
    rate = options.decay_rate or family.modest_rate
    if gain := family.gain(rate):
        return gain
    lowest = 1e-3 * min(rate, natural_rate(sets[0]))
    best = largest_rate(family.reachable, rate, lowest)
    if best is not None and options.decay_rate is None:
        gain = family.gain(round_down(best / 2)) or family.gain(best)
        if gain is not None:
            return gain
    raise _reason(family, logs, rate, best, lowest)


def _reason(family: StateFamily, logs: Sequence[Log], rate: float, best: float | None, lowest: float) -> NoDesignError:
    """Explain why `rate` is out of reach. `best` is the largest rate that is not, if there is one above `lowest`."""
    models = family.sets[0]
    objection = models.objection
    lower_rate = "" if best is None else f"The largest rate that works is about {best:g}: set decay_rate = {best:g}"
    if model := _fatal_alternative(family, rate):
        message = f"the gain for decay_rate {rate:g} fails on {model.name}"
        if best is not None:
            return refusal_for(Finding("rate-too-high", "no", message, lower_rate), objection)
        message += ". No lower rate holds on all that the log allows"
        if objection is not None:
            return refusal_for(Finding(objection.code, "no", message, objection.remedy), objection)
        return refusal(model.cause, message, "A longer log of random steps would tell more")
    if family.loop_gain is not None:
        alone = replace(family, loop_gain=None)
        if alone.reachable(rate) or (best is None and largest_rate(alone.reachable, rate, lowest)):
            return refusal(
                "coupling-too-strong",
                f"the coupling around its cycle is too strong to certify at decay_rate {rate:g}: no gain keeps its "
                f"loop gain under {family.loop_gain:.3g} for every model that fits the log",
                lower_rate or "Raise R_ii, weaken R_ij, or remove an edge",
            )
    if best is None:
        return refusal_for(objection) if objection else obstacles.explain(models, lowest, nearly_collinear_inputs(logs))
    mode = obstacles.stuck_mode(models, rate)
    if mode is not None and 0 < -mode.real < 2 * best:
        message = f"decay_rate {rate:g} is faster than a mode at {obstacles.describe(mode)}"
        return refusal("slow-mode", f"{message}, which the inputs barely reach", lower_rate)
    too_high = Finding(
        "rate-too-high",
        "no",
        f"decay_rate {rate:g} is too high for this log: no one gain gives that rate to every model that fits it",
        f"{lower_rate}, or record a longer log with larger inputs",
    )
    return refusal_for(too_high, objection)


def _fatal_alternative(family: StateFamily, rate: float) -> AlternativeModel | None:
    """Return the alternative model that breaks a gain which the set alone would allow."""
    if not family.alternatives:
        return None
    gain = replace(family, alternatives=()).gain(rate)
    if gain is None:
        return None
    return LoopPerformance(gain.models, family.cost, gain.solution.K).broken_by(family.alternatives)
