"""From a log of inputs and outputs to a gain, in four steps: diagnose, list the candidates, synthesise, select."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from neuroctl.common.errors import InputError, NoDesignError
from neuroctl.common.findings import Finding, first_objection
from neuroctl.common.systems import System
from neuroctl.identification import obstacles
from neuroctl.identification.blind_spots import blind_spots
from neuroctl.identification.challenge import AlternativeModel, with_inputs_moved_back
from neuroctl.identification.diagnosis import Diagnosis, diagnose
from neuroctl.identification.envelope import MORE_STEPS
from neuroctl.identification.obstacles import drift_findings, rows_logged_late
from neuroctl.identification.prediction import cross_validated
from neuroctl.identification.regression import Load, grid_notes, log_step, on_grid
from neuroctl.identification.signals import sensor_noise
from neuroctl.identification.simple import SimpleFit, simple_fit, simple_sets
from neuroctl.logs.log import Log
from neuroctl.scenario.game import Cost
from neuroctl.scenario.internal_model import Exosystem
from neuroctl.scenario.options import DesignOptions
from neuroctl.synthesis.filter_search import Choice, FilterSearch, without_a_bound
from neuroctl.synthesis.lmi import Gain
from neuroctl.synthesis.loop import Tolerance, needs_lead
from neuroctl.synthesis.replay import Replay
from neuroctl.synthesis.sampled_family import Requirements, best_gain, clearly_better
from neuroctl.synthesis.speed import Candidate
from neuroctl.synthesis.tuning import SIMPLE, SPECS


class Proposal(NamedTuple):
    """A gain, with all that is to be said about the model behind it."""

    candidate: Candidate
    findings: list[Finding]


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
    diagnosis = diagnose(logs, exosystem)
    rows = SPECS.rows_of_delay + (diagnosis.flaw.blur if diagnosis.flaw else 0.0)
    tolerance = Tolerance(SPECS.gain_margin, rows * log_step(logs), diagnosis.steepest)
    wanted = Requirements(cost, options.effort, options.decay_rate, loop_gain, tolerance, delay)
    # Steps 2 and 3. A candidate is fitted, and its gain synthesised, only once the selection asks for it.
    simple = SimpleRoute(diagnosis, exosystem, wanted, options.confidence)
    high_order = HighOrderRoute(diagnosis, exosystem, wanted, options.confidence)
    candidate, findings = select(diagnosis, simple, high_order)
    replay = Replay(high_order.logs, (*exosystem.frequencies, *diagnosis.load.frequencies))
    candidate, findings = _judged(Proposal(candidate, [*findings, *high_order.findings]), replay, high_order)
    findings = [*findings, *_remarks(candidate, logs[0], options)]
    # Two tests may notice the same thing.
    findings = list({(finding.code, finding.effect): finding for finding in findings}.values())
    models = candidate.gain.models
    notes = (*grid_notes(logs, log_step(logs)), *models.notes)
    return replace(candidate.gain, models=replace(models, notes=notes, findings=tuple(findings)))


@dataclass(eq=False)
class SimpleRoute:
    """A gain, two lags and a dead time."""

    diagnosis: Diagnosis
    exosystem: Exosystem
    wanted: Requirements
    confidence: float

    @cached_property
    def fit(self) -> SimpleFit | None:
        """None unless the logs bear it out."""
        diagnosis = self.diagnosis
        with suppress(NoDesignError):
            obstacles.check_dithered(diagnosis.logs)
            modes = diagnosis.load.projected(self.exosystem)
            fit = None if diagnosis.sines else simple_fit(diagnosis.logs, modes, at_rest=diagnosis.is_step_test)
            # A logger's flaws ring too, and so does a sensor's rounding after a single step.
            if fit is not None and (diagnosis.flaw or diagnosis.is_step_test or not fit.rings):
                return (
                    fit if fit.explained >= SIMPLE.least_explained and fit.certainty >= SIMPLE.least_certainty else None
                )
        return None

    def synthesise(self, alternatives: Sequence[AlternativeModel] = ()) -> Proposal | None:
        if (fit := self.fit) is None:
            return None
        logs = self.diagnosis.logs
        wanted = replace(self.wanted, alternatives=alternatives)
        blind = blind_spots(logs)
        found = simple_sets(fit, log_step(logs), self.exosystem, self.confidence, wanted.delay)
        sets = [replace(each, blind=blind) for each in found]
        only_noise_is_left = fit.residual.std() <= SIMPLE.only_noise * fit.noise
        if not only_noise_is_left:
            doubt = SIMPLE.doubtful_lag * fit.model.second_lag
            wanted = replace(wanted, tolerance=replace(wanted.tolerance, delay=wanted.tolerance.delay + doubt))
        best = None
        for set_inflation in SIMPLE.set_inflations:
            for models in sets:
                best = best_gain(models, wanted, set_inflation, best)
            if best is not None and best.performance.meets_specs:
                break
        if best is None:
            return None
        best = _with_note(best, f"a simple model, which explains {fit.explained:.0%} of the log: {fit.model}")
        # Many steps let the replay test the model. A few must be followed to within the noise.
        if not self.diagnosis.is_step_test or (self.diagnosis.steps >= 3 and only_noise_is_left):
            return Proposal(best, [])
        message = (
            f"the design takes the rig to be as simple as {fit.model}. That explains {fit.explained:.0%} of the log, "
            "which cannot rule out more"
        )
        return Proposal(best, [Finding("simple-model", "only-if", message, MORE_STEPS)])


@dataclass(eq=False)
class HighOrderRoute:
    """Filters of any order, with or without a load that drifts or wanders. `findings` grow as it is fitted."""

    diagnosis: Diagnosis
    exosystem: Exosystem
    wanted: Requirements
    confidence: float

    def __post_init__(self) -> None:
        self.logs = self.diagnosis.logs
        self.findings = list(self.diagnosis.findings)

    def search(self, load: Load) -> FilterSearch:
        return FilterSearch(self.logs, self.exosystem, self.wanted, self.confidence, load)

    def synthesise(self) -> tuple[FilterSearch, Choice | None]:
        """Allowing for a load costs a log much of what it says about slow motion, so it needs clear evidence."""
        plain = self.diagnosis.load
        drifting = self.search(replace(plain, ramp=True))
        if not self.diagnosis.flaw and (rows := rows_logged_late(self.logs, drifting.finest.tests)):
            self.logs, correction = with_inputs_moved_back(self.logs, rows)
            self.findings.append(correction)
            drifting = self.search(drifting.load)
        drift = drifting.finest.tests.drift
        self.findings += drift_findings(drift)
        best_search = drifting if drift else self.search(plain)
        best = best_search.best(self.wanted.rate)
        for load in [*([plain] if drift else []), replace(plain, wanders=True)]:
            if best is not None and best.candidate.performance.at_its_limits:
                break
            if load.wanders and not self._wanders(best_search):
                break
            search = self.search(load)
            choice = search.best(self.wanted.rate)
            if choice and (best is None or clearly_better(choice.candidate, best.candidate)):
                best_search = search
                best = choice
        return best_search, best

    def finest_plant(self, step: float) -> System | None:
        """Return the best fit at the log's own step, if that is finer than this one."""
        row = log_step(self.logs)
        if self.diagnosis.is_step_test or step < 1.5 * row:
            return None
        plant = self.search(self.diagnosis.load).finest.tests.ranking.best.plant()
        return plant if plant.step < 1.5 * row else None

    def rate_limit(self) -> Finding | None:
        if self.diagnosis.is_step_test:
            return None
        return obstacles.rate_limit(self.search(self.diagnosis.load).finest.tests)

    def _wanders(self, search: FilterSearch) -> bool:
        ranking = search.finest.tests.ranking
        test = cross_validated(ranking.best, ranking.rows * search.log_step / 20, sensor_noise(self.logs))
        return bool(test.unexplained.any())

    def tested(self, search: FilterSearch, candidate: Candidate) -> list[Finding]:
        """Return what the best fit's prediction of unseen rows shows, over half of this loop's settling time."""
        if self.diagnosis.is_step_test:
            return []  # without its step, a part of the log has nothing to be fitted to
        horizon = candidate.performance.settling / 2
        test = cross_validated(search.finest.tests.ranking.best, horizon, sensor_noise(self.logs))
        return list(test.findings(self.logs[0].output_names))


