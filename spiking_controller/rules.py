"""The guard's rules, for one signal. docs/devices.md tells what they catch.

They have no branches, so the same lines run on numbers, on arrays of many signals, and on the registers of the integer
form. A state that starts as a whole number is a count; any other is in its signal's units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

LONGEST_BAD_RUN = 7  # readings in a row for which the prediction may stand in
SLACK_KEPT = 0.75  # the share of the gate's widening that is left after a tick
# A window in which the error stays outside and does not shrink adds STRIKE, and any other takes one off.
STRIKE = 2
MOST_STRIKES = 15


class Arithmetic(NamedTuple):
    maximum: Callable[[Any, Any], Any]
    minimum: Callable[[Any, Any], Any]
    where: Callable[[Any, Any, Any], Any]


NUMBERS = Arithmetic(lambda a, b: a if a > b else b, lambda a, b: a if a < b else b, lambda c, a, b: a if c else b)
ARRAYS = Arithmetic(np.maximum, np.minimum, np.where)


class SensorLimits(NamedTuple):
    """For each signal that is read, in its own units."""

    gate: Any  # a reading this far from its prediction is bad
    widest_slack: Any  # a run of bad readings widens the gate up to this, so that a true jump is soon believed
    trip_low: Any
    trip_high: Any
    # The same for readings before the screen. They are infinite for a sensor that is known to glitch.
    raw_trip_low: Any
    raw_trip_high: Any


class Screen:
    """The prediction stands in for a bad reading, and a run of them is a stop."""

    def __init__(self, limits: SensorLimits, first: Any, arithmetic: Arithmetic) -> None:
        self.limits = limits
        self.arithmetic = arithmetic
        self.screened = first
        self.slack = 0.0 * first
        self.bad_run = 0
        self.tripped = 0
        self.unreadable = 0

    def step(self, reading: Any, failed: Any, change: Any) -> Any:
        """Return the reading, or its stand-in. `change` is what the inputs should have done since the last one."""
        limits = self.limits
        maximum, minimum, where = self.arithmetic
        predicted = self.screened + change
        miss = abs(reading - predicted)
        bad = failed | (miss > limits.gate + self.slack + abs(change))
        widened = minimum(limits.gate + 2 * self.slack, limits.widest_slack)
        self.slack = where(bad, widened, maximum(2 * miss, SLACK_KEPT * self.slack))
        self.bad_run = where(bad, self.bad_run + 1, 0)
        self.unreadable = self.bad_run > LONGEST_BAD_RUN
        self.screened = screened = where(bad, predicted, reading)
        raw = where(failed, screened, reading)
        self.tripped = (screened < limits.trip_low) | (screened > limits.trip_high)
        self.tripped = self.tripped | (raw < limits.raw_trip_low) | (raw > limits.raw_trip_high)
        return screened


class OutputLimits(NamedTuple):
    """For each output, in its own units unless a comment says otherwise."""

    # The range that the log, the start and the targets span. It grows with the first reading and each new target.
    lowest: Any
    highest: Any
    margin: Any  # beyond that range, to the default trip levels; infinite if the scenario states its own
    overshoot: Any  # the share of the range's growth that is added to the margin
    # A target beyond these is a slip, such as 800 for 80.
    least_target: Any
    most_target: Any
    # The inputs alone may take the rig `share` of the way from its path to `reserve` beyond the range, or to the
    # stated trip level if that is nearer; but always as far as `least_room`.
    reserve: Any
    share: Any
    floor: Any
    ceiling: Any
    least_room: Any
    capping: Any  # one, or zero for an output whose input is never capped
    recovered: Any  # an error under this share of its recent worst shows that the rig answers
    must_arrive: (
        Any  # one if that counts only after it has been at its target, since a loosening sensor gains on a move
    )
    near: Any  # an error that noise and spikes explain
    band: Any  # an error that counts
    creep: Any  # the least lead of the quick mean over the slow one that shows motion
    quick: Any  # the share of a new reading in each of those means
    slow: Any
    progress: Any  # the least by which an error must shrink in a window
    overdue: Any  # how far a noisy reading that repeats must be behind the model; infinite for a coarse sensor
    # In ticks: for how long a reading may repeat and still vouch for the rig, when it is off and on its target;
    # from when it counts as frozen; and for how long the rig may go unanswered.
    still_off_target: Any
    still_on_target: Any
    still_when_frozen: Any
    patience: Any


class Watch:
    """The rules for an output. Call `step` in each tick, and `review` after each window of one response time.

    The shadow is the model's answer to the inputs alone. It follows a reading that vouches for the rig, by being on
    target or well back from its worst, and then learns the load. One that only comes nearer moves it by as much as it
    gains. Otherwise the shadow runs on by itself, and once it has used up its room the controller is shown the shadow
    in the reading's place. That caps the input, whether a sensor has come loose or a door is open.
    """

    def __init__(self, limits: OutputLimits, first: Any, arithmetic: Arithmetic) -> None:
        self.limits = limits
        self.arithmetic = arithmetic
        self.lowest = arithmetic.minimum(first, limits.lowest)
        self.highest = arithmetic.maximum(first, limits.highest)
        self.previous = self.quick_mean = self.slow_mean = first
        self.top = self.bottom = self.last_top = self.last_bottom = first
        self.worst = self.most_over = self.most_under = 0.0 * first
        self.still = self.doubt = self.strikes = self.arrived = 0
        self.astray = self.unreachable = self.unanswered = self.unsettled = 0

    def step(self, output: Any, error: Any, aim: Any, residual: Any) -> tuple[Any, Any, Any]:
        """Return what to add to the reading for the controller, and the residual for the shadow's state and its load.

        `error` is the output less its path, `aim` where that path ends, and `residual` the output less the shadow.
        """
        limits = self.limits
        maximum, minimum, where = self.arithmetic
        self.unreachable = (aim < limits.least_target) | (aim > limits.most_target)
        self.lowest = lowest = minimum(self.lowest, aim)
        self.highest = highest = maximum(self.highest, aim)
        margin = limits.margin + limits.overshoot * (highest - lowest - (limits.highest - limits.lowest))
        self.astray = (output < lowest - margin) | (output > highest + margin)

        self.quick_mean = quick_mean = self.quick_mean + limits.quick * (output - self.quick_mean)
        self.slow_mean = self.slow_mean + limits.slow * (output - self.slow_mean)
        self.still = still = where(
            abs(output - self.previous) > 0, 0, minimum(self.still + 1, limits.still_when_frozen)
        )
        self.previous = output
        on_target = abs(error) < limits.near
        lead = where(error < 0, quick_mean - self.slow_mean, self.slow_mean - quick_mean)
        nearing = (lead > limits.creep) & (still < limits.still_off_target)
        distance = abs(error + quick_mean - output)
        self.worst = worst = maximum(distance, self.worst + limits.slow / 2 * (distance - self.worst))
        path = output - error
        at_rest = abs(aim - path) < limits.near
        self.arrived = arrived = where(at_rest & on_target, 1, where(at_rest, self.arrived, 0))
        recovers = (distance + limits.near / 2 < limits.recovered * worst) & (still < limits.still_off_target)
        vouches = (on_target & (still < limits.still_on_target)) | (recovers & (arrived + 1 > limits.must_arrive))

        room_above = maximum(
            limits.share * (minimum(highest + limits.reserve, limits.ceiling) - path), limits.least_room
        )
        room_below = maximum(limits.share * (path - maximum(lowest - limits.reserve, limits.floor)), limits.least_room)
        cap = where(vouches | nearing, 0, minimum(maximum(residual, -room_above), room_below) - residual)
        cap = cap * limits.capping
        frozen = on_target & (still > limits.still_when_frozen - 1) & (abs(residual) > limits.overdue)
        self.doubt = where((abs(cap) > 0) | frozen, self.doubt + 1, maximum(self.doubt - 1, 0))
        self.unanswered = self.doubt > limits.patience

        self.top = maximum(self.top, quick_mean)
        self.bottom = minimum(self.bottom, quick_mean)
        self.most_over = maximum(self.most_over, error)
        self.most_under = maximum(self.most_under, -error)
        earned = where(nearing, lead, 0)
        taken = where(vouches, residual, minimum(maximum(residual, -earned), earned))
        return cap, taken, where(vouches & at_rest, residual, 0)

    def review(self, due: Any) -> None:
        """Judge the window that has ended, where one has."""
        limits = self.limits
        maximum, _, where = self.arithmetic
        stays_high = (self.most_over > limits.band) & (self.top > self.last_top - limits.progress)
        stays_low = (self.most_under > limits.band) & (self.bottom < self.last_bottom + limits.progress)
        calm = maximum(self.most_over, self.most_under) < limits.near
        strikes = where(stays_high | stays_low, self.strikes + STRIKE, where(calm, 0, maximum(self.strikes - 1, 0)))
        self.strikes = where(due, strikes, self.strikes)
        self.unsettled = self.strikes > MOST_STRIKES
        self.last_top = where(due, self.top, self.last_top)
        self.last_bottom = where(due, self.bottom, self.last_bottom)
        self.top = where(due, self.quick_mean, self.top)
        self.bottom = where(due, self.quick_mean, self.bottom)
        self.most_over = where(due, 0, self.most_over)
        self.most_under = where(due, 0, self.most_under)
