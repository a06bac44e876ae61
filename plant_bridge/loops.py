"""One time step of plants and controllers. Both loops follow the same order:

1. x and y are sampled. The drive (or the analogue input) and the pseudo-gradient are held over the step.
2. The plants and the internal models advance.
3. The step's spikes land at its end.

A law with a period samples once in it. Its plant advances over the whole period once that period's spikes are
known, as it does beside a processor that is quick.
"""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import numpy as np
from scipy import sparse

from plant_bridge.channels import Channel, Imperfections
from plant_bridge.hearing import Hearing
from plant_bridge.linear import LinearPlant
from plant_bridge.protocol import Plant, initial_inputs
from plant_bridge.stacked import stack
from spiking_controller.arrays import bound_product, compact
from spiking_controller.feedback import Feedback
from spiking_controller.law import ControlLaw, Delivery, LinearController
from spiking_controller.moves import Shift

_NO_SPIKES = np.empty(0, int)


class FusedLoop:
    """Linear plants, impulses and ideal channels: one product a step gives the next state and the next drive."""

    lost = 0

    def __init__(
        self,
        plants: Sequence[LinearPlant],
        feedback: Feedback,
        dt: float,
        encoder: Any,
        directions: Any,
        hearing: Hearing | None = None,
    ) -> None:
        self._system = system = stack(plants, feedback, dt)
        size = len(system.initial)
        shift = system.shift[:, : system.shift.shape[1] if system.terms or hearing else 0]
        if encoder is None:
            step = sparse.hstack([system.analogue, shift])
            drive = sparse.csr_array((0, size))
        else:
            step = sparse.hstack([system.flow, shift, system.jump @ directions])
            drive = encoder @ system.command
        # The product reads the tail, [state; shift; spikes], and writes the head, [drive; state].
        rows = drive.shape[0]
        self._head = np.concatenate([drive @ system.initial, system.initial])
        self._tail = np.zeros(step.shape[1])
        self._tail[:size] = system.initial
        self.drive = self._head[:rows]
        self._next = self._head[rows:]
        self._state, self._shifted, self._fired = np.split(self._tail, [size, size + shift.shape[1]])
        self._shift = Shift(system.moves, system.terms, dt, self._shifted.copy() if hearing else self._shifted)
        self._hearing = hearing
        self._from_links = self._shifted.copy()  # what had been heard when this step began
        self._step = 0
        self._product = bound_product(compact(sparse.vstack([drive @ step, step])), self._tail, self._head)
        self._output = compact(system.output)
        self._applied = compact(system.applied)
        if hearing:
            self._tell = bound_product(compact(system.output[hearing.sent]), self._state, hearing.senders_outputs)

    @property
    def x(self) -> np.ndarray:
        return self._state[self._system.x_index]

    @property
    def y(self) -> np.ndarray:
        return self._output @ self._state

    @property
    def u(self) -> np.ndarray:
        return self._applied @ self._state

    def advance(self, spikes: np.ndarray | None) -> None:
        if self._step >= self._shift.next_change:
            self._shift.update(self._step)
        self._step += 1
        if self._hearing:
            np.add(self._shift.value, self._from_links, self._shifted)
        if spikes is None:
            self._product()
        else:
            self._fired.put(spikes, 1.0)
            self._product()
            self._fired.fill(0.0)
        self._state[:] = self._next
        if self._hearing:
            self._from_links[:] = self._hearing.change()
            self._tell()

    def snapshot(self) -> Any:
        return self._head.copy(), self._step, self._from_links.copy()

    def restore(self, snapshot: Any) -> None:
        self._head[:], self._step, self._from_links[:] = snapshot
        self._state[:] = self._next
        self._shift.rewind()


class ClockGroup:
    """The agents that share a tick and a way of delivering, with their places in the network's arrays."""

    def __init__(
        self, members: list[int], plants: Sequence[Plant], feedback: Feedback, dt: float, delay: float, controller: Any
    ) -> None:
        def places(sizes: list[int]) -> np.ndarray:
            return np.flatnonzero(np.isin(np.repeat(np.arange(len(sizes)), sizes), members))

        laws = feedback.laws
        self.members = members
        self.stride = feedback.strides(dt)[members[0]]
        self.holds = laws[members[0]].holds
        self.sampled = bool(laws[members[0]].period)
        self.tick = laws[members[0]].period or dt
        self.inputs = places([len(law.K) for law in laws])
        self.outputs = places([law.outputs for law in laws])
        self.measured = places([law.measured for law in laws])
        self.read = self.measured[np.concatenate([np.arange(laws[k].measured) < laws[k].outputs for k in members])]
        self.controller = controller
        # A level that comes a part of a period late changes between two samples, so the plant needs the finer step.
        whole_periods = round(delay / dt) % self.stride == 0
        self.steppers = [plants[k].start(self.stride * dt if whole_periods else dt) for k in members]
        ends = np.cumsum([plants[k].inputs for k in members])
        self.parts = [slice(end - plants[k].inputs, end) for k, end in zip(members, ends, strict=True)]


