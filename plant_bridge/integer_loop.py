"""The stepped loop, coupled to controllers that work in integers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from plant_bridge.channels import Imperfections
from plant_bridge.hearing import Hearing
from plant_bridge.loops import ClockGroup, SteppedLoop
from plant_bridge.protocol import Plant, initial_inputs
from spiking_controller.feedback import Feedback
from spiking_controller.integer_agents import IntegerAgents


class IntegerLoop(SteppedLoop):
    """`drive` is the whole number that each unit is to add to its state, once a tick."""

    _STATE = (*SteppedLoop._STATE, "_spikes", "_integer_agents")

    def __init__(
        self,
        plants: Sequence[Plant],
        feedback: Feedback,
        dt: float,
        directions: Any,
        faults: Imperfections,
        hearing: Hearing | None = None,
    ) -> None:
        self._feedback = feedback
        self._dt = dt
        self._plants = plants
        self._spikes = np.zeros(directions.shape[1], np.int64)
        self._integer_agents: dict[int, IntegerAgents] = {}  # by the first member of their group
        super().__init__(plants, feedback, dt, directions.T, directions, faults, hearing)

    @property
    def saturated(self) -> bool:
        return any(agents.interpreter.saturated for agents in self._integer_agents.values())

    def _commands(self, due: list[ClockGroup], seen: np.ndarray, heard: np.ndarray) -> None:
        readings = np.concatenate([seen, heard, self._hearing.copies if self._hearing else ()])
        for group in due:
            if group.members[0] not in self._integer_agents:
                self._start(group)
            elif not group.holds:
                self._level(group)
            agents = self._integer_agents[group.members[0]]
            self.drive[agents.units] = agents.drive(readings, self._step)

    def _start(self, group: ClockGroup) -> None:
        agents = IntegerAgents(group.members, self._feedback, group.stride, self._dt, linked=bool(self._hearing))
        agents.interpreter.reset(np.concatenate([initial_inputs(self._plants[k]) for k in group.members]))
        group.controller = agents.interpreter  # type: ignore[assignment]
        self._integer_agents[group.members[0]] = agents

    def _level(self, group: ClockGroup) -> np.ndarray:
        agents = self._integer_agents[group.members[0]]
        spikes = self._spikes[agents.units]
        self._spikes[agents.units] = 0
        return agents.deliver(spikes)

    def advance(self, spikes: np.ndarray | None) -> None:
        if spikes is not None:
            self._spikes += np.bincount(spikes, minlength=len(self._spikes))
        super().advance(spikes)
