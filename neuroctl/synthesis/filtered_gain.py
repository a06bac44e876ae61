"""The gain for a log of inputs and outputs: from a model of any order, or from a simple one where that does better."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from neuroctl.base.errors import InputError, NoDesignError
from neuroctl.base.findings import Finding, first_objection
from neuroctl.base.systems import System
from neuroctl.logs.log import Log
from neuroctl.models import signals
from neuroctl.models.alternatives import AlternativeModel
from neuroctl.models.challenge import with_inputs_moved_back
from neuroctl.models.filtered import obstacles
from neuroctl.models.filtered.cross_validation import cross_validated
from neuroctl.models.filtered.evidence import drift_findings, periodic_findings, rows_logged_late
from neuroctl.models.filtered.grid import grid_notes, log_step, on_grid
from neuroctl.models.filtered.loads import Load
from neuroctl.models.filtered.periodic import periodic_load
from neuroctl.models.increments import sensor_noise
from neuroctl.models.local_gains import uneven_gain
from neuroctl.models.logger_flaws import logger_flaw
from neuroctl.models.simple.fit import SimpleFit, simple_fit
from neuroctl.scenario.game import Cost
from neuroctl.scenario.internal_model import Exosystem
from neuroctl.scenario.options import DesignOptions
from neuroctl.synthesis.filter_search import Choice, FilterSearch
from neuroctl.synthesis.filtered_refusals import without_a_bound
from neuroctl.synthesis.lmi import Gain
from neuroctl.synthesis.performance import SOUND_SENSITIVITY
from neuroctl.synthesis.robustness import Tolerance, needs_lead
from neuroctl.synthesis.sampled_family import Requirements, clearly_better
from neuroctl.synthesis.simple_gain import is_credible, simple_candidate, simple_findings
from neuroctl.synthesis.speed import Candidate

# Above this peak of the sensitivity, a gain margin of 1.5 is no longer sure.
_THIN = 3.0
# Whatever the log says, the default loop bears this factor of gain, and this many rows of dead time.
_GAIN_MARGIN = 1.5
_ROWS_OF_DELAY = 1.0
# A log with no more steps than this is a step test. It cannot pin down a model of high order.
_STEP_TEST = 4
# The loop responds in about this share of its settling time.
_RESPONSE = 0.5
# No loop settles much sooner than in this many times its dead time and its smaller lags.
_QUICK = 6.0
_FAR_FASTER = 0.4


def filtered_gain(
    logs: Sequence[Log],
    cost: Cost,
    exosystem: Exosystem,
    options: DesignOptions,
    loop_gain: float | None,
    delay: float = 0.0,
) -> Gain:
    if options.method == "paper":
        raise InputError('method = "paper" needs the whole state; name the `states`, or leave `method` out')
    obstacles.check_excited(on_grid(logs, log_step(logs)), logs[0])
    synthesis = _Synthesis(logs, cost, exosystem, options, loop_gain, delay)
    candidate, findings = synthesis.chosen()
    findings = [*findings, *synthesis.findings, *_remarks(candidate, logs[0], options)]
    # Two tests may notice the same thing.
    findings = list({(finding.code, finding.effect): finding for finding in findings}.values())
    models = candidate.gain.models
    notes = (*grid_notes(logs, log_step(logs)), *models.notes)
    return replace(candidate.gain, models=replace(models, notes=notes, findings=tuple(findings)))


class _Synthesis:
    """One agent's logs, with what they show by themselves. That sets the margins, and which models are tried."""

    def __init__(
        self,
        logs: Sequence[Log],
        cost: Cost,
        exosystem: Exosystem,
        options: DesignOptions,
        loop_gain: float | None,
        delay: float = 0.0,
    ) -> None:
        self.logs = logs
        self.exosystem = exosystem
        self.confidence = options.confidence
        self.steps = int(signals.input_changes(logs).sum(axis=0).min())
        self.step_test = self.steps <= _STEP_TEST
        self.flaw = logger_flaw(logs)
        uneven = None if self.step_test else uneven_gain(logs)
        frequency = None if self.step_test else periodic_load(logs, exosystem)
        self.load = Load(frequencies=() if frequency is None else (frequency,))
        self.findings = [found.finding for found in (self.flaw, uneven) if found is not None]
        self.findings += periodic_findings(self.load)
        rows = _ROWS_OF_DELAY + (self.flaw.blur if self.flaw else 0.0)
        tolerance = Tolerance(_GAIN_MARGIN, rows * log_step(logs), uneven.highest if uneven else 1.0)
        self.wanted = Requirements(cost, options.effort, options.decay_rate, loop_gain, tolerance, delay)

    def chosen(self) -> tuple[Candidate, list[Finding]]:
        if self.step_test and (simple := self._simple_candidate(())):
            return simple, list(self._simple_findings())
        # Behind a logger's filter, a fit of high order describes the filter too.
        if self.flaw and (simple := self._simple_candidate(())):
            tested = self._prediction_findings(self._search(self.load), simple)
            return simple, [*tested, *self._simple_findings()]
        search, choice = self._searched()
        tests = search.finest.tests
        poor = choice is None or choice.candidate.performance.loop.sensitivity > _THIN
        if poor and not self._sines and (zero := obstacles.zero(tests, len(self.wanted.cost.S))):
            raise zero
        if choice is None:
            obstacles.check_dithered(self.logs)
            if simple := self._simple_candidate(()):
                return simple, [*self._prediction_findings(search, simple), *self._simple_findings()]
            choice, objection = without_a_bound(search, self.wanted.rate)
            return _described(choice), [objection, *choice.sampling.challenge.findings]
        findings = [*choice.sampling.challenge.findings, *self._prediction_findings(search, choice.candidate)]
        if simple := self._better_simple_candidate(choice, findings, tests.ranking.best.plant()):
            return simple, [*findings, *self._simple_findings()]
        return _described(choice), findings

    def _better_simple_candidate(self, choice: Choice, findings: list[Finding], best_fit: System) -> Candidate | None:
        """A sound loop that has earned a plain yes is traded only for one that is far faster."""
        performance = choice.candidate.performance
        earned_a_yes = performance.sound and all(finding.effect == "yes" for finding in (*self.findings, *findings))
        if self._simple_fit is None:
            return None
        lags = self._simple_fit.model.delay + self._simple_fit.model.second_lag + choice.candidate.gain.models.step
        if earned_a_yes and performance.settling < _QUICK * lags:
            return None
        simple = self._simple_candidate([AlternativeModel("the fit of high order", best_fit)])
        if simple is None or not clearly_better(simple, choice.candidate):
            return None
        keeps_the_answer = not (earned_a_yes and any(self._simple_findings()))
        far_faster = simple.performance.slowness < _FAR_FASTER * performance.slowness
        # On a cycle, the others would share this agent's condition, and might gain none of its speed.
        on_a_cycle = self.wanted.loop_gain is not None
        return simple if keeps_the_answer or (far_faster and not on_a_cycle) else None

    def _search(self, load: Load) -> FilterSearch:
        return FilterSearch(self.logs, self.exosystem, self.wanted, self.confidence, load)

    def _searched(self) -> tuple[FilterSearch, Choice | None]:
        """Allowing for a load costs a log much of what it says about slow motion, so it needs clear evidence."""
        drifting = self._search(replace(self.load, ramp=True))
        if not self.flaw and (rows := rows_logged_late(self.logs, drifting.finest.tests)):
            self.logs, correction = with_inputs_moved_back(self.logs, rows)
            self.findings.append(correction)
            drifting = self._search(drifting.load)
        drift = drifting.finest.tests.drift
        self.findings += drift_findings(drift)
        best_search = drifting if drift else self._search(self.load)
        best = best_search.best(self.wanted.rate)
        other_loads = [self.load] if drift else []
        for load in [*other_loads, replace(self.load, wanders=True)]:
            if best is not None and (best.candidate.performance.at_its_limits or self._futile(best_search, best)):
                break
            if load.wanders and not self._wanders(best_search):
                break
            search = self._search(load)
            choice = search.best(self.wanted.rate)
            if choice and (best is None or clearly_better(choice.candidate, best.candidate)):
                best_search = search
                best = choice
        return best_search, best

    def _futile(self, search: FilterSearch, choice: Choice) -> bool:
        """Whether the answer is no, whatever the gain."""
        return first_objection(self._prediction_findings(search, choice.candidate)) is not None

    def _wanders(self, search: FilterSearch) -> bool:
        ranking = search.finest.tests.ranking
        test = cross_validated(ranking.best, ranking.rows * search.log_step / 20, sensor_noise(self.logs))
        return bool(test.unexplained.any())

    def _prediction_findings(self, search: FilterSearch, candidate: Candidate) -> list[Finding]:
        if self.step_test:
            return []  # without its step, a part of the log has nothing to be fitted to
        horizon = _RESPONSE * candidate.performance.settling
        test = cross_validated(search.finest.tests.ranking.best, horizon, sensor_noise(self.logs))
        findings = list(test.findings(self.logs[0].output_names))
        # Where something else already accounts for the motion, that is the finding.
        accounted_for = any(finding.effect == "only-if" for finding in self.findings)
        return [finding for finding in findings if finding.effect == "no" or not accounted_for]

    @cached_property
    def _sines(self) -> int | None:
        return signals.sines(signals.heads(self.logs))

    @cached_property
    def _simple_fit(self) -> SimpleFit | None:
        if self._sines:
            return None
        with suppress(NoDesignError):
            obstacles.check_dithered(self.logs)
            fit = simple_fit(self.logs, self.load.projected(self.exosystem), at_rest=self.step_test)
            # A logger's flaws ring too, and so does a sensor's rounding after a single step.
            if fit is not None and is_credible(fit) and (self.flaw or self.step_test or not fit.rings):
                return fit
        return None

    def _simple_candidate(self, alternatives: Sequence[AlternativeModel]) -> Candidate | None:
        if self._simple_fit is None:
            return None
        wanted = replace(self.wanted, alternatives=alternatives)
        return simple_candidate(self._simple_fit, self.logs, self.exosystem, wanted, self.confidence)

    def _simple_findings(self) -> Iterator[Finding]:
        assert self._simple_fit is not None
        return simple_findings(self._simple_fit, self.steps)


