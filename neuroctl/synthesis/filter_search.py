"""The search over the step and the filters, for a log of inputs and outputs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from neuroctl.base.quantities import is_multiple
from neuroctl.base.systems import decay_of
from neuroctl.logs.log import Log
from neuroctl.models.alternatives import AlternativeModel
from neuroctl.models.blind_spots import blind_spots
from neuroctl.models.challenge import Challenge
from neuroctl.models.consistent_set import ConsistentSet
from neuroctl.models.filtered import obstacles
from neuroctl.models.filtered.evidence import FilteredEvidence
from neuroctl.models.filtered.grid import log_step, on_grid
from neuroctl.models.filtered.loads import Load
from neuroctl.models.filtered.ranking import rank
from neuroctl.models.filtered.residuals import ResidualTests
from neuroctl.models.filtered.sets import filtered_set
from neuroctl.scenario.internal_model import Exosystem
from neuroctl.synthesis.sampled_family import Requirements, SampledFamily, best_gain, clearly_better
from neuroctl.synthesis.speed import Candidate


class _Pass(NamedTuple):
    """One pass over the ranking."""

    misfit: float  # how far the logarithm of a set's error variance may be above the best
    enlargement: float  # of the set, which the gain must bear


# Sets that leave much room come first, since their bounds are far tighter.
_ROOMY = _Pass(0.15, 1.7)
_TIGHT = _Pass(0.7, 1.1)
_MULTIPLES = (2, 4, 10, 20, 50, 100, 200, 500)
# A coarser step is tried if it leaves the loop this many steps to settle in, and the log this many rows.
_STEPS_TO_SETTLE = 40
_ROWS_LEFT = 150
_STEPS_TRIED = 4
_SETS_TRIED = 3
_SETS_SCREENED = 20
_FAILURES_IN_A_ROW = 4
# Filters are too short if older inputs explain this share of the residual.
_BEYOND_THE_FILTERS = 0.15
# The likeliest models are those of a set this many times as large.
_LIKELIEST = 1 / 3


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
        return self.tests.late_response < _BEYOND_THE_FILTERS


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
        fitting = [k for k in _MULTIPLES if is_multiple(self.wanted.delay, k * self.log_step)]
        waiting = [1, *(k for k in fitting if self.finest.tests.ranking.rows >= k * _ROWS_LEFT)]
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
                longest_step = candidate.performance.settling / _STEPS_TO_SETTLE
                waiting = [k for k in waiting if k * self.log_step <= longest_step][-1:]
            elif attempts < _STEPS_TRIED and len(waiting) > 1:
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
        for this_pass in (_TIGHT,) if likeliest_only else (_ROOMY, _TIGHT):
            sets = self._sets(sampling, rate, this_pass.misfit, likeliest_only)
            feasible = _feasible(sets, wanted, this_pass.enlargement)
            for count, models in enumerate(islice(feasible, _SETS_TRIED + 1), 1):
                best = best_gain(models, wanted, this_pass.enlargement, best)
                if count >= _SETS_TRIED and best is not None and (best.performance.sound or this_pass is _ROOMY):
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
        for fit in fits[:_SETS_SCREENED]:
            models = filtered_set(fit, ranking, len(self.wanted.cost.S), self.confidence)
            if likeliest_only:
                models = replace(models, dynamics=replace(models.dynamics, left=models.dynamics.left * _LIKELIEST))
            yield replace(models, blind=self._blind)


def _feasible(sets: Iterator[ConsistentSet], wanted: Requirements, enlargement: float) -> Iterator[ConsistentSet]:
    """Yield the sets that have a gain. Once one has, a few failures in a row end the search."""
    patience = _SETS_SCREENED
    for models in sets:
        if SampledFamily(models, wanted, enlargement).feasible():
            patience = _FAILURES_IN_A_ROW
            yield models
        else:
            patience -= 1
            if patience == 0:
                return
