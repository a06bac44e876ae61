"""Gains of one sampled set over a ladder of bandwidths, and the best of them that is robust."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from neuroctl.base.quantities import round_down
from neuroctl.models.consistent_set import ConsistentSet
from neuroctl.models.rivals import Rival
from neuroctl.scenario.game import Cost
from neuroctl.synthesis.lmi import Gain, solve
from neuroctl.synthesis.problem import Problem, pose
from neuroctl.synthesis.riccati import central_gain, solution_near
from neuroctl.synthesis.speed import Trial

_RATIO = 1.7
# With no rate stated, the first of these shares of the central model's rate that holds for the set is certified.
_SHARES = (0.7, 0.4, 0.15)
# Where no gain is within the limits, the fastest that is this near the best will do.
_NEAR = 1.1


@dataclass(frozen=True, eq=False)
class Rung:
    trial: Trial
    gain: Gain


class Ladder:
    def __init__(
        self,
        models: ConsistentSet,
        cost: Cost,
        effort: float,
        loop_gain: float | None,
        rivals: Sequence[Rival],
        rate: float | None,
        caution: float,
    ) -> None:
        """The gain must hold for a set `caution` times as large, which leaves room for the bound on the error."""
        self._models, self._cost, self._effort, self._loop_gain = models, cost, effort, loop_gain
        self._rivals, self._rate, self._caution = rivals, rate, caution
        self._lowest = rate or 1 / models.point.duration
        self._trials: dict[float, Trial | None] = {}

    def feasible(self) -> bool:
        """Whether any gain holds for the whole set, whatever its margins."""
        bandwidth = float(np.sqrt(self._lowest / self._models.step))
        trial, rate = self._trial(bandwidth), self._rate or 0.1 * self._lowest
        problem = pose(self._models, self._cost, rate, caution=self._caution, bandwidth=bandwidth)
        return trial is not None and solution_near(problem, trial.K, keep=False) is not None

    def best(self, to_beat: Rung | None = None) -> Rung | None:
        """Return the fastest sound gain; for a stated rate, the gentlest. If none is sound, the nearest to it."""
        top = 2 / self._models.step
        ladder = top / _RATIO ** np.arange(max(1, int(np.log(top / self._lowest) / np.log(_RATIO)) + 1))
        if self._rate is None:
            slowest = to_beat.trial.settling if to_beat and to_beat.trial.sound else np.inf
            for bandwidth in ladder:
                trial = self._trial(bandwidth)
                if trial is not None and trial.strain <= 1 and trial.settling > 2 * slowest and trial.sound:
                    return None
                if (rung := self._sound(bandwidth)) is not None:
                    return self._refined(bandwidth, rung)
            if slowest < np.inf:
                return None
        return self._least_bad(ladder)

    def _sound(self, bandwidth: float) -> Rung | None:
        trial = self._trial(bandwidth)
        rung = self._certified(bandwidth, trial) if trial is not None and trial.sound else None
        return rung if rung is not None and rung.trial.sound else None

    def _refined(self, bandwidth: float, rung: Rung) -> Rung:
        """Look between the rungs, and one rung down, where less overshoot may settle sooner."""
        for factor in (_RATIO ** (2 / 3), _RATIO ** (1 / 3), 1 / _RATIO):
            trial = self._trial(bandwidth * factor)
            if trial is not None and trial.strain <= 1 and trial.settling < rung.trial.settling:
                other = self._sound(bandwidth * factor)
                rung = other if other is not None and other.trial.settling < rung.trial.settling else rung
        return rung

    def _least_bad(self, ladder: np.ndarray) -> Rung | None:
        def badness(trial: Trial) -> float:
            return trial.loop.sensitivity if self._rate else trial.excess

        trials = [(bandwidth, trial) for bandwidth in ladder if (trial := self._trial(bandwidth)) is not None]
        rungs: list[Rung] = []
        for bandwidth, trial in sorted(trials, key=lambda pair: badness(pair[1]))[:5]:
            if rungs and badness(trial) > _NEAR * max(1.0, min(badness(rung.trial) for rung in rungs)):
                break
            if np.isfinite(badness(trial)) and (rung := self._certified(bandwidth, trial)) is not None:
                rungs.append(rung)
        near = [r for r in rungs if badness(r.trial) <= _NEAR * max(1.0, min(badness(o.trial) for o in rungs))]
        return min(near, key=lambda r: r.trial.strain if self._rate else r.trial.settling, default=None)

    def _trial(self, bandwidth: float) -> Trial | None:
        if bandwidth not in self._trials:
            rate = 1.3 * self._rate if self._rate else 0.02 * self._lowest
            K = central_gain(pose(self._models, self._cost, rate, bandwidth=bandwidth))
            self._trials[bandwidth] = None if K is None else Trial(self._models, self._cost, K, self._effort)
        return self._trials[bandwidth]

    def _certified(self, bandwidth: float, trial: Trial) -> Rung | None:
        """Return the central model's gain if it solves the LMI, or else the LMI's own; if it holds on the rivals."""
        for keep in (True, False):
            for rate, problem in self._problems(bandwidth, trial, keep):
                start = solution_near(problem, trial.K, keep=keep)
                if start is not None and (solution := solve(problem, start)) is not None:
                    own = trial if keep else Trial(self._models, self._cost, solution.K, self._effort)
                    return None if own.broken_by(self._rivals) else Rung(own, Gain(self._models, solution, rate))
        return None

    def _problems(self, bandwidth: float, trial: Trial, keep: bool) -> Iterator[tuple[float, Problem]]:
        shares = _SHARES if keep else _SHARES[-1:]
        for rate in [self._rate] if self._rate else [round_down(share * trial.loop.decay) for share in shares]:
            yield rate, pose(self._models, self._cost, rate, 1.0, self._loop_gain, self._caution, bandwidth)
