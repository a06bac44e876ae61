"""The search over the step and the filters of a high-order model, and why it may find no gain with a bound."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from neuroctl.common.errors import NoDesignError, cause_of, refusal
from neuroctl.common.findings import Finding
from neuroctl.common.keys import is_multiple
from neuroctl.common.systems import decay_of
from neuroctl.identification import obstacles, signals
from neuroctl.identification.blind_spots import blind_spots
from neuroctl.identification.challenge import AlternativeModel, Challenge
from neuroctl.identification.consistent_set import ConsistentSet
from neuroctl.identification.obstacles import FilteredEvidence
from neuroctl.identification.ranking import filtered_set, rank
from neuroctl.identification.regression import Load, log_step, on_grid
from neuroctl.identification.residuals import ResidualTests
from neuroctl.logs.log import Log
from neuroctl.scenario.internal_model import Exosystem
from neuroctl.synthesis.sampled_family import Requirements, SampledFamily, best_gain, clearly_better
from neuroctl.synthesis.speed import Candidate, largest_rate
from neuroctl.synthesis.tuning import SEARCH


@dataclass(frozen=True, eq=False)
class Sampling:
    """What the logs say at one multiple of their step."""

    logs: Sequence[Log]
    multiple: int
    tests: ResidualTests

    @cached_property
    def challenge(self) -> Challenge:
        return Challenge(self.logs, FilteredEvidence(self.tests))

    @property
    def adequate(self) -> bool:
        return self.tests.late_response < SEARCH.beyond_the_filters


class Choice(NamedTuple):
    sampling: Sampling
    candidate: Candidate


class FilterSearch:
    def __init__(
        self, logs: Sequence[Log], exosystem: Exosystem, wanted: Requirements, confidence: float, load: Load
    ) -> None:
        self.logs = logs
        self.exosystem = exosystem
        self.wanted = wanted
        self.confidence = confidence
        self.load = load
        self.log_step = log_step(logs)
        self._blind = blind_spots(logs)
        self._samplings: dict[int, Sampling | None] = {}
        segments = on_grid(logs, self.log_step)
        obstacles.check_excited(segments, logs[0])
        finest = self._sampling(1)
        if finest is None:
            raise obstacles.too_short(sum(len(segment.t) for segment in segments))
        self.finest: Sampling = finest

    def best(self, rate: float | None, *, likeliest_only: bool = False) -> Choice | None:
        """Return the best gain at the log's own step, or at a coarser one if that does about as well.

        With `likeliest_only`, the gain need only hold for a smaller set, which cannot bear a certificate.
        """
        fitting = [k for k in SEARCH.multiples if is_multiple(self.wanted.delay, k * self.log_step)]
        waiting = [1, *(k for k in fitting if self.finest.tests.ranking.rows >= k * SEARCH.rows_left)]
        found = None
        attempts = 0
        while waiting:
            sampling = self._sampling(waiting.pop(0))
            if sampling is None or not sampling.adequate:
                continue
            candidate = self._best_at(sampling, rate, likeliest_only)
            attempts += 1
            if found is not None:
                if candidate is None or clearly_better(found.candidate, candidate):
                    return found
                return Choice(sampling, candidate)
            if candidate is not None:
                found = Choice(sampling, candidate)
                longest_step = candidate.performance.settling / SEARCH.steps_to_settle
                waiting = [k for k in waiting if k * self.log_step <= longest_step][-1:]
            elif attempts < SEARCH.steps_tried and len(waiting) > 1:
                waiting = waiting[1:]
            elif attempts > 1:
                break
        return found

    def _sampling(self, multiple: int) -> Sampling | None:
        if multiple not in self._samplings:
            step = float(f"{multiple * self.log_step:.12g}")
            ranking = rank(on_grid(self.logs, self.log_step, multiple), step, self.exosystem, self.load)
            finest = self.finest.tests if multiple > 1 else None
            self._samplings[multiple] = (
                Sampling(self.logs, multiple, ResidualTests(ranking, finest)) if ranking else None
            )
        return self._samplings[multiple]

    def _best_at(self, sampling: Sampling, rate: float | None, likeliest_only: bool) -> Candidate | None:
        alternatives = self._alternatives(sampling, likeliest_only)
        wanted = replace(self.wanted, rate=rate, alternatives=alternatives)
        best = None
        for this_pass in (SEARCH.second_pass,) if likeliest_only else (SEARCH.first_pass, SEARCH.second_pass):
            sets = self._sets(sampling, rate, this_pass.max_log_variance_gap, likeliest_only)
            feasible = _feasible(sets, wanted, this_pass.set_inflation)
            for count, models in enumerate(islice(feasible, SEARCH.sets_tried + 1), 1):
                best = best_gain(models, wanted, this_pass.set_inflation, best)
                if (
                    count >= SEARCH.sets_tried
                    and best is not None
                    and (best.performance.meets_specs or this_pass is SEARCH.first_pass)
                ):
                    break
            # A loop that neither the actuator nor the margins hold back is slowed by its set.
            if best is not None and best.performance.at_its_limits:
                break
        return best

    def _alternatives(self, sampling: Sampling, likeliest_only: bool) -> list[AlternativeModel]:
        alternatives = list(sampling.challenge.alternatives)
        if sampling.multiple > 1 and self.finest.adequate:
            # These see what happens between a coarser step's samples.
            alternatives += self.finest.challenge.alternatives
        if not likeliest_only:
            return alternatives
        # A long fit can hold a growing mode that the log never showed, and that no gain reaches.
        central = sampling.tests.ranking.best.plant()
        slack = 2 / (self.finest.tests.ranking.rows * self.log_step)
        most_growth = max(-2 * decay_of(central.A, central.step), 0.0) + slack
        return [model for model in alternatives if -decay_of(model.plant.A, model.plant.step) <= most_growth]

    def _sets(
        self, sampling: Sampling, rate: float | None, misfit: float, likeliest_only: bool
    ) -> Iterator[ConsistentSet]:
        ranking = sampling.tests.ranking
        # No gain moves the filters' own pole.
        slowest_pole = np.exp(-1.2 * (rate or 0.0) * ranking.best.filters.step)
        worst_misfit = ranking.best.misfit + misfit
        fits = [fit for fit in ranking.fits if fit.filters.pole <= slowest_pole and fit.misfit <= worst_misfit]
        for fit in fits[: SEARCH.sets_screened]:
            models = filtered_set(fit, ranking, len(self.wanted.cost.S), self.confidence)
            if likeliest_only:
                models = replace(
                    models, dynamics=replace(models.dynamics, left=models.dynamics.left * SEARCH.likeliest)
                )
            yield replace(models, blind=self._blind)


def _feasible(sets: Iterator[ConsistentSet], wanted: Requirements, set_inflation: float) -> Iterator[ConsistentSet]:
    """Yield the sets that have a gain. Once one has, a few failures in a row end the search."""
    patience = SEARCH.sets_screened
    for models in sets:
        if SampledFamily(models, wanted, set_inflation).feasible():
            patience = SEARCH.failures_in_a_row
            yield models
        else:
            patience -= 1
            if patience == 0:
                return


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