def _remarks(candidate: Candidate, log: Log, options: DesignOptions) -> Iterator[Finding]:
    peak = candidate.performance.loop.sensitivity
    if peak > _THIN:
        # A plant that needs no lead should have had a sound default gain. If it has none, its model is suspect.
        suspect = options.decay_rate is None and not needs_lead(candidate.performance.loop)
        yield Finding(
            "thin-margins",
            "only-if" if suspect else "yes",
            f"the margins are thin: the sensitivity peaks at {peak:.2g}, and {SOUND_SENSITIVITY:g} is sound",
            "Lower decay_rate" if options.decay_rate else "Sample faster, or add a sensor",
        )
    if log.noise is not None or log.output_noise is not None or options.window is not None:
        message = "`noise`, `output_noise` and `window` need `states`, and are ignored: the set is estimated"
        yield Finding("ignored-keys", "yes", message, "Remove them")


def _described(choice: Choice) -> Candidate:
    gain = choice.candidate.gain
    filters = gain.models.filters
    assert filters is not None
    multiple = choice.sampling.multiple
    rows = "the log's" if multiple == 1 else f"{multiple} of the log's"
    note = (
        f"a step of {filters.step:g} s ({rows}), and filters with the pole {filters.pole:g}: "
        f"{filters.measured_order} stages behind each measured signal, and {filters.input_order} behind each input"
    )
    return replace(choice.candidate, gain=replace(gain, models=replace(gain.models, notes=(note,))))
