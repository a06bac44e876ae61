"""The gain for a log that holds the whole state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from neuroctl.base.errors import NoDesignError
from neuroctl.base.quantities import round_down
from neuroctl.logs.log import Log
from neuroctl.models.consistent_set import ConsistentSet
from neuroctl.models.excitation import nearly_collinear_inputs
from neuroctl.models.rivals import Rival
from neuroctl.models.states.sets import challenged_sets
from neuroctl.scenario.game import Cost
from neuroctl.scenario.internal_model import Exosystem
from neuroctl.scenario.options import DesignOptions
from neuroctl.synthesis import obstacles
from neuroctl.synthesis.lmi import Gain, solve
from neuroctl.synthesis.problem import BANDWIDTH, Problem, pose
from neuroctl.synthesis.rates import largest_rate, natural_rate
from neuroctl.synthesis.riccati import Start, first_solution
from neuroctl.synthesis.speed import Trial

_SETS_TRIED = 4
_CLIMB, _MOST_CLIMBS = 1.35, 16
# A lag of a few rows can hide in any log, so a default loop must bear one.
_ROWS_OF_DELAY = 4
# A default rate is lowered until robustness costs no more than this many times the nominal objective.
_FAIR_PRICE, _RUINOUS_PRICE = 2.0, 100.0
# Where the uncertainty has a noticeable price, the gain is made for a larger set, if that is not too dear.
_NOTICEABLE_PRICE, _CAUTION, _PRICE_OF_ROOM = 1.2, 1.6, 4.0


def state_gain(
    logs: Sequence[Log], cost: Cost, exosystem: Exosystem, options: DesignOptions, loop_gain: float | None
) -> Gain:
    sets, rivals, cause = challenged_sets(logs, cost, exosystem, options)
    search = _Search(sets[:_SETS_TRIED], cost, options.effort, loop_gain, rivals)
    rate = options.decay_rate or search.default_rate()
    if (gain := search.gain(rate)) is not None:
        return gain
    lowest = 1e-3 * min(rate, natural_rate(sets[0]))
    best = largest_rate(search.reachable, rate, lowest)
    if (
        best is not None
        and options.decay_rate is None
        and (gain := search.gain(round_down(best / 2)) or search.gain(best))
    ):
        return gain
    raise _refusal(search, logs, rate, best, lowest, cause)


@dataclass(frozen=True)
class _Search:
    sets: Sequence[ConsistentSet]
    cost: Cost
    effort: float
    loop_gain: float | None
    rivals: Sequence[Rival] = ()

    def gain(self, rate: float, *, optimise: bool = True) -> Gain | None:
        options: list[tuple[ConsistentSet, Problem, Start]] = []
        # The smallest set by volume is not always the easiest to control, so a dear one has rivals.
        for models in self.sets:
            problem = pose(models, self.cost, rate, self.effort, self.loop_gain)
            if (start := first_solution(problem)) is not None:
                options.append((models, problem, start))
                if start.price <= _FAIR_PRICE or not optimise or self.loop_gain is not None:
                    break
        for models, problem, start in sorted(options, key=lambda option: option[2].price):
            if optimise and self.loop_gain is None and start.price > _NOTICEABLE_PRICE:
                ruinous = models.augmented is not None and start.price > _RUINOUS_PRICE
                better = self._wider(models, rate) if ruinous else self._with_room(models, rate, start.price)
                problem, start = better or (problem, start)
            solution = solve(problem, start, optimise=optimise)
            if solution is not None and not Trial(models, self.cost, solution.K).broken_by(self.rivals):
                return Gain(models, solution, rate)
        return None

    def _wider(self, models: ConsistentSet, rate: float) -> tuple[Problem, Start] | None:
        """The paper's set needs some bandwidth whatever the rate. An objective far below it leaves erratic gains."""
        for bandwidth in BANDWIDTH * rate * 1.2 ** np.arange(1, 40):
            problem = pose(models, self.cost, rate, self.effort, bandwidth=bandwidth)
            if (start := first_solution(problem)) is not None and start.price <= _FAIR_PRICE:
                return problem, start
        return None

    def _with_room(self, models: ConsistentSet, rate: float, price: float) -> tuple[Problem, Start] | None:
        """A gain that only just holds for the set leaves no bound on the error. Try for a larger set."""
        problem = pose(models, self.cost, rate, self.effort, self.loop_gain, _CAUTION)
        start = first_solution(problem)
        return (problem, start) if start is not None and start.price <= _PRICE_OF_ROOM * price else None

    def reachable(self, rate: float) -> bool:
        return self.gain(rate, optimise=bool(self.rivals)) is not None

    def default_rate(self) -> float:
        """Return the rate of the fastest sound loop, climbing from one that asks little of the plant."""
        models, rate = self.sets[0], self._sheltered(self._modest_rate())
        if models.warnings:
            return rate  # the set may not hold the plant, so its margins mean little
        best, settling = rate, np.inf
        for climbs in range(_MOST_CLIMBS):
            faster = round_down(rate * _CLIMB**climbs)
            start = first_solution(pose(models, self.cost, faster, self.effort, self.loop_gain))
            if start is None or (climbs and start.price > _FAIR_PRICE and self.loop_gain is None):
                break
            trial = Trial(models, self.cost, start.problem.gain_in_log_units(start.K), self.effort)
            if climbs and not (trial.sound and trial.bears_delay(_ROWS_OF_DELAY) and not trial.broken_by(self.rivals)):
                break
            if trial.settling < 0.95 * settling:
                best, settling = faster, trial.settling
        return best

    def _sheltered(self, rate: float) -> float:
        """Return a rate at which no unseen resonance is fatal, or this one if a lower would not help."""
        for lower in [round_down(rate / 2**halvings) for halvings in range(5)] if self.sets[0].blind else []:
            gain = self.gain(lower)
            if gain is not None and Trial(gain.models, self.cost, gain.solution.K).exposure <= 1:
                return lower
        return rate

    def _modest_rate(self) -> float:
        rates = [round_down(natural_rate(self.sets[0]) / 2**halvings) for halvings in range(6)]
        prices = []
        for rate in rates:
            start = first_solution(pose(self.sets[0], self.cost, rate, self.effort))
            prices.append(np.inf if start is None else start.price)
            if prices[-1] <= _FAIR_PRICE:
                return rate
        return next(rate for rate, price in zip(rates, prices, strict=True) if price <= _FAIR_PRICE * min(prices))


