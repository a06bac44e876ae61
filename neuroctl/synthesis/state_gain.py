"""The gain for a log that holds the whole state, or the reason why there is none."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from neuroctl.common.errors import NoDesignError, refusal, refusal_for
from neuroctl.common.findings import Finding
from neuroctl.common.keys import round_down
from neuroctl.identification.challenge import AlternativeModel
from neuroctl.identification.consistent_set import ConsistentSet
from neuroctl.identification.excitation import nearly_collinear_inputs, zero_at
from neuroctl.identification.states.structured import challenged_sets
from neuroctl.logs.log import Log
from neuroctl.scenario.game import Cost
from neuroctl.scenario.internal_model import Exosystem
from neuroctl.scenario.options import DesignOptions
from neuroctl.synthesis.lmi import Gain, solve
from neuroctl.synthesis.performance import LoopPerformance
from neuroctl.synthesis.problem import BANDWIDTH, Problem, pose
from neuroctl.synthesis.riccati import RiccatiSolution, first_solution
from neuroctl.synthesis.speed import Candidate, fastest_within_specs, largest_rate, natural_rate

# The test points are the central model's modes, not each member's, so allow for the difference.
_SLACK = 3.0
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
_SETS_TRIED = 4


def stuck_mode(models: ConsistentSet, rate: float) -> complex | None:
    """Return the slowest mode that decays more slowly than `rate` and that the inputs may not reach."""
    modes = sorted(np.linalg.eigvals(models.A).astype(complex), key=lambda mode: -mode.real)
    return next((mode for mode in modes if mode.real > -rate and _may_lose_rank(models, mode, False)), None)


def explain(models: ConsistentSet, slowest: float, weak_inputs: NoDesignError | None) -> NoDesignError:
    """Return the reason why not even the rate `slowest` is in reach."""
    if weak_inputs is not None:
        return weak_inputs
    if _is_sharp(models):
        if (mode := stuck_mode(models, slowest)) is not None:
            return refusal(
                "unstabilisable",
                f"the plant is not stabilisable: its mode at {describe(mode)} does not decay, and as far as the log "
                "shows no input reaches it",
                "Add an actuator that does, or if one does, excite it harder",
            )
        for root in models.exosystem.roots:
            if _may_lose_rank(models, root, True):
                return zero_at(abs(root))
    remedy = "Excite the plant harder or for longer, or pool several logs"
    if models.noise == "stated":
        remedy += "; or state a tighter `noise`, or none, for an estimated set"
    message = "too much noise for any decay rate: the models that fit the log differ too much to share one gain"
    return refusal("too-noisy", message, remedy)


def describe(mode: complex) -> str:
    return f"{mode.real:.3g}" + (f" ± {abs(mode.imag):.3g}j" if mode.imag else "") + " 1/s"


def _is_sharp(models: ConsistentSet) -> bool:
    """Whether the set is small beside the motion that it explains, so that noise is not the trouble."""
    dynamics = models.dynamics
    explained = np.linalg.norm(np.linalg.solve(dynamics.right.T, dynamics.centre.T), axis=0)
    return bool(np.median(np.linalg.norm(dynamics.left, axis=1) / explained) < 0.15 and models.uncertainty.max() < 0.1)


def _may_lose_rank(models: ConsistentSet, s: complex, with_outputs: bool) -> bool:
    """Whether [A - s I, B], or with C the Rosenbrock matrix, loses row rank for some model near the set."""
    dynamics = models.dynamics
    n, m = models.B.shape
    whiten = np.linalg.inv(dynamics.right)
    matrix = (dynamics.centre - s * np.eye(n, n + m)) @ whiten
    left = dynamics.left
    if with_outputs:
        matrix = np.vstack([matrix, models.C @ whiten[:n]])
        output_left = models.outputs.left * np.linalg.norm(models.outputs.right @ whiten[:n], 2)
        left = np.block([[left, np.zeros((n, output_left.shape[1]))], [np.zeros((len(output_left), n)), output_left]])
    rows = np.linalg.norm(np.c_[matrix, left], axis=1, keepdims=True)
    U, values, _ = np.linalg.svd(matrix / rows, full_matrices=False)
    return bool(values[-1] < 1e-12 or _SLACK * np.linalg.norm(U.conj().T @ (left / rows) / values[:, None], 2) >= 1)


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
            if performance is None or not performance.meets_specs:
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


def state_gain(
    logs: Sequence[Log],
    cost: Cost,
    exosystem: Exosystem,
    options: DesignOptions,
    loop_gain: float | None,
    quickly: bool = False,
) -> Gain:
    sets, alternatives = challenged_sets(logs, cost, exosystem, options)
    family = StateFamily(sets[:_SETS_TRIED], cost, options.effort, loop_gain, alternatives, quickly)
    # A set with findings may not hold the plant, so its margins mean little.
    if options.decay_rate is None and not sets[0].findings and (fastest := fastest_within_specs(family)):
        return fastest.gain
    rate = options.decay_rate or family.modest_rate
    if gain := family.gain(rate):
        return gain
    lowest = 1e-3 * min(rate, natural_rate(sets[0]))
    best = largest_rate(family.reachable, rate, lowest)
    if best is not None and options.decay_rate is None:
        gain = family.gain(round_down(best / 2)) or family.gain(best)
        if gain is not None:
            return gain
    raise _reason(family, logs, rate, best, lowest)


def _reason(family: StateFamily, logs: Sequence[Log], rate: float, best: float | None, lowest: float) -> NoDesignError:
    """Explain why `rate` is out of reach. `best` is the largest rate that is not, if there is one above `lowest`."""
    models = family.sets[0]
    objection = models.objection
    lower_rate = "" if best is None else f"The largest rate that works is about {best:g}: set decay_rate = {best:g}"
    if model := _fatal_alternative(family, rate):
        message = f"the gain for decay_rate {rate:g} fails on {model.name}"
        if best is not None:
            return refusal_for(Finding("rate-too-high", "no", message, lower_rate), objection)
        message += ". No lower rate holds on all that the log allows"
        if objection is not None:
            return refusal_for(Finding(objection.code, "no", message, objection.remedy), objection)
        return refusal(model.cause, message, "A longer log of random steps would tell more")
    if family.loop_gain is not None:
        alone = replace(family, loop_gain=None)
        if alone.reachable(rate) or (best is None and largest_rate(alone.reachable, rate, lowest)):
            return refusal(
                "coupling-too-strong",
                f"the coupling around its cycle is too strong to certify at decay_rate {rate:g}: no gain keeps its "
                f"loop gain under {family.loop_gain:.3g} for every model that fits the log",
                lower_rate or "Raise R_ii, weaken R_ij, or remove an edge",
            )
    if best is None:
        return refusal_for(objection) if objection else explain(models, lowest, nearly_collinear_inputs(logs))
    mode = stuck_mode(models, rate)
    if mode is not None and 0 < -mode.real < 2 * best:
        message = f"decay_rate {rate:g} is faster than a mode at {describe(mode)}"
        return refusal("slow-mode", f"{message}, which the inputs barely reach", lower_rate)
    too_high = Finding(
        "rate-too-high",
        "no",
        f"decay_rate {rate:g} is too high for this log: no one gain gives that rate to every model that fits it",
        f"{lower_rate}, or record a longer log with larger inputs",
    )
    return refusal_for(too_high, objection)


def _fatal_alternative(family: StateFamily, rate: float) -> AlternativeModel | None:
    """Return the alternative model that breaks a gain which the set alone would allow."""
    if not family.alternatives:
        return None
    gain = replace(family, alternatives=()).gain(rate)
    if gain is None:
        return None
    return LoopPerformance(gain.models, family.cost, gain.solution.K).broken_by(family.alternatives)
