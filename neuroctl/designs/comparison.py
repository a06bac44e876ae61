"""One agent's later logs against its design: what has changed, and whether they could have shown it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from neuroctl.common.findings import Finding
from neuroctl.common.keys import is_multiple
from neuroctl.designs.likelihood import Likelihood, RigChange
from neuroctl.identification.prediction import (
    Prediction,
    Predictor,
    horizon_errors,
    predicted,
    root_mean_square,
    usable_horizon,
)
from neuroctl.identification.regression import Segment, log_step, on_grid
from neuroctl.logs.log import Log
from neuroctl.synthesis.controller import AgentDesign, performance_of

# A difference is worth a word from this share of the input's deviation in the design's log.
_NOTABLE = 0.5
# The rig is at rest if, over the log, its inputs and those that its outputs call for drift by this share of that.
_AT_REST = 0.1
# An output that integrates calls for the same inputs everywhere, so it must itself stay within this share.
_STILL = 0.1
_PARTS = 4
# Twice the logarithm of the likelihood ratio from which the log rules a hypothesis out.
_RULED_OUT = 30.0
# A smaller change than these is no contradiction: a share of the gain, of the delay margin, and of the whole answer.
_SLIGHT_GAIN = 0.15
_SLIGHT_DELAY = 0.3
_SLIGHT_SHAPE = 0.3
# A yes needs the log to rule out this factor of gain, or the loop's margin if that is less.
_DANGEROUS_GAIN = 2.0
# And this share of the margins, since the model's are not quite the rig's.
_OF_THE_MARGIN = 0.75
_DEAD = 0.15  # the gain below which an input counts as having none
_FEWEST_ROWS = 20
_MOST_ROWS = 10_000
_STEPS_TO_SETTLE = 100
_SHAPE_STAGES = 5
_MEMBERS = 6
# The lags, in horizons, through which a change of the rig's slow answer is fitted.
_SLOW_LAGS = (2, 8)
_DESIGN_AGAIN = "Check the rig and the wiring. If the change is to stay, design again from a new log"
_MOVE_MORE = "Record steps of each input, at least as fast as the design's log"


def moved_rest(agent: AgentDesign, segment: Segment, settling: float) -> Iterator[Finding]:
    """`settling` is the loop's, in seconds. A shorter log cannot show that the rig is at rest."""
    if np.ptp(segment.t) < settling or len(segment.t) < _PARTS:
        return
    point = agent.models.point
    inputs = _means(segment.inputs)
    outputs = np.array([agent.models.outputs_at(row) for row in _means(segment.measured)])
    expected = np.array([agent.steady_inputs(row) for row in outputs])
    if (np.ptp(outputs, axis=0) > _STILL * point.output_scale).any():
        return
    drift = np.ptp(inputs, axis=0) + np.ptp(expected, axis=0)
    for k, name in enumerate(agent.input_names):
        actual = inputs[:, k].mean()
        foreseen = expected[:, k].mean()
        if abs(actual - foreseen) > max(_NOTABLE * point.input_scale[k], drift[k] / _AT_REST):
            message = f"the rig rests with {name!r} at {actual:.3g}, where the design expects {foreseen:.3g}"
            yield Finding("rest-moved", "yes", message, "Look for a new load, or a weaker or stronger actuator")


def _means(rows: np.ndarray) -> np.ndarray:
    return np.array([part.mean(axis=0) for part in np.array_split(rows, _PARTS)])


