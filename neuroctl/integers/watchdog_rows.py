"""The watchdog as rows of an integer program. It follows `spiking_controller.watchdog`, line by line.

A row cannot branch. So a test is a row that is clamped to one bit, and a register that is not negative is cleared by
taking more than its range from it.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from spiking_controller.program import Bank, ProgramBuilder, WordTooShortError
from spiking_controller.watchdog import LENIENCE, NOISE_MEMORY, NOISY, WatchdogRule

# The means must resolve this share of the band, or the watchdog would not be the one that was designed.
_COARSEST = 0.5
_Term = tuple[ArrayLike, Bank]


class WatchdogRows:
    def __init__(self, builder: ProgramBuilder, rule: WatchdogRule, regressor: Sequence[Bank], outputs: Bank) -> None:
        """`regressor` holds the banks of r, and `outputs` those of the outputs' counts."""
        self._builder = builder
        self._rule = rule
        self._regressor = regressor
        self._outputs = outputs
        self._count = count = len(rule.band)
        self._sides = np.vstack([np.eye(count), -np.eye(count)])
        self._either_side = np.abs(self._sides).T
        # Beyond this, a signal is large by any test, and may be clamped.
        reach = np.maximum(outputs.scale * outputs.most, 8 * rule.large)
        self._scale = 4 * reach / builder.most
        too_coarse = (self._scale / rule.slow > _COARSEST * rule.band).any()
        if too_coarse or max(LENIENCE * rule.patience, rule.most_repeats) > builder.most / 16:
            raise WordTooShortError

    def add(self, error: Bank, alarm: Bank) -> None:
        """Add rows that raise `alarm` for good, once an output is unanswered or frozen."""
        rule = self._rule
        carried = self._state("carried", self._scale)
        expected = self._state("expected", self._scale)
        last_mismatch = self._state("last_mismatch", self._scale)
        mismatch = self._signal("mismatch", (1, carried), (rule.slow * rule.shown, self._regressor[0]))
        predicted = self._of_regressor(-rule.slow * (rule.from_readings + rule.from_inputs))
        self._set(carried, (1 - rule.slow, mismatch), *predicted)
        caused = self._of_regressor(rule.slow * rule.from_inputs)
        self._set(expected, (1 - rule.slow, expected), *caused)
        newly_due = self._signal("newly_due", (1, last_mismatch), (-1, mismatch))
        self._set(last_mismatch, (1, mismatch))
        faults = [self._unanswered(mismatch, expected, error), self._frozen(newly_due)]
        sums = [(np.ones((1, len(bank.places))), bank) for bank in faults]
        self._builder.linear(alarm, (1, alarm), *sums, within=(0.0, 1.0))

    def _unanswered(self, mismatch: Bank, expected: Bank, error: Bank) -> Bank:
        rule = self._rule
        sides = self._sides
        both = np.tile(self._scale, 2)
        band = np.tile(rule.band, 2)
        mean_error = self._state("mean_error", self._scale)
        smoothed = self._state("smoothed", self._scale, (1, self._outputs))
        progress = self._state("nearer", both)
        waited = self._state("waited", np.ones(len(both)))
        self._set(mean_error, (1 - rule.quick, mean_error), (rule.quick * rule.to_outputs, error))
        motion = self._signal("motion", (rule.quick, self._outputs), (-rule.quick, smoothed))
        self._set(smoothed, (1, smoothed), (1, motion))
        tests = [
            self._test("off_target", both, (-sides, mean_error), over=band),
            self._test("no_nearer", both, (-1, progress), over=-band),
            self._test("is_large", both, (-sides, mismatch), over=np.tile(rule.large, 2)),
            self._test("is_most", both, (-sides, mismatch), (-sides / 2, expected), over=0.0),
        ]
        failed = self._test("not_waiting", np.ones(len(both)), *((-1, test) for test in tests), over=-len(tests))
        self._builder.linear(progress, (1, progress), (sides, motion), (-16 * band, failed), within=(0.0, 2 * band))
        is_far = self._test("is_far", both, (-sides, mean_error), over=np.tile(rule.large, 2) / LENIENCE)
        self._count_up(waited, (1, failed), LENIENCE * rule.patience, (LENIENCE - 1, is_far))
        return self._test("unanswered", np.ones(len(both)), (1, waited), over=LENIENCE * rule.patience - 1)

    def _frozen(self, newly_due: Bank) -> Bank:
        rule = self._rule
        builder = self._builder
        sides = self._sides
        ones = np.ones(self._count)
        overdue = np.tile(rule.overdue, 2)
        both = np.tile(self._scale, 2)
        last = self._state("last", self._outputs.scale, (1, self._outputs))
        last_direction = self._state("last_direction", np.ones(len(both)))
        liveliness = self._state("liveliness", 2 * ones / builder.most)
        was_noisy = self._state("was_noisy", ones)
        repeats = self._state("repeats", ones)
        due = self._state("motion_due", both)
        direction = self._test("direction", np.tile(last.scale, 2), (sides, self._outputs), (-sides, last), over=0.0)
        opposite = np.roll(np.eye(len(both)), self._count, axis=1)
        reversal = self._test("reversal", np.ones(len(both)), (1, direction), (opposite, last_direction), over=1)
        counted = NOISE_MEMORY * self._either_side
        evidence = [(counted, reversal), (counted, direction)]
        builder.linear(liveliness, (1 - NOISE_MEMORY, liveliness), *evidence, constant=-NOISE_MEMORY)
        is_noisy = self._test("is_noisy", liveliness.scale, (1, liveliness), over=NOISY)
        builder.linear(was_noisy, (1, was_noisy), (-self._either_side, direction), (2, is_noisy), within=(0.0, 1.0))
        self._count_up(repeats, (self._either_side, direction), rule.most_repeats)
        cleared = -16 * overdue[:, None] * np.tile(self._either_side, (2, 1))
        builder.linear(due, (1, due), (sides, newly_due), (cleared, direction), within=(0.0, 2 * overdue))
        builder.linear(last, (1, self._outputs))
        builder.linear(last_direction, (1, direction))
        should_have_moved = self._test("should_have_moved", both, (1, due), over=overdue)
        suspect = self._test("suspect", ones, (1, was_noisy), (self._either_side, should_have_moved), over=0)
        return self._test("frozen", ones, (1, repeats), (1, suspect), over=rule.most_repeats)

    def _of_regressor(self, matrix: np.ndarray) -> list[_Term]:
        ends = np.cumsum([len(bank.places) for bank in self._regressor])
        return list(zip(np.hsplit(matrix, ends[:-1]), self._regressor, strict=True))

    def _state(self, name: str, scale: np.ndarray, *first_value: _Term) -> Bank:
        """Return registers that last from tick to tick. They are set in the first tick."""
        return self._builder.state(name, scale, *first_value, at="start")

    def _set(self, bank: Bank, *terms: _Term) -> None:
        """A signal of the watchdog may be clamped, and that is no fault of the controller."""
        reach = bank.scale * (self._builder.most - 1)
        self._builder.linear(bank, *terms, within=(-reach, reach))

    def _signal(self, name: str, *terms: _Term) -> Bank:
        bank = self._builder.bank(name, self._scale)
        self._set(bank, *terms)
        return bank

    def _test(self, name: str, scale: np.ndarray, *terms: _Term, over: ArrayLike) -> Bank:
        """Return a bit that tells whether the sum is over that value, by at least `scale`."""
        bank = self._builder.bank(name, scale, 1)
        self._builder.linear(bank, *terms, constant=-np.asarray(over), within=(0.0, scale))
        return bank._replace(scale=np.ones(len(scale)))

    def _count_up(self, counter: Bank, clear: _Term, most: int, *more: _Term) -> None:
        matrix, bits = clear
        cleared = (-(most + LENIENCE) * np.asarray(matrix), bits)
        self._builder.linear(counter, (1, counter), cleared, *more, constant=1.0, within=(0.0, most))
