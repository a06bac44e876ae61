"""One agent's integer form with its units and its guard, as a chip runs it."""

import numpy as np

from neuroctl.checking.guard import guard_of
from neuroctl.designs.design import Design
from neuroctl.integers.compiler import integer_forms
from spiking_controller.interpreter import IntegerInterpreter
from spiking_controller.program import WordTooShortError

# Why a controller holds its safe inputs. The exports use the same numbers.
RUNNING = 0
TRIPPED = 1
UNANSWERED = 2
NO_WATCHDOG = (
    "its words are too short for the watchdog, which is left out; raise hardware.word_bits, or lengthen the tick"
)


class IntegerController(IntegerInterpreter):
    """`program`, `safe_levels`, `trip_counts` and `stops` are all that an export needs."""

    def __init__(self, design: Design, name: str, realization: str) -> None:
        assert design.formats is not None
        agent = design.agent(name)
        tick = design.conditions.tick
        guard = guard_of(agent, design.certificate[realization], tick)
        self.watches = True
        try:
            ((program, _),) = integer_forms(design.agents, realization, tick, design.formats, name, guard.rule)
        except WordTooShortError:
            self.watches = False
            ((program, _),) = integer_forms(design.agents, realization, tick, design.formats, name)
        self.program = program
        self.stops = guard.stops and self.watches
        most = 2 ** (program.word - 1) - 1
        scale = program.banks["level"].scale
        low, high = agent.law().bounds.T / scale
        self.safe_levels = np.clip(np.round(guard.safe_inputs / scale), np.ceil(low), np.floor(high))
        self.safe_levels = np.clip(self.safe_levels, -most, most).astype(np.int64)
        self.trip_counts = self._counts_of(guard.trip_levels, design.formats.sensor_bits, most)
        units = agent.units(realization)
        self._units = units.in_integers(program.thresholds, program.resets)
        self._thresholds = units.thresholds
        super().__init__([program])

    def _counts_of(self, levels: np.ndarray, bits: int, most: int) -> np.ndarray:
        """Return the least and the most count that do not trip. A level beyond a sensor's range trips at its end."""
        samples = self.program.samples
        counts = (levels - samples.low[: len(levels), None]) / samples.step[: len(levels), None]
        inside = np.clip(np.c_[np.ceil(counts[:, 0]), np.floor(counts[:, 1])], [1, -1], [2**bits, 2**bits - 2])
        return np.where(np.isfinite(levels), inside, [-most, most]).astype(np.int64)

    def reset(self, inputs: np.ndarray) -> None:
        super().reset(inputs)
        self.stopped = RUNNING

    @property
    def alarm(self) -> bool:
        """Whether the rig has stopped answering."""
        return bool(self.integers("alarm")[0])

    def fire(self, measured: np.ndarray, outputs: np.ndarray, heard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the units that fire, and what is left of z, in the design's own units."""
        apart = outputs if self.program.output_places.max() >= len(measured) else outputs[:0]
        z = self.command(np.concatenate([measured, apart, heard])).astype(float)
        counts = self.integers("samples")[: len(measured)]
        if ((counts < self.trip_counts[:, 0]) | (counts > self.trip_counts[:, 1])).any():
            self.stopped = self.stopped or TRIPPED
        return self._units.fire(z), z / self._units.thresholds * self._thresholds

    def deliver(self, spikes: np.ndarray) -> np.ndarray:
        super().deliver(spikes)
        if self.stops and self.alarm:
            self.stopped = self.stopped or UNANSWERED
        return self.level_counts * self.program.banks["level"].scale

    @property
    def safe_inputs(self) -> np.ndarray:
        """The safe levels, in the inputs' own units."""
        return self.safe_levels * self.program.banks["level"].scale

    @property
    def level_counts(self) -> np.ndarray:
        return self.safe_levels if self.stopped else self.integers("level")
