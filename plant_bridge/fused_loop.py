"""The fast path: linear plants, impulses and ideal channels. One product a step gives the next state and drive."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import numpy as np
from scipy import sparse

from plant_bridge.hearing import Hearing
from plant_bridge.linear import LinearPlant
from plant_bridge.stacked import stack
from spiking_controller.arrays import block_diagonal, bound_product, compact
from spiking_controller.feedback import Feedback
from spiking_controller.moves import Path


class FusedLoop:
    """It follows the order of `SteppedLoop`, and has no guard."""

    lost = 0
    controllers = ()
    faults = None

    def __init__(
        self,
        plants: Sequence[LinearPlant],
        feedback: Feedback,
        dt: float,
        encoder: Any,
        directions: Any,
        hearing: Hearing | None = None,
    ) -> None:
        laws = feedback.laws
        if hearing:
            feedback = feedback.having(R=block_diagonal([law.S for law in laws]))
        self._system = system = stack(plants, feedback, dt)
        size = len(system.initial)
        shift = system.shift[:, : system.shift.shape[1] if laws[0].move_time or feedback.changes or hearing else 0]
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
        self._product = bound_product(compact(sparse.vstack([drive @ step, step])), self._tail, self._head)
        self._output = compact(system.output)
        self._applied = compact(system.applied)
        self._dt = dt
        self._step = 0
        self._hearing = hearing
        self._from_moves = self._shifted.copy() if hearing else self._shifted
        self._from_links = np.zeros(len(feedback.offset))  # what had been heard when this step began
        if hearing:
            hearing.announce(self.y)
            in_copies = sparse.diags_array(hearing.thresholds).tocsr()[np.concatenate(hearing.places)]
            self._coupling = compact(block_diagonal([law.R for law in laws]) @ in_copies)
            self._from_links = self._coupling @ hearing.counts
            self._tell = bound_product(compact(system.output[hearing.sent]), self._state, hearing.senders_outputs)
        self._first_offset = feedback.offset
        self._path = Path(laws, system.ticks, feedback.changes)
        self._path.begin(system.first_error + self._from_links)
        self._next_change = self._path.next_change / dt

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
        if self._step >= self._next_change:
            path = self._path
            path.follow_schedule(self._step * self._dt)
            self._from_moves[:] = path.offset - self._first_offset + path.shift(self._step * self._dt)
            self._next_change = path.next_change / self._dt
        self._step += 1
        if self._hearing:
            np.add(self._from_moves, self._from_links, self._shifted)
        if spikes is None:
            self._product()
        else:
            self._fired.put(spikes, 1.0)
            self._product()
            self._fired.fill(0.0)
        self._state[:] = self._next
        if self._hearing:
            self._from_links = self._coupling @ self._hearing.counts
            self._tell()

    def snapshot(self) -> Any:
        return deepcopy((self._head, self._from_moves, self._step, self._from_links, self._path, self._next_change))

    def restore(self, snapshot: Any) -> None:
        self._head[:], self._from_moves[:], self._step, self._from_links, self._path, self._next_change = deepcopy(
            snapshot
        )
        self._state[:] = self._next
