"""The gain for a log of inputs and outputs, or the reason why there is none."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from neuroctl.base.errors import InputError, NoDesignError
from neuroctl.logs.log import Log
from neuroctl.models import signals
from neuroctl.models.filtered import challenge, obstacles
from neuroctl.models.filtered.grid import grid_notes
from neuroctl.scenario.game import Cost
from neuroctl.scenario.internal_model import Exosystem
from neuroctl.scenario.options import DesignOptions
from neuroctl.synthesis.ladder import Rung
from neuroctl.synthesis.lmi import Gain
from neuroctl.synthesis.rates import largest_rate
from neuroctl.synthesis.search import Search, Step, clearly_better
from neuroctl.synthesis.speed import SOUND_SENSITIVITY

# Above this peak of the sensitivity, a gain margin of 1.5 is no longer sure.
_THIN = 3.0


def filtered_gain(
    logs: Sequence[Log], cost: Cost, exosystem: Exosystem, options: DesignOptions, loop_gain: float | None
) -> Gain:
    if options.method == "paper":
        raise InputError('method = "paper" needs the whole state; name the `states`, or leave `method` out')
    searching = partial(Search, cost=cost, exosystem=exosystem, options=options, loop_gain=loop_gain)
    search = searching(logs, ramp=True)
    if mended := challenge.retimed(logs, search.finest.checks):
        search = searching(mended[0], ramp=True)
    rate, drift, doubt = options.decay_rate, search.finest.checks.drift, None
    found = search.best(rate) if drift else None
    if found is None or not found[1].trial.sound:
        # Allowing for a drift costs a short log much of what it says about slow motion.
        level = searching(search.logs, ramp=False)
        other = level.best(rate)
        if not drift or (other and (found is None or clearly_better(other[1], found[1]))):
            search, found = level, other
    checks = search.finest.checks
    poor = found is None or found[1].trial.loop.sensitivity > _THIN
    if poor and not signals.sines(signals.heads(logs)) and (refusal := obstacles.zero(checks, len(cost.S))):
        raise refusal
    if found is None:
        obstacles.check_answered(checks.ranking.best, logs[0])
    if found is None and rate is not None and (default := search.best(None)):
        raise _too_fast(search, rate, default[1].gain.rate)
    if found is None:
        refusal = obstacles.explain(checks, signals.heads(logs))
        found, doubt = search.best(rate, trusting=True) if refusal.cause != "input-not-excited" else None, str(refusal)
        if found is None:
            raise _too_coupled(search) or refusal
    step, rung = found
    verdict = challenge.verdict(step.checks, logs, drift)
    warnings = [doubt, mended and mended[1], *verdict.warnings, *_warnings(rung, logs[0], options)]
    notes = (*grid_notes(logs, search.h), _description(step, rung, search.h))
    models = replace(
        rung.gain.models, notes=notes, warnings=tuple(filter(None, warnings)), doubt=doubt or verdict.doubt
    )
    return replace(rung.gain, models=models)


def _too_fast(search: Search, rate: float, default: float) -> NoDesignError:
    best = largest_rate(lambda lower: search.best(lower) is not None, rate, default / 4)
    mend = (
        "Leave decay_rate out"
        if best is None
        else f"The largest rate that works is about {best:g}: set decay_rate = {best:g}"
    )
    return NoDesignError(
        f"decay_rate {rate:g} is too high: no one gain gives that rate to every model that fits the log, hidden states "
        f"and dead time included. {mend}, or record a longer log with larger inputs",
        "rate-too-high",
    )


def _too_coupled(search: Search) -> NoDesignError | None:
    limit, search.loop_gain = search.loop_gain, None
    if limit is None or search.best(None) is None:
        return None
    return NoDesignError(
        f"the coupling around its cycle is too strong to certify: no gain keeps its loop gain under {limit:.3g} for "
        "every model that fits the log. Raise R_ii, weaken R_ij, or remove an edge",
        "coupling-too-strong",
    )


def _warnings(rung: Rung, log: Log, options: DesignOptions) -> Iterator[str]:
    if (peak := rung.trial.loop.sensitivity) > _THIN:
        yield (
            f"the margins are thin: the sensitivity peaks at {peak:.2g}, and {SOUND_SENSITIVITY:g} is sound. "
            + ("Lower decay_rate" if options.decay_rate else "Sample faster, or add a sensor")
        )
    if log.noise is not None or log.output_noise is not None or options.window is not None:
        yield "`noise`, `output_noise` and `window` need `states`, and are ignored: the set is estimated"


def _description(step: Step, rung: Rung, h: float) -> str:
    filters = rung.gain.models.filters
    assert filters is not None
    rows = "the log's" if step.multiple == 1 else f"{step.multiple} of the log's"
    return (
        f"a step of {filters.step:g} s ({rows}), and filters with the pole {filters.pole:g}: "
        f"{filters.measured_order} stages behind each measured signal, and {filters.input_order} behind each input"
    )