def select(diagnosis: Diagnosis, simple: SimpleRoute, high_order: HighOrderRoute) -> Proposal:
    """Step 4. The fit of high order is the rule, and the simple one stands in where that fails or is slow."""

    def tested(proposal: Proposal, search: FilterSearch) -> Proposal:
        return Proposal(proposal.candidate, [*high_order.tested(search, proposal.candidate), *proposal.findings])

    # A step test cannot pin a fit of high order down. Behind a logger's filter, such a fit describes the filter too.
    if (diagnosis.is_step_test or diagnosis.flaw) and (proposal := simple.synthesise()):
        return proposal if diagnosis.is_step_test else tested(proposal, high_order.search(diagnosis.load))
    search, choice = high_order.synthesise()
    simple = replace(simple, diagnosis=replace(diagnosis, logs=high_order.logs))
    tests = search.finest.tests
    poor = choice is None or choice.candidate.performance.loop.sensitivity > SPECS.thin_sensitivity
    if poor and not diagnosis.sines and (zero := obstacles.zero(tests, len(simple.wanted.cost.S))):
        raise zero
    if choice is None:
        obstacles.check_dithered(high_order.logs)
        if proposal := simple.synthesise():
            return tested(proposal, search)
        choice, objection = without_a_bound(search, simple.wanted.rate)
        return Proposal(_described(choice), [objection, *choice.sampling.challenge.findings])
    findings = [*choice.sampling.challenge.findings, *high_order.tested(search, choice.candidate)]
    is_plain = all(finding.effect == "yes" for finding in (*high_order.findings, *findings))
    if rival := _better_rival(simple, choice.candidate, is_plain, tests.ranking.best.plant()):
        return Proposal(rival.candidate, [*findings, *rival.findings])
    return Proposal(_described(choice), findings)


