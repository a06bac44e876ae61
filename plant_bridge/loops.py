"""One time step of plants and controllers. Both loops follow the same order:

1. x and y are sampled. The drive (or the analogue input) and the pseudo-gradient are held over the step.
2. The plants and the internal models advance.
3. The step's spikes land at its end.
"""

from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse._sparsetools import csr_matvec

from plant_bridge.channels import Channel, Imperfections
from plant_bridge.feedback import Feedback
from plant_bridge.linear import LinearPlant
from plant_bridge.protocol import Plant
from plant_bridge.stacked import stack

# Up to about this many entries, a dense product beats a sparse one.
_DENSE_ENTRIES = 4_000


def _compact(matrix: Any) -> Any:
    return matrix.toarray() if np.prod(matrix.shape) <= _DENSE_ENTRIES else sparse.csr_array(matrix)


def _bound_product(matrix: Any, source: np.ndarray, target: np.ndarray) -> Callable[[], Any]:
    """Return a function that writes matrix · source to target, and allocates nothing."""
    if not sparse.issparse(matrix):
        return partial(np.dot, matrix, source, target)
    # SciPy's public product has no `out`; this is the kernel behind it, which adds to its target.
    add = partial(csr_matvec, *matrix.shape, matrix.indptr, matrix.indices, matrix.data, source, target)
    clear = target.fill

    def product() -> None:
        clear(0.0)
        add()

    return product


class FusedLoop:
    """Linear plants and ideal channels: one product a step gives the next state and the next drive."""

    lost = 0

    def __init__(
        self, plants: Sequence[LinearPlant], feedback: Feedback, dt: float, encoder: Any, directions: Any
    ) -> None:
        self._system = system = stack(plants, feedback, dt)
        size = len(system.initial)
        if encoder is None:
            step, drive = system.analogue, sparse.csr_array((0, size))
        else:
            step = sparse.hstack([system.flow, system.jump @ directions])
            drive = encoder @ system.command
        # The product reads the tail, [state; spikes], and writes the head, [drive; state].
        rows = drive.shape[0]
        self._head = np.concatenate([drive @ system.initial, system.initial])
        self._tail = np.zeros(step.shape[1])
        self._tail[:size] = system.initial
        self.drive, self._next = self._head[:rows], self._head[rows:]
        self._state, self._fired = self._tail[:size], self._tail[size:]
        self._product = _bound_product(_compact(sparse.vstack([drive @ step, step])), self._tail, self._head)
        self._output = _compact(system.output)

    @property
    def x(self) -> np.ndarray:
        return self._state[self._system.x_index]

    @property
    def y(self) -> np.ndarray:
        return self._output @ self._state

    def advance(self, spikes: np.ndarray | None) -> None:
        if spikes is None:
            self._product()
        else:
            self._fired.put(spikes, 1.0)
            self._product()
            self._fired.fill(0.0)
        self._state[:] = self._next

    def snapshot(self) -> Any:
        return self._head.copy()

    def restore(self, snapshot: Any) -> None:
        self._head[:] = snapshot
        self._state[:] = self._next


class SteppedLoop:
    """Any plants and any channel, one stage after another."""

    def __init__(
        self,
        plants: Sequence[Plant],
        feedback: Feedback,
        dt: float,
        encoder: Any,
        directions: Any,
        faults: Imperfections,
    ) -> None:
        self._steppers = [plant.start(dt) for plant in plants]
        feedback.check_fits([(len(s.x), p.inputs, len(s.y)) for p, s in zip(plants, self._steppers, strict=True)])
        ends = np.cumsum([plant.inputs for plant in plants])
        self._inputs = [slice(end - plant.inputs, end) for plant, end in zip(plants, ends, strict=True)]
        self._channel = Channel(faults, None if directions is None else _compact(directions), ends[-1], dt)
        self._encoder = None if encoder is None else _compact(encoder)
        self._K_x, self._K_zeta = map(_compact, feedback.gains())
        self._Pi, self._Pi_hat = map(_compact, feedback.internal_models(dt))
        self._R, self._offset = _compact(feedback.R), feedback.offset
        self._zeta = feedback.zeta0
        self.drive = np.zeros(0 if encoder is None else encoder.shape[0])
        self._sample()

    @property
    def x(self) -> np.ndarray:
        return np.concatenate([stepper.x for stepper in self._steppers])

    @property
    def y(self) -> np.ndarray:
        return np.concatenate([stepper.y for stepper in self._steppers])

    @property
    def lost(self) -> int:
        return self._channel.lost

    def _sample(self) -> None:
        x, y = self._channel.measure(self.x, self.y)
        self._error = self._R @ y + self._offset
        self._command = self._K_x @ x + self._K_zeta @ self._zeta
        if self._encoder is not None:
            self.drive[:] = self._encoder @ self._command

    def advance(self, spikes: np.ndarray | None) -> None:
        if self._encoder is None:
            held, impulse = self._channel.limit(self._command), None
        else:
            held = self._channel.pulse()
            impulse = self._channel.transmit(np.empty(0, int) if spikes is None else spikes)
        for stepper, inputs in zip(self._steppers, self._inputs, strict=True):
            stepper.step(held[inputs])
            if impulse is not None and impulse[inputs].any():
                stepper.kick(impulse[inputs])
        self._zeta = self._Pi @ self._zeta + self._Pi_hat @ self._error
        self._sample()

    def snapshot(self) -> Any:
        return deepcopy((self._steppers, self._channel, self._zeta, self._error, self._command, self.drive))

    def restore(self, snapshot: Any) -> None:
        self._steppers, self._channel, self._zeta, self._error, self._command, self.drive[:] = deepcopy(snapshot)
