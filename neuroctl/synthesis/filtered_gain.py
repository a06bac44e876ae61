"""The gain for a log of inputs and outputs, or the reason why there is none."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from neuroctl.base.errors import InputError, NoDesignError, cause_of, refusal
from neuroctl.base.findings import Finding
from neuroctl.logs.log import Log
from neuroctl.models import signals
from neuroctl.models.challenge import with_inputs_moved_back
from neuroctl.models.filtered import obstacles
from neuroctl.models.filtered.evidence import drift_findings, rows_logged_late
from neuroctl.models.filtered.grid import grid_notes
from neuroctl.scenario.game import Cost
from neuroctl.scenario.internal_model import Exosystem
from neuroctl.scenario.options import DesignOptions
from neuroctl.synthesis.filter_search import Choice, FilterSearch, clearly_better
from neuroctl.synthesis.lmi import Gain
from neuroctl.synthesis.performance import SOUND_SENSITIVITY
from neuroctl.synthesis.rates import largest_rate

# Above this peak of the sensitivity, a gain margin of 1.5 is no longer sure.
_THIN = 3.0


def filtered_gain(
    logs: Sequence[Log], cost: Cost, exosystem: Exosystem, options: DesignOptions, loop_gain: float | None
) -> Gain:
    if options.method == "paper":
        raise InputError('method = "paper" needs the whole state; name the `states`, or leave `method` out')
    search_in = partial(FilterSearch, cost=cost, exosystem=exosystem, options=options, loop_gain=loop_gain)
    findings: list[Finding] = []
    search = search_in(logs, ramp=True)
    if rows := rows_logged_late(logs, search.finest.tests):
        corrected, correction = with_inputs_moved_back(logs, rows)
        findings.append(correction)
        search = search_in(corrected, ramp=True)
    rate = options.decay_rate
    drift = search.finest.tests.drift
    choice = search.best(rate) if drift else None
    if choice is None or not choice.candidate.performance.sound:
        # Allowing for a drift costs a short log much of what it says about slow motion.
        level_search = search_in(search.logs, ramp=False)
        other = level_search.best(rate)
        if not drift or (other and (choice is None or clearly_better(other.candidate, choice.candidate))):
            search = level_search
            choice = other
    poor = choice is None or choice.candidate.performance.loop.sensitivity > _THIN
    if poor and not signals.sines(signals.heads(logs)) and (zero := obstacles.zero(search.finest.tests, len(cost.S))):
        raise zero
    if choice is None:
        choice, objection = _without_a_bound(search, rate)
        findings.insert(0, objection)
    findings += choice.sampling.challenge.findings
    findings += drift_findings(drift)
    findings += _remarks(choice, logs[0], options)
    gain = choice.candidate.gain
    notes = (*grid_notes(logs, search.log_step), _description(choice))
    return replace(gain, models=replace(gain.models, notes=notes, findings=tuple(findings)))


def _without_a_bound(search: FilterSearch, rate: float | None) -> tuple[Choice, Finding]:
    """Return a gain for the likeliest models, and why the whole set has none; or raise that reason."""
    tests = search.finest.tests
    obstacles.check_answered(tests.ranking.best, search.logs[0])
    if rate is not None and (default := search.best(None)):
        raise _too_fast(search, rate, default.candidate.gain.rate)
    reason = obstacles.explain(tests, signals.heads(search.logs))
    choice = None if reason.cause == "input-not-excited" else search.best(rate, likeliest_only=True)
    if choice is None:
        raise _too_coupled(search) or reason
    return choice, cause_of(reason)


def _too_fast(search: FilterSearch, rate: float, default: float) -> NoDesignError:
    best = largest_rate(lambda lower: search.best(lower) is not None, rate, default / 4)
    if best is None:
        remedy = "Leave decay_rate out"
    else:
        remedy = f"The largest rate that works is about {best:g}: set decay_rate = {best:g}"
    return refusal(
        "rate-too-high",
        f"decay_rate {rate:g} is too high: no one gain gives that rate to every model that fits the log, hidden states "
        "and dead time included",
        f"{remedy}, or record a longer log with larger inputs",
    )


def _too_coupled(search: FilterSearch) -> NoDesignError | None:
    limit = search.loop_gain
    search.loop_gain = None
    if limit is None or search.best(None) is None:
        return None
    return refusal(
        "coupling-too-strong",
        f"the coupling around its cycle is too strong to certify: no gain keeps its loop gain under {limit:.3g} for "
        "every model that fits the log",
        "Raise R_ii, weaken R_ij, or remove an edge",
    )


def _remarks(choice: Choice, log: Log, options: DesignOptions) -> Iterator[Finding]:
    peak = choice.candidate.performance.loop.sensitivity
    if peak > _THIN:
        yield Finding(
            "thin-margins",
            "yes",
            f"the margins are thin: the sensitivity peaks at {peak:.2g}, and {SOUND_SENSITIVITY:g} is sound",
            "Lower decay_rate" if options.decay_rate else "Sample faster, or add a sensor",
        )
    if log.noise is not None or log.output_noise is not None or options.window is not None:
        message = "`noise`, `output_noise` and `window` need `states`, and are ignored: the set is estimated"
        yield Finding("ignored-keys", "yes", message, "Remove them")


def _description(choice: Choice) -> str:
    filters = choice.candidate.gain.models.filters
    assert filters is not None
    multiple = choice.sampling.multiple
    rows = "the log's" if multiple == 1 else f"{multiple} of the log's"
    return (
        f"a step of {filters.step:g} s ({rows}), and filters with the pole {filters.pole:g}: "
        f"{filters.measured_order} stages behind each measured signal, and {filters.input_order} behind each input"
    )
