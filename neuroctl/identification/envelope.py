"""What a log has visited, and what it could not test."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from neuroctl.common.findings import Finding
from neuroctl.common.keys import Array
from neuroctl.identification.consistent_set import ConsistentSet
from neuroctl.identification.signals import MOST_ROWS, filled, input_changes
from neuroctl.logs.log import Log

# The median size of a third difference of white noise, in its deviations.
_THIRD_DIFFERENCE = 0.6745 * np.sqrt(20)
# Values this near to each other, as a share of the input's range, are one level.
_SAME_LEVEL = 0.05
# A target is outside the log's range from this share of the range on.
_OUTSIDE = 0.05
# The remedy of each finding that a step test draws, so that the verdict gives it once.
MORE_STEPS = "Record several steps, up and down and of several sizes, and design from all the logs"


@dataclass(frozen=True, eq=False)
class Envelope:
    """Each array has the measured signals, and then the outputs."""

    ranges: Array  # [low, high]
    resolution: Array  # the sensor's last digit, or zero where its noise hides that
    largest_steps: Array | None = None  # of each input, if the log was recorded on a rig

    @classmethod
    def of(cls, logs: Sequence[Log], recorded: bool) -> "Envelope":
        signals = np.vstack([np.c_[log.x, log.y] for log in logs])
        signals = signals[np.isfinite(signals).all(axis=1)]
        head = signals[:MOST_ROWS]
        rises = np.diff(np.sort(head, axis=0), axis=0)
        finest = np.where(rises > 1e-12 * np.abs(head[1:]), rises, np.inf).min(axis=0, initial=np.inf)
        noise = np.median(np.abs(np.diff(head, 3, axis=0)), axis=0) / _THIRD_DIFFERENCE if len(head) > 3 else 0.0
        is_coarse = np.isfinite(finest) & (noise < finest)
        steps = np.max([np.abs(np.diff(filled(log.u), axis=0)).max(axis=0) for log in logs], axis=0)
        ranges = np.c_[signals.min(axis=0), signals.max(axis=0)]
        return cls(ranges, np.where(is_coarse, finest, 0.0), steps if recorded else None)


def untested_by_inputs(logs: Sequence[Log]) -> Iterator[Finding]:
    changes = input_changes(logs).sum(axis=0)
    inputs = np.vstack([filled(log.u) for log in logs])
    for name, count, values in zip(logs[0].input_names, changes, inputs.T, strict=True):
        if count == 1:
            message = (
                f"input {name!r} makes a single step, which cannot show drift or a plant that is not linear: both "
                "would pass for slow dynamics"
            )
            yield Finding("single-step", "only-if", message, MORE_STEPS)
        elif count and _has_two_levels(values):
            message = (
                f"input {name!r} takes only two levels, which cannot show play, a dead band or a bend between them"
            )
            yield Finding("two-levels", "only-if", message, "Record steps to more levels, some of them small")


def _has_two_levels(values: np.ndarray) -> bool:
    shares = (values - values.min()) / np.ptp(values)
    return bool(((shares > _SAME_LEVEL) & (shares < 1 - _SAME_LEVEL)).mean() < 0.01)


def beyond_the_log(models: ConsistentSet, names: Sequence[str], goal: np.ndarray) -> Finding | None:
    """Say so if a target lies outside the range that its output had in the log."""
    ranges = models.point.output_ranges
    if ranges is None:
        return None
    for name, value, (low, high) in zip(names, goal, ranges, strict=True):
        if max(low - value, value - high) > _OUTSIDE * (high - low):
            message = (
                f"the target {value:.6g} of {name!r} lies outside its range in the log, {low:.4g} to {high:.4g}, "
                "and the rig may have another gain there"
            )
            return Finding("beyond-the-log", "only-if", message, "Record steps about the target")
    return None


def output_ranges(logs: Sequence[Log], models: ConsistentSet) -> np.ndarray:
    """Return [low, high] for each output. An output that integrates, as a position does, has no range of its own."""
    outputs = np.vstack([log.y for log in logs])
    ranges = np.c_[np.nanmin(outputs, axis=0), np.nanmax(outputs, axis=0)]
    slowest = np.array([0.1, 0.4]) / models.point.duration
    response = models.C[:, : models.measured] @ models.plant().response(slowest)
    slow_gain, quicker_gain = np.linalg.norm(response * models.point.input_scale, axis=2)
    ranges[slow_gain > 2 * quicker_gain] = -1e100, 1e100
    return ranges