def _better_rival(simple: SimpleRoute, holder: Candidate, is_plain: bool, best_fit: System) -> Proposal | None:
    """A loop that meets the specifications with a plain yes is traded only for one that is far faster."""
    performance = holder.performance
    earned_a_yes = performance.meets_specs and is_plain
    if simple.fit is None:
        return None
    lags = simple.fit.model.delay + simple.fit.model.second_lag + holder.gain.models.step
    if earned_a_yes and performance.settling < SIMPLE.quickest * lags:
        return None
    rival = simple.synthesise([AlternativeModel("the fit of high order", best_fit)])
    if rival is None or not clearly_better(rival.candidate, holder):
        return None
    far_faster = rival.candidate.performance.slowness < SIMPLE.far_faster * performance.slowness
    # On a cycle, the others would share this agent's condition, and might gain none of its speed.
    worth_a_condition = far_faster and simple.wanted.loop_gain is None
    return rival if not (earned_a_yes and rival.findings) or worth_a_condition else None


def _judged(proposal: Proposal, replay: Replay, route: HighOrderRoute) -> Proposal:
    """Let the replay decide whether what the model missed matters to this loop. If it does, try a slower one."""
    candidate, findings = proposal
    performance = candidate.performance
    if first_objection(findings) or not np.isfinite(performance.settling):
        return proposal
    found = replay.through(performance.loop, performance.settling)
    if found.margin > replay.sound and (finest := route.finest_plant(candidate.gain.models.step)):
        finer = replace(replay, finest=finest)
        with np.errstate(all="ignore"):  # that model may be unstable, and then it tells nothing
            again = finer.through(performance.loop, performance.settling)
        if again.margin < found.margin:
            replay, found = finer, again
    if found.margin > SPECS.rate_limited_margin and (cause := route.rate_limit()):
        replay = replace(replay, sound=SPECS.rate_limited_margin)
        findings = [cause, *findings]
    if found.margin > replay.sound and route.wanted.rate is None:
        wanted = replace(
            route.wanted,
            tolerance=performance.tolerance or route.wanted.tolerance,
            alternatives=candidate.alternatives,
            replay=replay,
        )
        slower = best_gain(candidate.gain.models, wanted, candidate.set_inflation, None)
        if (
            slower
            and slower.performance.meets_specs
            and slower.performance.slowness < SPECS.slowest_retreat * performance.slowness
        ):
            candidate = slower
            found = replay.through(slower.performance.loop, slower.performance.settling)
    models = replace(candidate.gain.models, replay_margin=found.margin, replay_reach=found.reach)
    candidate = replace(candidate, gain=replace(candidate.gain, models=models))
    causes = [finding for finding in findings if finding.code in ("not-linear", "drift")]
    findings = [finding for finding in findings if finding not in causes]
    if found.margin <= replay.sound:
        return Proposal(candidate, findings)
    message = (
        f"what the model missed is large for this loop: replayed, it calls for {found.margin:.2g} times the log's own "
        f"input, and {replay.sound:g} is sound"
    )
    if causes:
        cause = causes[0]
        return Proposal(candidate, [*findings, replace(cause, effect="only-if", message=f"{message}; {cause.message}")])
    remedy = "Record while nothing else acts on the rig, or log what does and name it under `loads`"
    return Proposal(candidate, [*findings, Finding("unexplained-motion", "only-if", message, remedy)])


def _with_note(candidate: Candidate, note: str) -> Candidate:
    gain = candidate.gain
    return replace(candidate, gain=replace(gain, models=replace(gain.models, notes=(note,))))


def _remarks(candidate: Candidate, log: Log, options: DesignOptions) -> Iterator[Finding]:
    peak = candidate.performance.loop.sensitivity
    if peak > SPECS.thin_sensitivity:
        # A plant that needs no lead should have had a sound default gain. If it has none, its model is suspect.
        suspect = options.decay_rate is None and not needs_lead(candidate.performance.loop)
        yield Finding(
            "thin-margins",
            "only-if" if suspect else "yes",
            f"the margins are thin: the sensitivity peaks at {peak:.2g}, and {SPECS.max_sensitivity:g} is sound",
            "Lower decay_rate" if options.decay_rate else "Sample faster, or add a sensor",
        )
    if log.noise is not None or log.output_noise is not None or options.window is not None:
        message = "`noise`, `output_noise` and `window` need `states`, and are ignored: the set is estimated"
        yield Finding("ignored-keys", "yes", message, "Remove them")


def _described(choice: Choice) -> Candidate:
    filters = choice.candidate.gain.models.filters
    assert filters is not None
    multiple = choice.sampling.multiple
    rows = "the log's" if multiple == 1 else f"{multiple} of the log's"
    note = (
        f"a step of {filters.step:g} s ({rows}), and filters with the pole {filters.pole:g}: "
        f"{filters.measured_order} stages behind each measured signal, and {filters.input_order} behind each input"
    )
    return _with_note(choice.candidate, note)
