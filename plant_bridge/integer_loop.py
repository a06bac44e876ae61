"""The stepped loop, with each controller in integers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from plant_bridge.arrays import block_diagonal, compact
from plant_bridge.channels import Imperfections
from plant_bridge.feedback import Feedback
from plant_bridge.loops import SteppedLoop, Team
from plant_bridge.machine import Machine
from plant_bridge.protocol import Plant, initial_inputs


class IntegerLoop(SteppedLoop):
    """`drive` is the whole number that each unit is to add to its state, once a tick."""

    _STATE = (*SteppedLoop._STATE, "_spikes", "_z", "_chips")

    def __init__(
        self, plants: Sequence[Plant], feedback: Feedback, dt: float, directions: Any, faults: Imperfections
    ) -> None:
        self._feedback, self._dt, self._plants = feedback, dt, plants
        self._spikes = np.zeros(directions.shape[1], np.int64)
        self._z = np.zeros(len(self._spikes))  # as the units have it
        self._chips: dict[int, _Chip] = {}
        super().__init__(plants, feedback, dt, directions.T, directions, faults)

    @property
    def saturated(self) -> bool:
        return any(chip.machine.saturated for chip in self._chips.values())

    def _commands(self, due: list[Team], seen: np.ndarray, heard: np.ndarray) -> None:
        readings = np.concatenate([seen, heard])
        for team in due:
            if (chip := self._chips.get(team.members[0])) is None:
                chip = self._chips[team.members[0]] = _Chip(team, self._feedback, self._dt)
                chip.machine.reset(np.concatenate([initial_inputs(self._plants[k]) for k in team.members]))
                team.regulator = chip.machine  # type: ignore[assignment]
            elif not team.holds:
                self._level(team)
            while chip.targets and chip.targets[0][0] <= self._step:
                chip.machine.retarget(*chip.targets.pop(0)[1:])
            z = chip.machine.command(readings[chip.samples])
            self.drive[chip.units], self._z[chip.units] = z - self._z[chip.units], z

    def _level(self, team: Team) -> np.ndarray:
        chip = self._chips[team.members[0]]
        spikes, self._spikes[chip.units] = self._spikes[chip.units], 0
        self._z[chip.units] -= chip.resets @ spikes
        return chip.machine.deliver(spikes)

    def advance(self, spikes: np.ndarray | None) -> None:
        if spikes is not None:
            self._spikes += np.bincount(spikes, minlength=len(self._spikes))
        super().advance(spikes)


class _Chip:
    """A team's machine, and its places among the network's readings and units."""

    def __init__(self, team: Team, feedback: Feedback, dt: float) -> None:
        laws, programs = feedback.laws, feedback.programs

        def places(sizes: list[int], first: int = 0) -> list[np.ndarray]:
            return np.split(first + np.arange(sum(sizes)), np.cumsum(sizes)[:-1])

        measured = places([law.measured for law in laws])
        apart = places([law.outputs for law in laws], sum(law.measured for law in laws))
        own = [np.r_[first, second] for first, second in zip(measured, apart, strict=True)]
        outputs = [where[program.output_places] for where, program in zip(own, programs, strict=True)]
        self.samples = np.concatenate(
            [
                part
                for k in team.members
                for part in (
                    own[k][: max(laws[k].measured, programs[k].output_places.max() + 1)],
                    *(outputs[j] for j in programs[k].neighbors),
                )
            ]
        )
        units = places([len(program.thresholds) for program in programs])
        self.units = np.concatenate([units[k] for k in team.members])
        self.resets = compact(block_diagonal([programs[k].resets for k in team.members]))
        self.machine = Machine([programs[k] for k in team.members])
        first_rows = {int(rows[0]): k for k, rows in enumerate(places([law.outputs for law in laws]))}
        self.targets = [
            (np.ceil(change.time / (team.stride * dt) - 1e-6) * team.stride, team.members.index(k), change.target)
            for change in sorted(feedback.moves.changes, key=lambda change: change.time)
            if (k := first_rows[change.rows.start]) in team.members
        ]
