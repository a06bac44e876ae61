"""Integer programs, run in NumPy. The units are the caller's: they take `z`, and give back their spikes."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from spiking_controller.arrays import compact
from spiking_controller.program import FLAG_HIGH, FLAG_LOW, ROUTINES, Counts, IntegerProgram, Row


class _Stage:
    """Rows that can all be worked out at once."""

    def __init__(self, rows: Sequence[tuple[int, Row]], size: int) -> None:
        """Each row comes with the first register of its program."""
        self.target = np.array([first + row.target for first, row in rows])
        self.start, self.shift, self.low, self.high, flags = np.array([row[2:] for _, row in rows], np.int64).T.copy()
        self.low_fault = (flags & FLAG_LOW) > 0
        self.high_fault = (flags & FLAG_HIGH) > 0
        terms = [(k, first, term) for k, (first, row) in enumerate(rows) for term in row.terms]
        at, sources, factors = (
            np.array([(k, first + term.source, term.factor) for k, first, term in terms], np.int64).reshape(-1, 3).T
        )
        self.pairs = (
            (sources, factors + np.array([first for _, first, _ in terms], np.int64))
            if terms and terms[0][2].indirect
            else None
        )
        self.matrix = compact(sparse.csr_array((factors, (at, sources)), shape=(len(rows), size)))

    def run(self, registers: np.ndarray) -> bool:
        """Return whether anything saturated."""
        total = self.matrix @ registers if self.pairs is None else registers[self.pairs[0]] * registers[self.pairs[1]]
        total = (total + self.start) >> self.shift
        registers[self.target] = kept = np.minimum(np.maximum(total, self.low), self.high)
        if kept.tobytes() == total.tobytes():
            return False
        return bool(((total < kept) & self.low_fault).any() or ((total > kept) & self.high_fault).any())


class IntegerInterpreter:
    """The running state of programs that share a tick. In each tick, call `command` and then `deliver`."""

    def __init__(self, programs: Sequence[IntegerProgram]) -> None:
        ends = np.cumsum([program.registers for program in programs]).tolist()
        placed = [(end - program.registers, program) for end, program in zip(ends, programs, strict=True)]
        self._programs = programs
        self._registers = np.zeros(ends[-1], np.int64)
        self._at = {
            name: np.concatenate([first + program.banks[name].places for first, program in placed])
            for name in programs[0].banks
        }
        self._scale = {name: np.concatenate([program.banks[name].scale for program in programs]) for name in self._at}
        self._samples = Counts.joined([program.samples for program in programs])

        def stages(name: str, members: Sequence[tuple[int, IntegerProgram]]) -> list[_Stage]:
            together = zip(
                *([[(first, row) for row in rows] for rows in program.routines[name]] for first, program in members),
                strict=True,
            )
            return [_Stage(rows, ends[-1]) for parts in together if (rows := [row for part in parts for row in part])]

        self._routines = {name: stages(name, placed) for name in ROUTINES if name not in ("retarget", "fire")}
        self._retargets = [
            (first + program.banks["target"].places, stages("retarget", [(first, program)]))
            for first, program in placed
        ]
        self.reset(np.zeros(len(self._at["level"])))

    def _run(self, stages: Sequence[_Stage]) -> None:
        for stage in stages:
            self.saturated |= stage.run(self._registers)

    def integers(self, bank: str) -> np.ndarray:
        return self._registers[self._at[bank]]

    def values(self, bank: str) -> np.ndarray:
        return self.integers(bank) * self._scale[bank]

    def write(self, bank: str, values: np.ndarray) -> None:
        self._registers[self._at[bank]] = Counts(np.zeros(1), self._scale[bank]).of(values, self._programs[0].word)

    @property
    def level(self) -> np.ndarray:
        return self.values("level")

    @property
    def wanted(self) -> np.ndarray:
        return self.values("allowed")

    def reset(self, inputs: np.ndarray) -> None:
        """Return to the state before the first tick, with these inputs applied."""
        self.saturated = False
        self._started = False
        self._run(self._routines["reset"])
        self.write("applied", inputs)

    def retarget(self, member: int, target: np.ndarray) -> None:
        places, stages = self._retargets[member]
        program = self._programs[member]
        self._registers[places] = program.outputs.of(target, program.word)
        self._run(stages)

    def command(self, samples: np.ndarray) -> np.ndarray:
        """Take the samples in the log's units, as the sensors count them. Return z before any unit fires."""
        self._registers[self._at["samples"]] = self._samples.of(samples, self._programs[0].word)
        self._run(self._routines["sense"])
        if not self._started:
            self._run(self._routines["start"])
            self._started = True
        self._run(self._routines["command"])
        return self.integers("z")

    def deliver(self, spikes: np.ndarray) -> np.ndarray:
        """Take each unit's spikes in this tick, and return the level."""
        self._registers[self._at["spikes"]] = spikes
        self._run(self._routines["deliver"])
        return self.level
