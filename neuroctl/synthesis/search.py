"""The search over the step and the filters, for a log of inputs and outputs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from neuroctl.base.systems import decay_of
from neuroctl.logs.log import Log
from neuroctl.models.blind_spots import blind_spots
from neuroctl.models.consistent_set import ConsistentSet
from neuroctl.models.filtered import obstacles
from neuroctl.models.filtered.checks import Checks
from neuroctl.models.filtered.grid import log_step, on_grid
from neuroctl.models.filtered.search import rank
from neuroctl.models.filtered.sets import filtered_set
from neuroctl.models.rivals import Rival
from neuroctl.scenario.game import Cost
from neuroctl.scenario.internal_model import Exosystem
from neuroctl.scenario.options import DesignOptions
from neuroctl.synthesis.ladder import Ladder, Rung

_MULTIPLES = (2, 4, 10, 20, 50, 100, 200, 500)
# A coarser step is tried if it leaves the loop this many steps to settle in, and the log this many rows.
_STEPS_TO_SETTLE, _ROWS_LEFT = 40, 150
# A better-founded set or a coarser step wins, unless another settles in under this share of its time.
_CLEARLY_FASTER = 0.8
# Passes over the ranking, as (how far the logarithm of a set's error variance may be above the best; the factor by
# which the gain must outlast the set). Sets that leave much room come first, since their bounds are far tighter.
_PASSES = ((0.15, 1.7), (0.7, 1.1))
_STEPS_TRIED, _SETS_TRIED, _SETS_SCREENED = 4, 3, 30
_BEYOND_THE_FILTERS = 0.15
_TRUSTED = 1 / 3


@dataclass(frozen=True, eq=False)
class Step:
    """What the logs say at one multiple of their step."""

    multiple: int
    checks: Checks

    @cached_property
    def rivals(self) -> list[Rival]:
        return list(self.checks.rivals())

    @property
    def adequate(self) -> bool:
        return self.checks.late_response < _BEYOND_THE_FILTERS


class Search:
    def __init__(
        self,
        logs: Sequence[Log],
        cost: Cost,
        exosystem: Exosystem,
        options: DesignOptions,
        loop_gain: float | None,
        ramp: bool,
    ) -> None:
        self.ramp = ramp
        self.logs, self.cost, self.exosystem, self.options, self.loop_gain = logs, cost, exosystem, options, loop_gain
        self.h = log_step(logs)
        self.blind = blind_spots(logs)
        self._steps: dict[int, Step | None] = {}
        stretches = on_grid(logs, self.h)
        obstacles.check_excited(stretches, logs[0])
        if (finest := self.step(1)) is None:
            raise obstacles.too_short(sum(len(part.t) for part in stretches))
        self.finest = finest
        self.multiples = [k for k in _MULTIPLES if finest.checks.ranking.rows >= k * _ROWS_LEFT]

    def step(self, multiple: int) -> Step | None:
        if multiple not in self._steps:
            ranking = rank(
                on_grid(self.logs, self.h, multiple), float(f"{multiple * self.h:.12g}"), self.exosystem, ramp=self.ramp
            )
            self._steps[multiple] = None if ranking is None else Step(multiple, Checks(ranking))
        return self._steps[multiple]

    def best(self, rate: float | None, *, trusting: bool = False) -> tuple[Step, Rung] | None:
        """Return the best gain at the log's own step, or at a coarser one if that does about as well.

        If `trusting`, the gain need only hold for a smaller set, which cannot bear a certificate.
        """
        found, waiting, attempts = None, [1, *self.multiples], 0
        while waiting:
            step = self.step(waiting.pop(0))
            if step is None or not step.adequate:
                continue
            rung, attempts = self._best_at(step, rate, trusting), attempts + 1
            if found is not None:
                return (step, rung) if rung and not clearly_better(found[1], rung) else found
            if rung is not None:
                found = step, rung
                waiting = [k for k in waiting if rung.trial.settling >= _STEPS_TO_SETTLE * k * self.h][-1:]
            else:
                waiting = waiting[1:] if attempts < _STEPS_TRIED and len(waiting) > 1 else waiting * (attempts == 1)
        return found

    def _best_at(self, step: Step, rate: float | None, trusting: bool) -> Rung | None:
        # The finest step's rivals see what happens between a coarser step's samples.
        finer = self.finest.rivals if step.multiple > 1 and self.finest.adequate else []
        rivals, best = [*step.rivals, *finer], None
        if trusting:
            # A long fit can hold a growing mode that the log never showed, and that no gain reaches.
            growth = max(-2 * decay_of(step.checks.ranking.best.plant().A, step.multiple * self.h), 0.0)
            slack = 2 / (self.finest.checks.ranking.rows * self.h)
            rivals = [rival for rival in rivals if -decay_of(rival.plant.A, rival.plant.step) <= growth + slack]
        for misfit, caution in _PASSES[trusting:]:
            ladders = (
                Ladder(models, self.cost, self.options.effort, self.loop_gain, rivals, rate, caution)
                for models in self._sets(step, rate, misfit, trusting)
            )
            for count, ladder in enumerate(islice(filter(Ladder.feasible, ladders), _SETS_TRIED + 1), 1):
                rung = ladder.best(best)
                if rung is not None and (best is None or clearly_better(rung, best)):
                    best = rung
                if count >= _SETS_TRIED and best is not None and (best.trial.sound or caution > _PASSES[-1][1]):
                    break
            # A loop that neither the actuator nor the margins hold back is slowed by its set.
            if best is not None and 0.8 < best.trial.excess <= 1:
                break
        return best

    def _sets(self, step: Step, rate: float | None, misfit: float, trusting: bool) -> Iterator[ConsistentSet]:
        ranking = step.checks.ranking
        # No gain moves the filters' own pole.
        slowest = np.exp(-1.2 * (rate or 0.0) * ranking.best.filters.step)
        fits = [
            fit for fit in ranking.fits if fit.filters.pole <= slowest and fit.misfit <= ranking.best.misfit + misfit
        ]
        for fit in fits[:_SETS_SCREENED]:
            models = replace(filtered_set(fit, ranking, len(self.cost.S), self.options.confidence), blind=self.blind)
            smaller = replace(models.dynamics, left=models.dynamics.left * _TRUSTED)
            yield replace(models, dynamics=smaller) if trusting else models


def clearly_better(rung: Rung, other: Rung) -> bool:
    excess, rival = max(rung.trial.excess, 1.0), max(other.trial.excess, 1.0)
    if not 1 / 1.15 < excess / rival < 1.15:
        return excess < rival
    return rung.trial.settling < _CLEARLY_FASTER * other.trial.settling
