"""The gains of one set with a step, by their bandwidth."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from neuroctl.common.keys import round_down
from neuroctl.identification.challenge import AlternativeModel
from neuroctl.identification.consistent_set import ConsistentSet
from neuroctl.scenario.game import Cost
from neuroctl.synthesis.lmi import Gain, solve
from neuroctl.synthesis.loop import Tolerance
from neuroctl.synthesis.performance import LoopPerformance
from neuroctl.synthesis.problem import pose
from neuroctl.synthesis.replay import Replay
from neuroctl.synthesis.riccati import central_gain, solution_near
from neuroctl.synthesis.speed import Candidate, fastest_within_specs
from neuroctl.synthesis.tuning import SEARCH


@dataclass(frozen=True, eq=False)
class Requirements:
    """What a gain with a step must do, whichever set it is made for."""

    cost: Cost
    effort: float
    rate: float | None  # stated by the user
    loop_gain: float | None
    tolerance: Tolerance
    delay: float = 0.0  # the hardware's. A certificate needs it to be whole steps
    alternatives: Sequence[AlternativeModel] = ()
    replay: Replay | None = None


def best_gain(
    models: ConsistentSet, wanted: Requirements, set_inflation: float, to_beat: Candidate | None
) -> Candidate | None:
    """Return the better of `to_beat` and the best gain for this set."""
    family = SampledFamily(models, wanted, set_inflation, SEARCH.input_rate_weight if wanted.rate is None else 0.0)
    candidate = family.best(to_beat)
    if candidate is not None and (to_beat is None or clearly_better(candidate, to_beat)):
        return candidate
    return to_beat


def clearly_better(candidate: Candidate, other: Candidate) -> bool:
    usage = max(candidate.performance.limit_usage, 1.0)
    other_usage = max(other.performance.limit_usage, 1.0)
    if not 1 / 1.15 < usage / other_usage < 1.15 or (usage == 1) != (other_usage == 1):
        return usage < other_usage
    return candidate.performance.slowness < SEARCH.clearly_faster * other.performance.slowness


class SampledFamily:
    def __init__(
        self, models: ConsistentSet, wanted: Requirements, set_inflation: float, input_rate_weight: float = 0.0
    ) -> None:
        """The gain must hold for a set `set_inflation` times as large, which leaves room for the bound on the error."""
        self._models = models
        self._wanted = wanted
        self._cost = wanted.cost
        self._rate = wanted.rate
        self._set_inflation = set_inflation
        self._input_rate_weight = input_rate_weight
        self._lowest = self._rate or 1 / models.point.duration
        self._performances: dict[float, LoopPerformance | None] = {}
        highest = 2 / models.step
        count = max(1, int(np.log(highest / self._lowest) / np.log(SEARCH.bandwidth_ratio)) + 1)
        self.speeds: list[float] = (highest / SEARCH.bandwidth_ratio ** np.arange(count)).tolist()

    def feasible(self) -> bool:
        """Whether any gain holds for the whole set, whatever its margins."""
        bandwidth = float(np.sqrt(self._lowest / self._models.step))
        performance = self.performance(bandwidth)
        if performance is None:
            return False
        rate = self._rate or 0.1 * self._lowest
        problem = pose(self._models, self._cost, rate, set_inflation=self._set_inflation, bandwidth=bandwidth)
        return solution_near(problem, performance.K, keep=False) is not None

    def best(self, to_beat: Candidate | None = None) -> Candidate | None:
        """Return the fastest sound gain; for a stated rate, the gentlest. If none is sound, the nearest to it."""
        if self._rate is not None:
            return self._nearest_to_specs()
        if to_beat is not None and to_beat.performance.meets_specs:
            return fastest_within_specs(self, to_beat.performance.slowness)
        return fastest_within_specs(self) or self._nearest_to_specs()

    def speeds_above(self, speed: float) -> list[float]:
        return [speed * SEARCH.bandwidth_ratio ** (2 / 3), speed * SEARCH.bandwidth_ratio ** (1 / 3)]

    def performance(self, speed: float) -> LoopPerformance | None:
        if speed not in self._performances:
            rate = 1.3 * self._rate if self._rate else 0.02 * self._lowest
            K = central_gain(
                pose(self._models, self._cost, rate, bandwidth=speed, input_rate_weight=self._input_rate_weight)
            )
            self._performances[speed] = None if K is None else self._performance_of(K)
        return self._performances[speed]

    def candidate(self, speed: float) -> Candidate | None:
        """Return the central model's gain if it solves the LMI, or else the LMI's own."""
        central = self.performance(speed)
        if central is None:
            return None
        for keep in (True, False):
            for rate in self._rates(central, keep):
                # The user's effort acts through the limit on the input, and not on the objective.
                tuning = {"set_inflation": self._set_inflation, "input_rate_weight": self._input_rate_weight}
                problem = pose(self._models, self._cost, rate, 1.0, self._wanted.loop_gain, bandwidth=speed, **tuning)
                start = solution_near(problem, central.K, keep=keep)
                solution = None if start is None else solve(problem, start)
                if solution is None:
                    continue
                performance = central if keep else self._performance_of(solution.K)
                if performance.broken_by(self._wanted.alternatives):
                    return None
                return Candidate(
                    performance, Gain(self._models, solution, rate), self._wanted.alternatives, self._set_inflation
                )
        return None

    def _performance_of(self, K: np.ndarray) -> LoopPerformance:
        wanted = self._wanted
        return LoopPerformance(self._models, self._cost, K, wanted.effort, 0.0, wanted.tolerance, wanted.replay)

    def _rates(self, central: LoopPerformance, keep: bool) -> list[float]:
        if self._rate:
            return [self._rate]
        shares = SEARCH.rate_shares if keep else SEARCH.rate_shares[-1:]
        return [round_down(share * central.loop.decay) for share in shares]

    def _constraint_violation(self, performance: LoopPerformance) -> float:
        return performance.loop.sensitivity if self._rate else performance.limit_usage

    def _nearest_to_specs(self) -> Candidate | None:
        performances = {speed: self.performance(speed) for speed in self.speeds}
        violations = {
            speed: self._constraint_violation(found) for speed, found in performances.items() if found is not None
        }
        candidates: list[Candidate] = []
        tolerated = np.inf
        for speed in sorted(violations, key=violations.__getitem__)[: SEARCH.violators_tried]:
            if violations[speed] > tolerated or not np.isfinite(violations[speed]):
                break
            if candidate := self.candidate(speed):
                candidates.append(candidate)
                tolerated = min(
                    tolerated, SEARCH.near_the_best * max(1.0, self._constraint_violation(candidate.performance))
                )
        near = [candidate for candidate in candidates if self._constraint_violation(candidate.performance) <= tolerated]
        if self._rate:
            return min(near, key=lambda candidate: candidate.performance.input_usage, default=None)
        return min(near, key=lambda candidate: candidate.performance.slowness, default=None)