class SteppedLoop:
    """Any plants, any laws and any channel, one stage after another."""

    # What changes as it runs, beside `drive`. These are copied together, since they refer to each other.
    _STATE: tuple[str, ...] = ("_groups", "_steppers", "_channel", "_seen", "_command", "_step")

    def __init__(
        self,
        plants: Sequence[Plant],
        feedback: Feedback,
        dt: float,
        encoder: Any,
        directions: Any,
        faults: Imperfections,
        hearing: Hearing | None = None,
    ) -> None:
        self._hearing = hearing
        laws = feedback.laws
        kinds = dict[tuple[float, bool], list[int]]()
        for number, law in enumerate(laws):
            kinds.setdefault((law.period, law.holds), []).append(number)
        if len(plants) != len(laws):
            feedback.check_fits([(0, 0, 0)] * len(plants))
        self._groups = [
            ClockGroup(
                members, plants, feedback, dt, float(faults.delay), self._new_controller([laws[k] for k in members], dt)
            )
            for members in kinds.values()
        ]
        placed = {
            k: stepper for group in self._groups for k, stepper in zip(group.members, group.steppers, strict=True)
        }
        self._steppers = [placed[k] for k in range(len(plants))]
        feedback.check_fits([(len(s.x), p.inputs, len(s.y)) for p, s in zip(plants, self._steppers, strict=True)])
        self._laws = laws
        inputs = np.concatenate([initial_inputs(plant) for plant in plants])
        holding = np.repeat([law.holds for law in laws], [len(law.K) for law in laws])
        self._channel = Channel(faults, None if directions is None else compact(directions), holding, dt)
        self._encoder = None if encoder is None else compact(encoder)
        self._R = compact(feedback.R)
        self._offset = feedback.offset
        self._command = np.zeros(len(inputs))
        self._step = 0
        self.drive = np.zeros(0 if encoder is None else encoder.shape[0])
        self._seen = measured, y = self._measure()
        self._shift = Shift(feedback.moves, feedback.terms(y, dt), dt, np.zeros(len(y)))
        for group in self._groups:
            group.controller.reset(inputs[group.inputs])
        self._sample(self._groups, measured, y)

    @property
    def x(self) -> np.ndarray:
        return np.concatenate([stepper.x for stepper in self._steppers])

    @property
    def y(self) -> np.ndarray:
        return np.concatenate([s.y[: law.outputs] for s, law in zip(self._steppers, self._laws, strict=True)])

    @property
    def u(self) -> np.ndarray:
        applied = np.empty(len(self._command))
        for group in self._groups:
            applied[group.inputs] = group.controller.level if group.sampled else group.controller.wanted
        return applied

    @property
    def lost(self) -> int:
        return self._channel.lost

    def _measure(self) -> tuple[np.ndarray, np.ndarray]:
        """Return what the laws measure, and the outputs."""
        pairs = zip(self._steppers, self._laws, strict=True)
        return self._channel.measure(np.concatenate([s.y if law.period else s.x for s, law in pairs]), self.y)

    def _sample(self, due: list[ClockGroup], measured: np.ndarray, y: np.ndarray) -> None:
        seen, heard = self._seen
        for group in due:
            seen[group.measured] = measured[group.measured]
            # A sampled law reads each output once, among its measurements.
            heard[group.outputs] = measured[group.read] if group.sampled else y[group.outputs]
        self._commands(due, seen, heard)
        if self._hearing:
            self._hearing.tell(self._as_sent(heard))

    def _as_sent(self, heard: np.ndarray) -> np.ndarray:
        """Return the outputs as the agents' controllers know them."""
        return heard

    def _new_controller(self, laws: Sequence[ControlLaw], dt: float) -> Delivery:
        return LinearController(laws, dt)

    def _commands(self, due: list[ClockGroup], seen: np.ndarray, heard: np.ndarray) -> None:
        if self._step >= self._shift.next_change:
            self._shift.update(self._step)
        error = self._R @ heard + self._offset + self._shift.value
        if self._hearing:
            error += self._hearing.change()
        for group in due:
            self._command[group.inputs] = group.controller.command(seen[group.measured], error[group.outputs])
        if self._encoder is not None:
            self.drive[:] = self._encoder @ self._command

    def _level(self, group: ClockGroup) -> np.ndarray:
        if self._encoder is None:
            return group.controller.deliver(self._command[group.inputs] * group.tick)
        return group.controller.deliver(self._channel.gathered(group.inputs))

    def advance(self, spikes: np.ndarray | None) -> None:
        self._step += 1
        if self._encoder is None:
            held = self._channel.limit(self._command)
            impulse = None
        else:
            held = self._channel.pulse()
            impulse = self._channel.transmit(_NO_SPIKES if spikes is None else spikes)
        due = [group for group in self._groups if not self._step % group.stride]
        for group in due:
            pieces = [held[group.inputs]]
            if group.holds:
                pieces = self._channel.actuate(group.inputs, self._level(group), group.tick)
            for stepper, part in zip(group.steppers, group.parts, strict=True):
                for applied in pieces:
                    stepper.step(applied[part])
                if impulse is not None and not group.holds and (kick := impulse[group.inputs[part]]).any():
                    stepper.kick(kick)
        if due:
            self._sample(due, *self._measure())

    def snapshot(self) -> Any:
        return deepcopy(({name: getattr(self, name) for name in self._STATE}, self.drive))

    def restore(self, snapshot: Any) -> None:
        state, self.drive[:] = deepcopy(snapshot)
        vars(self).update(state)
        self._shift.rewind()
