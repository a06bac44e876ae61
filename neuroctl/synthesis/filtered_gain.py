"""The gain for a log of inputs and outputs: a search over the step, the filters and the bandwidth."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from neuroctl.base.errors import InputError, NoDesignError
from neuroctl.base.systems import decay_of
from neuroctl.logs.log import Log
from neuroctl.models.consistent_set import ConsistentSet
from neuroctl.models.filtered import obstacles
from neuroctl.models.filtered.checks import Checks
from neuroctl.models.filtered.grid import grid_notes, log_step, on_grid
from neuroctl.models.filtered.search import rank
from neuroctl.models.filtered.sets import filtered_set
from neuroctl.models.rivals import Rival
from neuroctl.scenario.game import Cost
from neuroctl.scenario.internal_model import Exosystem
from neuroctl.scenario.options import DesignOptions
from neuroctl.synthesis.ladder import Ladder, Rung
from neuroctl.synthesis.lmi import Gain
from neuroctl.synthesis.rates import largest_rate
from neuroctl.synthesis.speed import SOUND_SENSITIVITY

_MULTIPLES = (2, 4, 10, 20, 50, 100, 200, 500)
# A coarser step is tried if it leaves the loop this many steps to settle in, and the log this many rows.
_STEPS_TO_SETTLE, _ROWS_LEFT = 40, 150
# A better-founded set or a coarser step wins, unless another settles in under this share of its time.
_CLEARLY_FASTER = 0.8
# Passes over the ranking, as (how far the logarithm of a set's error variance may be above the best; the factor by
# which the gain must outlast the set). Sets that leave much room come first, since their bounds are far tighter.
_PASSES = ((0.15, 1.7), (0.7, 1.1))
_SETS_TRIED, _SETS_SCREENED = 3, 30
_BEYOND_THE_FILTERS = 0.15
_NOT_LINEAR = 0.2
_TRUSTED = 1 / 3
# Above this peak of the sensitivity, a gain margin of 1.5 is no longer sure.
_THIN = 3.0


@dataclass(frozen=True, eq=False)
class _Step:
    """What the logs say at one multiple of their step."""

    multiple: int
    checks: Checks

    @cached_property
    def rivals(self) -> list[Rival]:
        return list(self.checks.rivals())

    @property
    def adequate(self) -> bool:
        return self.checks.late_response < _BEYOND_THE_FILTERS


class _Search:
    def __init__(
        self, logs: Sequence[Log], cost: Cost, exosystem: Exosystem, options: DesignOptions, loop_gain: float | None
    ) -> None:
        self.logs, self.cost, self.exosystem, self.options, self.loop_gain = logs, cost, exosystem, options, loop_gain
        self.h = log_step(logs)
        self._steps: dict[int, _Step | None] = {}
        stretches = on_grid(logs, self.h)
        obstacles.check_excited(stretches, logs[0])
        if (finest := self.step(1)) is None:
            raise obstacles.too_short(sum(len(part.t) for part in stretches))
        self.finest = finest
        self.multiples = [k for k in _MULTIPLES if finest.checks.ranking.rows >= k * _ROWS_LEFT]

    def step(self, multiple: int) -> _Step | None:
        if multiple not in self._steps:
            ranking = rank(on_grid(self.logs, self.h, multiple), float(f"{multiple * self.h:.12g}"), self.exosystem)
            self._steps[multiple] = None if ranking is None else _Step(multiple, Checks(ranking))
        return self._steps[multiple]

    def best(self, rate: float | None, *, trusting: bool = False) -> tuple[_Step, Rung] | None:
        """Return the best gain at the log's own step, or at a coarser one if that does about as well.

        If `trusting`, the gain need only hold for a smaller set, which cannot bear a certificate.
        """
        found, waiting = None, [1, *self.multiples]
        while waiting:
            step = self.step(waiting.pop(0))
            if step is None or not step.adequate:
                continue
            rung = self._best_at(step, rate, trusting)
            if found is not None:
                return (step, rung) if rung and not _clearly_better(found[1], rung) else found
            if rung is not None:
                found = step, rung
                waiting = [k for k in waiting if rung.trial.settling >= _STEPS_TO_SETTLE * k * self.h][-1:]
        return found

    def _best_at(self, step: _Step, rate: float | None, trusting: bool) -> Rung | None:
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
            for count, ladder in enumerate(islice(filter(Ladder.feasible, ladders), 2 * _SETS_TRIED), 1):
                rung = ladder.best(best)
                if rung is not None and (best is None or _clearly_better(rung, best)):
                    best = rung
                if count >= _SETS_TRIED and best is not None and (best.trial.sound or caution > _PASSES[-1][1]):
                    break
            # A loop that neither the actuator nor the margins hold back is slowed by its set.
            if best is not None and 0.8 < best.trial.excess <= 1:
                break
        return best

    def _sets(self, step: _Step, rate: float | None, misfit: float, trusting: bool) -> Iterator[ConsistentSet]:
        ranking = step.checks.ranking
        # No gain moves the filters' own pole.
        slowest = np.exp(-1.2 * (rate or 0.0) * ranking.best.filters.step)
        fits = [
            fit for fit in ranking.fits if fit.filters.pole <= slowest and fit.misfit <= ranking.best.misfit + misfit
        ]
        for fit in fits[:_SETS_SCREENED]:
            models = filtered_set(fit, ranking, len(self.cost.S), self.options.confidence)
            smaller = replace(models.dynamics, left=models.dynamics.left * _TRUSTED)
            yield replace(models, dynamics=smaller) if trusting else models


def _clearly_better(rung: Rung, other: Rung) -> bool:
    excess, rival = max(rung.trial.excess, 1.0), max(other.trial.excess, 1.0)
    if not 1 / 1.15 < excess / rival < 1.15:
        return excess < rival
    return rung.trial.settling < _CLEARLY_FASTER * other.trial.settling


def filtered_gain(
    logs: Sequence[Log], cost: Cost, exosystem: Exosystem, options: DesignOptions, loop_gain: float | None
) -> Gain:
    if options.method == "paper":
        raise InputError('method = "paper" needs the whole state; name the `states`, or leave `method` out')
    search = _Search(logs, cost, exosystem, options, loop_gain)
    checks, rate = search.finest.checks, options.decay_rate
    found, doubt = search.best(rate), None
    poor = found is None or found[1].trial.loop.sensitivity > _THIN
    if poor and (refusal := obstacles.zero(checks, len(cost.S))):
        raise refusal
    if found is None:
        obstacles.check_answered(checks.ranking.best, logs[0])
    if found is None and rate is not None and (default := search.best(None)):
        raise _too_fast(search, rate, default[1].gain.rate)
    if found is None:
        refusal = obstacles.explain(checks, logs[0])
        found, doubt = search.best(rate, trusting=True) if refusal.cause != "input-not-excited" else None, str(refusal)
        if found is None:
            raise _too_coupled(search) or refusal
    step, rung = found
    warnings = _warnings(step.checks, rung, logs[0], options)
    notes = (*grid_notes(logs, search.h), _description(step, rung, search.h))
    models = replace(rung.gain.models, notes=notes, warnings=(*filter(None, [doubt]), *warnings), doubt=doubt)
    return replace(rung.gain, models=models)


def _too_fast(search: _Search, rate: float, default: float) -> NoDesignError:
    best = largest_rate(lambda lower: search.best(lower) is not None, rate, default / 4)
    mend = (
        "Leave decay_rate out"
        if best is None
        else f"The largest rate that works is about {best:g}: set decay_rate = {best:g}"
    )
    return NoDesignError(
        f"decay_rate {rate:g} is too high: no one gain gives that rate to every model that fits the log, hidden states "
        f"and dead time included. {mend}, or record a longer log with larger inputs",
        "rate-too-high",
    )


def _too_coupled(search: _Search) -> NoDesignError | None:
    limit, search.loop_gain = search.loop_gain, None
    if limit is None or search.best(None) is None:
        return None
    return NoDesignError(
        f"the coupling around its cycle is too strong to certify: no gain keeps its loop gain under {limit:.3g} for "
        "every model that fits the log. Raise R_ii, weaken R_ij, or remove an edge",
        "coupling-too-strong",
    )


def _warnings(checks: Checks, rung: Rung, log: Log, options: DesignOptions) -> Iterator[str]:
    if (peak := rung.trial.loop.sensitivity) > _THIN:
        yield (
            f"the margins are thin: the sensitivity peaks at {peak:.2g}, and {SOUND_SENSITIVITY:g} is sound. "
            + ("Lower decay_rate" if options.decay_rate else "Sample faster, or add a sensor")
        )
    if bent := obstacles.nonlinearity(checks, _NOT_LINEAR):
        yield f"{bent}. The gain holds on the fits to each part of the log, and may not beyond its range"
    if log.noise is not None or log.output_noise is not None or options.window is not None:
        yield "`noise`, `output_noise` and `window` need `states`, and are ignored: the set is estimated"


def _description(step: _Step, rung: Rung, h: float) -> str:
    filters = rung.gain.models.filters
    assert filters is not None
    rows = "the log's" if step.multiple == 1 else f"{step.multiple} of the log's"
    return (
        f"a step of {filters.step:g} s ({rows}), and filters with the pole {filters.pole:g}: "
        f"{filters.measured_order} for each measured signal and {filters.input_order} for each input"
    )