class Comparison:
    def __init__(self, agent: AgentDesign, logs: Sequence[Log]) -> None:
        self.agent = agent
        settling = performance_of(agent).settling
        self._horizon = settling / 2
        self._log_step = log_step(logs)
        self.step = agent.step or self._log_step * max(1, int(settling / _STEPS_TO_SETTLE / self._log_step))
        if is_multiple(self.step, self._log_step):
            segments = on_grid(logs, self._log_step, round(self.step / self._log_step))
        else:
            segments = on_grid(logs, self.step)
        self._segments = _latest(segments)
        self._predictor = Predictor.of(agent.models, self.step)
        self._digits = agent.envelope.resolution[: agent.models.measured]

    @property
    def too_short(self) -> bool:
        return sum(max(int(part.known.sum()) - 10, 0) for part in self._segments) < _FEWEST_ROWS

    def findings(self) -> list[Finding]:
        if self.too_short:
            return [Finding("too-little-motion", "only-if", "the log is too short to test the design", _MOVE_MORE)]
        return list(self._contradictions()) or [
            *self._untested(),
            *moved_rest(self.agent, self._segments[-1], 2 * self._horizon),
        ]

    def prediction(self) -> Prediction | None:
        """Return the design's prediction of the longest stretch, under the constant load that suits it best."""
        if self.too_short:
            return None
        segment = max(self._segments, key=lambda part: len(part.t))
        alone = Likelihood(self._predictor, [segment], self.agent.models.exosystem, self._at_rest, self._digits)
        one_step_errors = alone.projected([self._predictor.one_step_errors(segment)])
        return predicted(segment.rows(slice(1, None)), self._predictor.plant, one_step_errors, self._horizon)

    @cached_property
    def likeliest(self) -> RigChange:
        return self._searches[self._at_rest][1]

    @property
    def _likelihood(self) -> Likelihood:
        return self._searches[self._at_rest][0]

    @cached_property
    def _searches(self) -> dict[bool, tuple[Likelihood, RigChange]]:
        """The likeliest change if the logs start at rest, and if they do not."""
        exosystem = self.agent.models.exosystem
        likelihoods = {
            rest: Likelihood(self._predictor, self._segments, exosystem, rest, self._digits) for rest in (True, False)
        }
        return {rest: (likelihood, self._search(likelihood)) for rest, likelihood in likelihoods.items()}

    @cached_property
    def _at_rest(self) -> bool:
        """An unknown start would hide much of a first move, so it needs evidence."""
        (resting, at_rest), (moving, in_motion) = self._searches.values()
        return at_rest.misfit - in_motion.misfit < 2 * (moving.unknowns - resting.unknowns) + _RULED_OUT

    def _search(self, likelihood: Likelihood) -> RigChange:
        inputs = len(self.agent.K)
        free = np.ones(inputs, bool)
        best = likelihood.of(RigChange(np.ones(inputs), np.zeros(inputs)), free)
        longest = max(min(4 * self._horizon / self.step, likelihood.rows / 4), 2.0)
        later = np.geomspace(0.5, longest, 14)

        def likeliest_of(change: RigChange, k: int, delays: np.ndarray) -> RigChange:
            for delay in np.unique(np.round(2 * delays) / 2):
                tried = likelihood.of(RigChange(np.ones(inputs), _with(change.delays, k, delay)), free)
                change = tried if tried.misfit < change.misfit - 1 else change
            return change

        for k in range(inputs):
            best = likeliest_of(best, k, np.r_[later, -later[later <= longest / 4]])
            best = likeliest_of(best, k, best.delays[k] * np.linspace(0.8, 1.2, 9))
        return best

    def _ruled_out(self, change: RigChange, free: np.ndarray | None = None) -> bool:
        return self._likelihood.of(change, free).misfit - self.likeliest.misfit > _RULED_OUT

    @cached_property
    def _dangers(self) -> tuple[float, float, float]:
        """The least and the most gain, and the steps of further dead time, that a yes must rule out."""
        margins = self.agent.margins
        most = min(_DANGEROUS_GAIN, (margins.gain or np.inf) ** _OF_THE_MARGIN)
        least = max(1 / _DANGEROUS_GAIN, (margins.least_gain or 0.0) ** _OF_THE_MARGIN)
        return least, most, _OF_THE_MARGIN * min(margins.delay or np.inf, 4 * self._horizon) / self.step

    def _contradictions(self) -> Iterator[Finding]:
        best = self.likeliest
        least, most, late = self._dangers
        slight = 1 + _SLIGHT_GAIN + self._spread_of_the_set
        slight_gains = max(1 / slight, np.sqrt(least)), min(slight, np.sqrt(most))
        gains = np.clip(best.gains, *slight_gains)
        slight_delay = max(_SLIGHT_DELAY * late, 0.5)
        delays = np.clip(best.delays, -2 * slight_delay, slight_delay)
        if self._coarse:
            # Readings that were interpolated tell little more than the sign.
            gains = np.maximum(best.gains, _DEAD)
            delays = best.delays
        if not self._coarse and (changed := list(self._changes_of_lag(*slight_gains))):
            yield from (Finding("rig-changed", "no", message, _DESIGN_AGAIN) for message in changed)
        elif self._ruled_out(RigChange(gains, delays)):
            for k in np.flatnonzero((gains != best.gains) | (delays != best.delays)):
                yield Finding("rig-changed", "no", self._described(k, gains[k], delays[k]), _DESIGN_AGAIN)
        elif not self._coarse and (share := self._change_of_shape()) > _SLIGHT_SHAPE + self._spread_of_the_set:
            message = f"the rig answers in another shape than the design's models, by {share:.0%}: a lag has changed"
            yield Finding("rig-changed", "no", message, _DESIGN_AGAIN)

    def _described(self, k: int, slight_gain: float, slight_delay: float) -> str:
        gain = self.likeliest.gains[k]
        seconds = self.likeliest.delays[k] * self.step
        name = repr(self.agent.input_names[k])
        if abs(gain) < _DEAD:
            return f"the rig hardly answers {name} any more"
        if gain < 0:
            return f"the rig answers {name} the other way round than in the design"
        changes = []
        if gain != slight_gain:
            changes.append(f"about {gain:.2g} times as strongly as in the design")
        if self.likeliest.delays[k] != slight_delay:
            changes.append(f"about {abs(seconds):.2g} s {'later' if seconds > 0 else 'sooner'} than in the design")
        return f"the rig answers {name} {', and '.join(changes)}"

    def _changes_of_lag(self, least: float, most: float) -> Iterator[str]:
        """Describe each input whose first effect has changed by more than these gains, and unlike its final one.

        One gain for both would fall between them, and understate what the loop feels.
        """
        likelihood = self._likelihood
        inputs = len(self.agent.K)
        poles = [np.exp(-self.step / (lag * self._horizon)) for lag in _SLOW_LAGS]
        slow = [likelihood.reshaped(pole, 1)[1::2] for pole in poles]
        parts = np.concatenate([likelihood.caused(self.likeliest.delays), *slow])
        is_slow = np.arange(len(parts)) >= inputs
        start = np.r_[self.likeliest.gains, np.zeros(is_slow.sum())]
        weights, misfit = likelihood.weighted(parts, start, np.ones_like(is_slow))
        if self.likeliest.misfit - misfit < 2 * is_slow.sum() + _RULED_OUT:
            return
        slight = np.where(is_slow, weights, np.clip(weights, least, most))
        if likelihood.weighted(parts, slight, is_slow)[1] - misfit < _RULED_OUT:
            return
        final = weights.reshape(-1, inputs).sum(axis=0)
        for name, first, last in zip(self.agent.input_names, weights, final, strict=False):
            if first > _DEAD and not least <= first <= most and abs(last - 1) < abs(first - 1) / 2:
                yield (
                    f"the rig answers {name!r} {'faster' if first > 1 else 'more slowly'} than in the design: at first "
                    f"about {first:.2g} times as strongly, and in the end more nearly as before"
                )

    def _untested(self) -> Iterator[Finding]:
        best = self.likeliest
        least, most, late = self._dangers
        for k, name in enumerate(self.agent.input_names):
            others = np.arange(len(best.gains)) != k
            dangers = {
                f"{most:.2g} times the gain": (replace(best, gains=_with(best.gains, k, most)), others),
                f"{least:.2g} times the gain": (replace(best, gains=_with(best.gains, k, least)), others),
                f"{late * self.step:.2g} s more dead time": (
                    replace(best, delays=_with(best.delays, k, late)),
                    np.ones_like(others),
                ),
            }
            beyond = not (least < best.gains[k] < most and best.delays[k] < late)
            open_dangers = [words for words, danger in dangers.items() if beyond or not self._ruled_out(*danger)]
            if open_dangers or self._coarse:
                lacking = "moves too little" if open_dangers else "has its rows too far apart"
                message = f"{name!r} {lacking} in this log to rule out {(open_dangers or list(dangers))[-1]}"
                yield Finding("too-little-motion", "only-if", message, _MOVE_MORE)

    @property
    def _coarse(self) -> bool:
        return self._log_step > 1.3 * self.step

    def _over_the_horizon(self, one_step_errors: np.ndarray) -> np.ndarray:
        """Return what these errors of one step add up to where the loop needs the model, for each output."""
        plant = self._predictor.plant
        errors = horizon_errors(plant, one_step_errors, usable_horizon(plant, self._horizon, len(one_step_errors) // 3))
        return root_mean_square(errors @ self.agent.models.C[:, : errors.shape[1]].T)

    def _share_of_the_answer(self, one_step_errors: np.ndarray) -> float:
        answer = self._likelihood.caused(np.zeros(len(self.agent.K))).sum(axis=0)
        return float((self._over_the_horizon(one_step_errors) / self._over_the_horizon(answer)).max())

    @cached_property
    def _spread_of_the_set(self) -> float:
        """How far the design's own models differ on this log, as a share of the rig's answer."""
        shares = []
        for member in self.agent.models.boundary_members(_MEMBERS):
            other = Predictor.of(member, self.step)
            differences = [
                other.one_step_errors(part) - self._predictor.one_step_errors(part) for part in self._segments
            ]
            shares.append(self._share_of_the_answer(self._likelihood.projected(differences)))
        return float(np.median(shares))

    def _change_of_shape(self) -> float:
        """Return the share by which a filter on each input changes the answer, or zero if chance could do as much."""
        likelihood = self._likelihood
        lag = max(self._horizon / self.step / _SHAPE_STAGES, 1.0)
        parts = likelihood.reshaped((lag - 1) / (lag + 1), _SHAPE_STAGES)
        unchanged = 1.0 * (np.arange(len(parts)) % (_SHAPE_STAGES + 1) == 0)
        weights, misfit = likelihood.weighted(parts, unchanged, np.ones(len(parts), bool))
        if self.likeliest.misfit - misfit < 2 * len(parts) + 3 * _RULED_OUT:
            return 0.0
        return self._share_of_the_answer(np.tensordot(weights - unchanged, parts, 1))


def _with(values: np.ndarray, place: int, value: float) -> np.ndarray:
    return np.where(np.arange(len(values)) == place, value, values)


def _latest(segments: Sequence[Segment]) -> list[Segment]:
    """Return the last rows, up to a bounded number."""
    kept = []
    room = _MOST_ROWS
    for segment in reversed(segments):
        if room >= _FEWEST_ROWS:
            kept.append(segment.rows(slice(-room, None)))
            room -= len(kept[-1].t)
    return kept[::-1]
