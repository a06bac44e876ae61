"""What a resonance that the log could not show would do to a gain: nothing, a condition, or the loss of its bound."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from neuroctl.base.findings import Finding
from neuroctl.logs.log import Log
from neuroctl.models.blind_spots import faint_resonances
from neuroctl.scenario.game import Cost
from neuroctl.synthesis.lmi import Gain
from neuroctl.synthesis.performance import LoopPerformance


class _Limits(NamedTuple):
    """The loop gains about such a resonance from which the answer is "only-if", and "no"."""

    only_if: float
    no: float


# Smooth inputs leave its size open. It is taken as the log's own gain, and a lightly damped one can be 30 times that.
_UNDER_SMOOTH_INPUTS = _Limits(0.03, 1.0)
# Steps limit its size. A log with no other finding keeps its bound, since the user has said that it holds the state.
_UNDER_STEPS = _Limits(2.0, math.inf)
_UNDER_SUSPICION = _Limits(1.0, 1.0)
# A loop that cannot bear this many rows of delay acts at the top of the log's spectrum.
_FAST = 3


def with_unseen_resonances(gain: Gain, logs: Sequence[Log], cost: Cost) -> Gain:
    models = gain.models
    performance = LoopPerformance(models, cost, gain.solution.K)
    findings = list(models.findings)
    if models.blind is not None:
        findings += _finding(
            performance.resonance_loop_gain,
            _UNDER_SMOOTH_INPUTS,
            f"the inputs have almost no power above {models.blind.frequencies[0]:.2g} rad/s, so the log cannot vouch "
            "for the plant there: a resonance would go unseen, and could make the loop fail",
            "Record random steps",
        )
    # A set with filters allows for faint dynamics itself, and a bound on logged derivatives leaves no room for any.
    if not models.step and logs[0].derivatives is None and not performance.bears_delay(_FAST):
        findings += _finding(
            performance.loop_gain_about(faint_resonances(logs)),
            _UNDER_SUSPICION if models.findings else _UNDER_STEPS,
            "the loop is fast beside the log's rows, and its gain is high: a resonance as faint as the noise would go "
            "unseen, and could make the loop fail",
            "Lower decay_rate, or record with larger inputs and more rows a second",
        )
    return replace(gain, models=replace(models, findings=tuple(findings), blind=None))


def _finding(loop_gain: float, limits: _Limits, message: str, remedy: str) -> list[Finding]:
    if loop_gain <= limits.only_if:
        return []
    return [Finding("unseen-resonance", "no" if loop_gain > limits.no else "only-if", message, remedy)]