def _refusal(
    search: _Search, logs: Sequence[Log], rate: float, best: float | None, lowest: float, cause: str
) -> NoDesignError:
    models = search.sets[0]
    mend = "" if best is None else f" The largest rate that works is about {best:g}: set decay_rate = {best:g}"
    unrivalled = replace(search, rivals=()).gain(rate) if search.rivals else None
    if unrivalled and (rival := Trial(unrivalled.models, search.cost, unrivalled.solution.K).broken_by(search.rivals)):
        return NoDesignError(
            f"the gain for decay_rate {rate:g} fails on {rival.name}."
            + (f"{mend}." if mend else " No lower rate holds on all that the log allows.")
            + (f" Also, {models.doubt}" if models.doubt else " A longer log of random steps would tell more"),
            "rate-too-high" if best else cause if models.doubt else rival.cause,
        )
    if search.loop_gain is not None:
        alone = replace(search, loop_gain=None)
        if alone.reachable(rate) or (best is None and largest_rate(alone.reachable, rate, lowest)):
            return NoDesignError(
                f"the coupling around its cycle is too strong to certify at decay_rate {rate:g}: no gain keeps its "
                f"loop gain under {search.loop_gain:.3g} for every model that fits the log."
                + (mend or " Raise R_ii, weaken R_ij, or remove an edge"),
                "coupling-too-strong",
            )
    if best is None and models.doubt:
        return NoDesignError(models.doubt, cause)
    if best is None:
        return obstacles.explain(models, lowest, nearly_collinear_inputs(logs))
    mode = obstacles.stuck_mode(models, rate)
    if mode is not None and -mode.real < 2 * best and mode.real < 0:
        reason = (
            f"decay_rate {rate:g} is faster than a mode at {obstacles.describe(mode)}, which the inputs barely reach."
        )
        return NoDesignError(reason + mend, "slow-mode")
    return NoDesignError(
        f"too much noise for decay_rate {rate:g}: no one gain gives that rate to every model that fits the log."
        f"{mend}, or record a longer log with larger inputs" + (f". Also, {models.doubt}" if models.doubt else ""),
        "rate-too-high",
    )
