"""Why a log of inputs and outputs gives no gain with a bound."""

from dataclasses import replace

from neuroctl.base.errors import NoDesignError, cause_of, refusal
from neuroctl.base.findings import Finding
from neuroctl.models import signals
from neuroctl.models.filtered import obstacles
from neuroctl.synthesis.filter_search import Choice, FilterSearch
from neuroctl.synthesis.rates import largest_rate


def without_a_bound(search: FilterSearch, rate: float | None) -> tuple[Choice, Finding]:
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
    limit = search.wanted.loop_gain
    search.wanted = replace(search.wanted, loop_gain=None)
    if limit is None or search.best(None) is None:
        return None
    return refusal(
        "coupling-too-strong",
        f"the coupling around its cycle is too strong to certify: no gain keeps its loop gain under {limit:.3g} for "
        "every model that fits the log",
        "Raise R_ii, weaken R_ij, or remove an edge",
    )
