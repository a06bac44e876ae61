"""The guard as rows of an integer program: `spiking_controller.rules`, run on registers."""

from copy import copy

import numpy as np

from neuroctl.realizations.registers import Rows, Value
from spiking_controller.guard import FAULTS, OUTPUT_FAULTS, TRIPPED, GuardRule
from spiking_controller.law import ControlLaw
from spiking_controller.program import Bank, Counts, ProgramBuilder
from spiking_controller.rules import Screen, SensorLimits, Watch

# Its registers span so many times a sensor's range on each side of zero. Readings and limits stay within _FAR times.
_REACH = 16
_FAR = 4
# Its slow mean must resolve this share of the error that counts as on target.
_COARSEST = 0.5
# Limits that are levels of a signal, and not distances. Registers count from the low end of the sensor's range.
_LEVELS = ("lowest", "highest", "least_target", "most_target", "floor", "ceiling")


def holds_the_guard(word: int, rule: GuardRule, output_steps: np.ndarray, sensor_bits: int) -> bool:
    limits = rule.outputs
    finest = _REACH * 2**sensor_bits / 2 ** (word - 1)  # in counts
    counts = max(rule.window, *limits.patience, *limits.still_when_frozen) < 2 ** (word - 3)
    return bool(finest <= 1 and counts and (finest * output_steps / limits.slow <= _COARSEST * limits.near).all())


def trip_counts(levels: tuple[np.ndarray, np.ndarray], samples: Counts, sensor_bits: int) -> np.ndarray:
    """Return the least and the most count that do not trip. A level beyond a sensor's range trips at its end."""
    low, high = ((side - samples.low[: len(side)]) / samples.step[: len(side)] for side in levels)
    inside = np.clip(np.c_[np.ceil(low), np.floor(high)], [1, -1], [2**sensor_bits, 2**sensor_bits - 2])
    return np.where(np.isfinite(np.c_[low, high]), inside, [-np.inf, np.inf])


