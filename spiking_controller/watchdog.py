"""The watchdog: does the rig still answer its inputs? docs/devices.md tells what it catches."""

from dataclasses import dataclass

import numpy as np

# A reading is noisy while its reversals outnumber its repeats by this share of the ticks.
NOISY = 0.125
NOISE_MEMORY = 1 / 32
# A load that creeps keeps an output a little off its target for long. So a small error is borne this much longer.
LENIENCE = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class WatchdogRule:
    """With r = [m - m₀; χ; level - u₀] as in `ControlLaw`, and all in the outputs' units:

        mismatch = the mean of  shown · (the next m - m₀) - (from_readings + from_inputs) · r
        expected = the mean of  from_inputs · r

    `expected` is what the inputs should have done over the loop's response time, and `mismatch` is how far the
    readings are from having done so. An output is unanswered while all of these hold, on the same side:

    - it is off its target by more than `band`, and has not come nearer by as much;
    - the mismatch is over `large`, and over half of what is expected.

    So a load that the loop absorbs is no fault, and neither is a slow warm-up that the model foresees.
    """

    shown: np.ndarray
    from_readings: np.ndarray
    from_inputs: np.ndarray
    to_outputs: np.ndarray  # from the pseudo-gradient to how far each output is off its target
    slow: float  # the share of a new value in the means of the mismatch and of what is expected
    quick: float  # and in those of the outputs and their errors
    band: np.ndarray
    large: np.ndarray
    patience: int  # ticks for which an output may go unanswered, while it is off its target by over `large` / LENIENCE
    # A reading is frozen if it repeats for so many ticks, although it was noisy or should have moved by `overdue`.
    most_repeats: int
    overdue: np.ndarray


class Watchdog:
    """The running state. Arrays with two rows hold the side of too low, and then that of too high."""

    def __init__(self, rule: WatchdogRule) -> None:
        self._rule = rule
        outputs = len(rule.band)
        self._sides = np.array([[1.0], [-1.0]])
        self._carried = np.zeros(outputs)
        self._expected = np.zeros(outputs)
        self._last_mismatch = np.zeros(outputs)
        self._error = np.zeros(outputs)
        self._smoothed = np.zeros(outputs)
        self._progress = np.zeros((2, outputs))
        self._waited = np.zeros((2, outputs))
        self._last: np.ndarray | None = None
        self._last_direction = np.zeros(outputs)
        self._liveliness = np.zeros(outputs)
        self._was_noisy = np.zeros(outputs, bool)
        self._repeats = np.zeros(outputs)
        self._due = np.zeros((2, outputs))

    def update(self, regressor: np.ndarray, outputs: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take one tick's r, outputs and pseudo-gradient. Return which outputs are unanswered, and which frozen."""
        rule = self._rule
        if self._last is None:
            self._last = outputs
            self._smoothed = outputs
        mismatch = self._carried + rule.slow * (rule.shown @ regressor[: rule.shown.shape[1]])
        caused = rule.from_inputs @ regressor
        self._carried = (1 - rule.slow) * mismatch - rule.slow * (rule.from_readings @ regressor + caused)
        self._expected = self._expected + rule.slow * (caused - self._expected)
        newly_due = self._last_mismatch - mismatch
        self._last_mismatch = mismatch
        return self._unanswered(mismatch, outputs, error), self._frozen(outputs, newly_due)

    def _unanswered(self, mismatch: np.ndarray, outputs: np.ndarray, error: np.ndarray) -> np.ndarray:
        rule = self._rule
        self._error = self._error + rule.quick * (rule.to_outputs @ error - self._error)
        motion = rule.quick * (outputs - self._smoothed)
        self._smoothed = self._smoothed + motion
        missing = -self._sides * mismatch
        waiting = (
            (-self._sides * self._error > rule.band)
            & (self._progress < rule.band)
            & (missing > rule.large)
            & (missing > self._sides * self._expected / 2)
        )
        self._progress = np.where(waiting, np.maximum(self._progress + self._sides * motion, 0.0), 0.0)
        is_far = -self._sides * self._error > rule.large / LENIENCE
        self._waited = np.where(waiting, self._waited + np.where(is_far, LENIENCE, 1), 0.0)
        return np.asarray((self._waited >= LENIENCE * rule.patience).any(axis=0))

    def _frozen(self, outputs: np.ndarray, newly_due: np.ndarray) -> np.ndarray:
        rule = self._rule
        direction = np.sign(outputs - self._last)
        still = direction == 0
        evidence = 1.0 * (direction * self._last_direction < 0) - still
        self._liveliness = self._liveliness + NOISE_MEMORY * (evidence - self._liveliness)
        self._was_noisy = (self._was_noisy & still) | (self._liveliness > NOISY)
        self._repeats = np.where(still, self._repeats + 1, 0.0)
        self._due = np.where(still, np.maximum(self._due + self._sides * newly_due, 0.0), 0.0)
        self._last = outputs
        self._last_direction = direction
        should_have_moved = (self._due > rule.overdue).any(axis=0)
        return np.asarray((self._repeats >= rule.most_repeats) & (self._was_noisy | should_have_moved))
