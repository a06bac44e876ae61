"""The gains of sets in continuous time, by their decay rate."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from neuroctl.base.quantities import round_down
from neuroctl.models.alternatives import AlternativeModel
from neuroctl.models.consistent_set import ConsistentSet
from neuroctl.scenario.game import Cost
from neuroctl.synthesis.lmi import Gain, solve
from neuroctl.synthesis.performance import LoopPerformance
from neuroctl.synthesis.problem import BANDWIDTH, Problem, pose
from neuroctl.synthesis.rates import natural_rate
from neuroctl.synthesis.riccati import RiccatiSolution, first_solution
from neuroctl.synthesis.speed import Candidate

# Between one rate and the next.
_RATIO = 1.35
_MOST_RATES = 16
# A lag of a few rows can hide in any log, so a default loop must bear one.
_ROWS_OF_DELAY = 4
# Robustness multiplies the objective by a cost ratio. A default rate keeps that fair.
_FAIR_COST = 2.0
_RUINOUS_COST = 100.0
# Where it is noticeable, the gain is made for a larger set, if that multiplies it by no more than the last of these.
_NOTICEABLE_COST = 1.2
_ENLARGEMENT = 1.6
_COST_OF_ROOM = 4.0


@dataclass(frozen=True, eq=False)
class StateFamily:
    sets: Sequence[ConsistentSet]  # the smallest first
    cost: Cost
    effort: float
    loop_gain: float | None
    alternatives: Sequence[AlternativeModel] = ()
    quickly: bool = False  # as for `solve`
    _performances: dict[float, LoopPerformance | None] = field(default_factory=dict, init=False)

    def gain(self, rate: float, *, optimise: bool = True) -> Gain | None:
        """Return a gain with this decay rate that holds on the alternative models too."""
        options: list[tuple[ConsistentSet, Problem, RiccatiSolution]] = []
        # The smallest set by volume is not always the easiest to control, so after a costly one others are tried.
        for models in self.sets:
            problem = pose(models, self.cost, rate, self.effort, self.loop_gain)
            start = first_solution(problem)
            if start is not None:
                options.append((models, problem, start))
                if start.cost_ratio <= _FAIR_COST or not optimise or self.loop_gain is not None:
                    break
        for models, problem, start in sorted(options, key=lambda option: option[2].cost_ratio):
            if optimise and self.loop_gain is None and start.cost_ratio > _NOTICEABLE_COST:
                ruinous = models.augmented is not None and start.cost_ratio > _RUINOUS_COST
                better = self._wider(models, rate) if ruinous else self._with_room(models, rate, start.cost_ratio)
                problem, start = better or (problem, start)
            solution = solve(problem, start, optimise=optimise, quickly=self.quickly)
            if solution is None:
                continue
            if not LoopPerformance(models, self.cost, solution.K).broken_by(self.alternatives):
                return Gain(models, solution, rate)
        return None

    def reachable(self, rate: float) -> bool:
        return self.gain(rate, optimise=bool(self.alternatives)) is not None

    @cached_property
    def modest_rate(self) -> float:
        """A rate that asks little of the plant, and at which no unseen resonance is fatal if a lower rate helps."""
        rate = self._affordable_rate()
        if self.sets[0].blind is None:
            return rate
        for halvings in range(5):
            lower = round_down(rate / 2**halvings)
            gain = self.gain(lower)
            if gain is not None and LoopPerformance(gain.models, self.cost, gain.solution.K).resonance_loop_gain <= 1:
                return lower
        return rate

    @cached_property
    def speeds(self) -> list[float]:
        """Down to the modest rate. Beyond a rate that is not sound lie gains of another kind, which are not tried."""
        rates = [self.modest_rate]
        for count in range(1, _MOST_RATES):
            rate = round_down(self.modest_rate * _RATIO**count)
            performance = self.performance(rate)
            if performance is None or not performance.sound:
                break
            rates.append(rate)
        return rates[::-1]

    def speeds_above(self, speed: float) -> list[float]:
        return []

    def performance(self, speed: float) -> LoopPerformance | None:
        if speed not in self._performances:
            models = self.sets[0]
            start = first_solution(pose(models, self.cost, speed, self.effort, self.loop_gain))
            performance = None
            if start is not None and (start.cost_ratio <= _FAIR_COST or self.loop_gain is not None):
                K = start.problem.gain_in_log_units(start.K)
                performance = LoopPerformance(models, self.cost, K, self.effort, _ROWS_OF_DELAY)
            self._performances[speed] = performance
        return self._performances[speed]

    def candidate(self, speed: float) -> Candidate | None:
        performance = self.performance(speed)
        if performance is None or performance.broken_by(self.alternatives):
            return None
        gain = self.gain(speed)
        return None if gain is None else Candidate(performance, gain)

    def _wider(self, models: ConsistentSet, rate: float) -> tuple[Problem, RiccatiSolution] | None:
        """The paper's set needs some bandwidth whatever the rate. An objective far below it leaves erratic gains."""
        for bandwidth in BANDWIDTH * rate * 1.2 ** np.arange(1, 40):
            problem = pose(models, self.cost, rate, self.effort, bandwidth=bandwidth)
            start = first_solution(problem)
            if start is not None and start.cost_ratio <= _FAIR_COST:
                return problem, start
        return None

    def _with_room(
        self, models: ConsistentSet, rate: float, cost_ratio: float
    ) -> tuple[Problem, RiccatiSolution] | None:
        """A gain that only just holds for the set leaves no bound on the error. Try for a larger set."""
        problem = pose(models, self.cost, rate, self.effort, self.loop_gain, _ENLARGEMENT)
        start = first_solution(problem)
        if start is None or start.cost_ratio > _COST_OF_ROOM * cost_ratio:
            return None
        return problem, start

    def _affordable_rate(self) -> float:
        """Halve the plant's natural rate until robustness has a fair cost, or near the least that it can have."""
        cost_ratios = {}
        for halvings in range(6):
            rate = round_down(natural_rate(self.sets[0]) / 2**halvings)
            start = first_solution(pose(self.sets[0], self.cost, rate, self.effort))
            cost_ratios[rate] = np.inf if start is None else start.cost_ratio
            if cost_ratios[rate] <= _FAIR_COST:
                return rate
        least = min(cost_ratios.values())
        return next(rate for rate, cost_ratio in cost_ratios.items() if cost_ratio <= _FAIR_COST * least)