class GuardRows:
    """Call `screen`, `watch` and `advance`. Its registers may be wider than the law's, whose rows stay as they are.

    With no `word`, it holds the stated trip levels alone.
    """

    def __init__(
        self, builder: ProgramBuilder, rule: GuardRule, law: ControlLaw, samples: Counts, bits: int, word: int | None
    ) -> None:
        self._builder = builder = copy(builder)
        self._is_whole = word is not None
        builder.word = word or builder.word
        builder.most = 2 ** (builder.word - 1) - 1
        self._rows = Rows(builder)
        self._rule = rule
        self._law = law
        self._samples = (
            builder.banks["samples"].part(range(law.signals))._replace(most=np.full(law.signals, builder.most))
        )
        self._low = samples.low[: law.signals]
        self._span = self._samples.scale * 2**bits
        self._scale = self._span * _REACH / (builder.most + 1) if word else self._samples.scale
        sensors = rule.sensors
        levels = [trip_counts(pair, samples, bits).T * self._samples.scale for pair in (sensors[2:4], sensors[4:])]
        self._limits = SensorLimits(
            sensors.gate, np.minimum(sensors.widest_slack, _FAR * self._span), *np.vstack(levels)
        )

    def _value(self, bank: Bank, places: np.ndarray) -> Value:
        return self._rows.value(bank.part(places), self._scale[places])

    def screen(self) -> Bank:
        """Add the rows that start the guard and screen the samples. Return those, as the law is to read them."""
        builder = self._builder
        rows = self._rows
        places = self._law.places
        samples = rows.value(self._samples, self._scale)
        builder.routine = "sense"
        if not self._is_whole:
            tripped = (samples < self._limits.trip_low) | (samples > self._limits.trip_high)
            rows.write(rows.bank(np.ones(len(self._low)), name="tripped"), tripped)
            return self._samples
        far = _FAR * self._span[places]
        outputs = self._rule.outputs
        levels = {name: np.clip(getattr(outputs, name) - self._low[places], -far, far) for name in _LEVELS}
        rooms = {name: np.minimum(getattr(outputs, name), far) for name in ("reserve", "least_room")}
        outputs = outputs._replace(**rooms, **levels)

        builder.routine = "start"
        self._first = rows.bank(self._scale, name="first_signals")
        rows.write(self._first, samples)
        self._screen = Screen(self._limits, rows.value(self._first), rows.arithmetic)
        rows.keep(self._screen, len(self._low))
        self._watch = Watch(outputs, self._value(self._first, places), rows.arithmetic)
        rows.keep(self._watch, len(places))
        self._change = builder.state("expected_change", self._scale)
        self._shadow = builder.state("shadow", self._scale)

        builder.routine = "sense"
        failed = rows.value(self._samples._replace(scale=np.ones(len(self._low)))) < 1 - builder.most
        reading = rows.bank(self._scale, name="reading")
        rows.write(reading, samples, -_FAR * self._span, _FAR * self._span)
        with rows.updating(self._screen):
            self._screen.step(rows.value(reading), failed, rows.value(self._change))
        return builder.banks["screened"]

    def watch(self, error: Bank, final_error: Bank, side: Bank) -> Bank | None:
        """Add the rules for the outputs, and the verdict on all. Return what the law is to add to its outputs.

        `side` is one count for a target above its sensor's range, and minus one for a target below it.
        """
        builder = self._builder
        rows = self._rows
        builder.routine = "watch"
        if not self._is_whole:
            builder.linear(builder.bank("window_ends", [1.0]))
            for kind in [kind for kind in FAULTS if kind != "tripped"]:
                builder.state(kind, np.ones(self._law.outputs if kind in OUTPUT_FAULTS else len(self._low)))
            self._judge()
            return None
        places = self._law.places
        scale = self._scale[places]
        to_outputs = np.linalg.inv(self._law.S)
        off_path, off_aim = (rows.held(rows.sum(scale, (to_outputs, bank))) for bank in (error, final_error))
        screened = builder.banks["screened"]
        outputs = self._value(screened, places)
        aims = rows.held(outputs - off_aim + rows.value(side, scale) * (1.5 * _FAR * self._span[places] / side.scale))
        self._residuals = [rows.bank(self._scale, name=name) for name in ("for_states", "for_loads")]
        for bank in self._residuals:
            rows.write(bank, rows.value(screened) - rows.value(self._first) - rows.value(self._shadow))
        caps = rows.bank(scale, name="caps")
        with rows.updating(self._watch):
            cap, *taken = self._watch.step(outputs, off_path, aims, self._value(self._residuals[1], places))
            rows.write(caps, cap * float(self._rule.stops))
            for bank, part in zip(self._residuals, taken, strict=True):
                rows.write(bank.part(places), part)
        ticks = builder.state("window_ticks", [1.0])
        builder.linear(ticks, (1, ticks), constant=1.0)
        ends = builder.bank("window_ends", [1.0], 1)
        builder.linear(ends, (1, ticks), constant=1.0 - self._rule.window, within=(0.0, 1.0))

        builder.routine = "review"
        builder.linear(ticks)
        with rows.updating(self._watch):
            self._watch.review(rows.value(ends.part(np.zeros(len(places), int))))
        self._judge()
        return caps

    def _judge(self) -> None:
        """Add the bank "fault", with the number of a stop; and "no_answer", the flag for anything but a trip."""
        builder = self._builder
        builder.routine = "command"
        stopping = [kind for kind in FAULTS if self._rule.stops or kind not in OUTPUT_FAULTS]
        trips = [kind for kind in stopping if FAULTS[kind] == TRIPPED]

        def any_of(name: str, kinds: list[str], *more: tuple[float, Bank]) -> Bank:
            bank = builder.bank(name, [1.0], 1)
            flags = [(np.ones((1, len(builder.banks[kind].places))), builder.banks[kind]) for kind in kinds]
            builder.linear(bank, *flags, *more, within=(0.0, 1.0))
            return bank

        any_of("no_answer", [kind for kind in FAULTS if kind not in trips])
        tripped = any_of("any_trip", trips)
        others = any_of("any_other", [kind for kind in stopping if kind not in trips], (-1000.0, tripped))
        builder.linear(builder.bank("fault", [1.0], 2), (1, tripped), (2, others))

    def advance(self) -> None:
        """Add the shadow's step, once the level is known."""
        if not self._is_whole:
            return
        builder = self._builder
        rows = self._rows
        A, B, C, L, start = self._rule.shadow
        signals = len(C)
        scale = self._scale[np.abs(L).argmax(axis=1) % signals]
        states = rows.bank(scale, name="shadow_states")
        builder.routine = "start"
        firsts = (start[:, :signals], self._first), (start[:, signals:-1], builder.banks["first_level"])
        rows.write(states, rows.sum(scale, *firsts) + start[:, :signals] @ self._low + start[:, -1])
        builder.routine = "deliver"
        corrected = rows.bank(scale, name="corrected_states")
        rows.write(corrected, rows.sum(scale, (1.0, states), *zip(np.hsplit(L, 2), self._residuals, strict=True)))
        levels = (B, builder.banks["level"]), (-B, builder.banks["first_level"])
        rows.write(states, rows.sum(scale, (A, corrected), *levels))
        rows.write(self._shadow, rows.sum(self._scale, (C, states)))
        rows.write(self._change, rows.sum(self._scale, (1.0, self._shadow), (-C, corrected)))
