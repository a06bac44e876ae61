"""The integer controllers of the agents that share a tick, inside a network."""

from collections.abc import Sequence

import numpy as np

from spiking_controller.arrays import block_diagonal, compact, consecutive_indices
from spiking_controller.feedback import Feedback
from spiking_controller.interpreter import IntegerInterpreter


class IntegerAgents:
    """Runs the programs of `members` on the network's readings. The units are the caller's.

    The readings are every agent's measured signals, followed by every agent's outputs. If `linked`, every
    agent's copies of its neighbours' outputs come last.
    """

    def __init__(self, members: Sequence[int], feedback: Feedback, stride: int, dt: float, linked: bool) -> None:
        programs = feedback.programs
        units = consecutive_indices([len(program.thresholds) for program in programs])
        self.units = np.concatenate([units[member] for member in members])
        self.interpreter = IntegerInterpreter([programs[member] for member in members])
        self._samples = _sample_places(members, feedback, linked)
        self._resets = compact(block_diagonal([programs[member].resets for member in members]))
        self._potentials = np.zeros(len(self.units))  # z, as the units have it
        self._waiting_targets = _scheduled_targets(members, feedback, stride, dt)

    def drive(self, readings: np.ndarray, step: int) -> np.ndarray:
        """Return the whole number that each unit is to add to its state in this tick."""
        while self._waiting_targets and self._waiting_targets[0][0] <= step:
            _, member, target = self._waiting_targets.pop(0)
            self.interpreter.retarget(member, target)
        potentials = self.interpreter.command(readings[self._samples])
        change = potentials - self._potentials
        self._potentials = potentials.astype(float)
        return change

    def deliver(self, spikes: np.ndarray) -> np.ndarray:
        """Take each unit's spikes in this tick, and return the levels."""
        self._potentials -= self._resets @ spikes
        return self.interpreter.deliver(spikes)


def _sample_places(members: Sequence[int], feedback: Feedback, linked: bool) -> np.ndarray:
    """Return where the members' samples lie among the readings."""
    laws = feedback.laws
    programs = feedback.programs
    measured = consecutive_indices([law.measured for law in laws])
    outputs = consecutive_indices([law.outputs for law in laws], first=sum(law.measured for law in laws))
    signals = [np.r_[first, second] for first, second in zip(measured, outputs, strict=True)]
    heard = [sum(laws[neighbor].outputs for neighbor in program.neighbors) for program in programs]
    copies = consecutive_indices(heard, first=outputs[-1][-1] + 1)
    places = []
    for member in members:
        program = programs[member]
        count = max(laws[member].measured, program.output_places.max() + 1)
        places.append(signals[member][:count])
        if linked:
            places.append(copies[member])
        else:
            places += [signals[neighbor][programs[neighbor].output_places] for neighbor in program.neighbors]
    return np.concatenate(places)


def _scheduled_targets(
    members: Sequence[int], feedback: Feedback, stride: int, dt: float
) -> list[tuple[float, int, np.ndarray]]:
    """Return (step, place among the members, target) for each new target, oldest first."""
    rows = consecutive_indices([law.outputs for law in feedback.laws])
    member_by_first_row = {int(rows[member][0]): place for place, member in enumerate(members)}
    targets = []
    for change in sorted(feedback.moves.changes, key=lambda change: change.time):
        if change.rows.start in member_by_first_row:
            step = np.ceil(change.time / (stride * dt) - 1e-6) * stride
            targets.append((step, member_by_first_row[change.rows.start], change.target))
    return targets
