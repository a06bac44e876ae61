"""The fast path: linear plants and their controllers as one sparse system, with one product a step."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from plant_bridge.channels import Hearing
from plant_bridge.linear import LinearPlant, SampledPlant, Stepped
from spiking_controller.arrays import block_diagonal, bound_product, compact
from spiking_controller.feedback import Feedback
from spiking_controller.law import ControlLaw
from spiking_controller.moves import MoveTerm, Path, polynomial, terms_of


@dataclass(frozen=True, eq=False)
class Stacked:
    """ds/dt = flow · s + held · u + shift · r, or the same for s⁺ with a time step. An impulse adds jump · u.

    The state s holds each agent's plant and controller, and then a constant one. r is the sum of the moves' `terms`.
    All matrices are sparse.

    Where a law holds its levels, an impulse goes to the state `owed`; u = level · s and v = command · s are clipped
    to the limits, and `unwind` times the clipped v is added to s⁺. Row k then changes only in the step `phase[k]`
    of each `every[k]`.
    """

    flow: Any
    held: Any
    jump: Any
    shift: Any
    command: Any  # v - bias = command · s
    level: Any  # less the bias, as `held` takes it
    unwind: Any
    output: Any  # y = output · s
    applied: Any  # the last level, or where there is none, the command
    x_index: np.ndarray  # x = s[x_index]
    initial: np.ndarray
    every: np.ndarray
    phase: np.ndarray
    feedback: Feedback
    ticks: list[float]  # each agent's, or zeros in continuous time

    @property
    def first_error(self) -> np.ndarray:
        return self.feedback.R @ (self.output @ self.initial) + self.feedback.offset

    @cached_property
    def terms(self) -> list[MoveTerm]:
        return terms_of(self.feedback.laws, self.ticks, self.feedback.changes, self.first_error)

    @property
    def move_time(self) -> float:
        return self.feedback.laws[0].move_time

    @property
    def analogue(self) -> Any:
        """The closed loop under u = v, if all laws are impulsive."""
        return (self.flow + self.held @ self.command).tocsr()

    def pieces(self, flow: Any) -> Iterator[tuple[float, float, Any]]:
        """Yield (start, end, flow) in continuous time. States for the powers of t follow s, from zero at each start."""
        breaks = sorted({0.0, np.inf, *(time for term in self.terms for time in (term.start, term.end))})
        for start, end in pairwise(breaks):
            forcing = sparse.csr_array(self.shift @ polynomial(self.terms, start, self.move_time, self.shift.shape[1]))
            degree = forcing.shape[1] - 1
            size = flow.shape[0]
            # The constant one is the last state of s, and the power before the first.
            powers = sparse.eye_array(degree + 1, size + degree, k=size - 1, format="csr")
            growth = sparse.csr_array(np.eye(degree, degree + 1) * np.arange(1, degree + 2) / (self.move_time or 1))
            rows = [flow @ sparse.eye_array(size, size + degree) + forcing @ powers, growth @ powers]
            yield start, end, sparse.vstack(rows, format="csr")


def stack(plants: Sequence[LinearPlant | SampledPlant], feedback: Feedback, dt: float | None = None) -> Stacked:
    """Return the network in continuous time, or for a dt with u and e held over each agent's tick."""
    feedback.check_fits([(len(plant.x0), plant.inputs, len(plant.C)) for plant in plants])
    strides = [1] * len(plants) if dt is None else feedback.strides(dt)
    parts = [_agent(*triple, dt) for triple in zip(plants, feedback.laws, strides, strict=True)]

    def joined(key: str, rows: bool, columns: bool) -> Any:
        """Join the agents' blocks. Their rows or columns may be the state's, which has the constant at its end."""
        blocks = [part[key] for part in parts]
        matrix = block_diagonal([block[:, :-1] for block in blocks] if columns else blocks)
        if columns:
            matrix = sparse.hstack([matrix, sparse.csr_array(np.vstack([block[:, -1:] for block in blocks]))])
        return sparse.vstack([matrix, sparse.csr_array((int(rows), matrix.shape[1]))], format="csr")

    output = joined("output", False, True)
    shift = joined("shift", True, False)
    size = shift.shape[0]
    one = sparse.eye_array(1, size, k=size - 1, format="csr")
    flow = joined("flow", True, True) + shift @ (feedback.R @ output + sparse.csr_array(feedback.offset[:, None]) @ one)
    initial = np.concatenate([*(part["initial"] for part in parts), [1.0]])
    return Stacked(
        flow=(flow if dt is None else flow + one.T @ one).tocsr(),
        **{key: joined(key, True, False) for key in ("held", "jump", "unwind")},
        **{key: joined(key, False, True) for key in ("command", "level", "applied")},
        shift=shift,
        output=output,
        x_index=np.flatnonzero(np.concatenate([part["is_x"] for part in parts])),
        initial=initial,
        every=np.r_[np.repeat(strides, [len(part["initial"]) for part in parts]), 1],
        phase=np.concatenate([*(part["phase"] for part in parts), [0]]),
        feedback=feedback,
        ticks=[stride * (dt or 0.0) for stride in strides],
    )


def _agent(plant: LinearPlant | SampledPlant, law: ControlLaw, stride: int, dt: float | None) -> dict[str, np.ndarray]:
    """Return one agent's blocks, in the state [the plant's; χ; ζ; owed; the last level; 1]."""
    if dt is None:
        assert isinstance(plant, LinearPlant)
        model = Stepped(*plant.with_exosystem())
        Pi, Pi_hat = (law.Pi, law.Pi_hat)
    else:
        model = plant.stepped(stride * dt)
        Pi, Pi_hat = law.internal_model(dt)
    n = len(plant.x0)
    m = plant.inputs
    tick = law.period or dt or 1.0
    sizes = [len(model.initial), len(law.F), len(Pi), m if law.holds else 0, m if law.period else 0]
    # Each signal is written as the matrix that takes the state to it.
    plant_state, chi, zeta, owed, last, one = np.vsplit(np.eye(sum(sizes) + 1), np.cumsum(sizes))
    measured = (model.C if law.period else np.eye(n, len(plant_state))) @ plant_state
    u0 = np.clip(plant.u0, *law.bounds.T)
    initial = model.initial @ plant_state + law.zeta0 @ zeta + u0[: len(last)] @ last
    moved = measured - np.outer(measured @ initial * law.from_rest, one)
    resting = np.outer(law.bias - u0 * law.from_rest, one)
    command = law.K @ np.vstack([moved, chi, zeta]) - resting
    biased = np.outer(law.bias, one)
    G_m, G_u = law.feeds
    keep = np.exp(-law.leak * tick)
    flow = (
        plant_state.T @ (model.transition @ plant_state + model.held @ biased)
        + chi.T @ (law.F @ chi + G_m @ moved + G_u @ resting)
        + zeta.T @ (Pi @ zeta - law.anti_windup_gain @ command)
        + keep * owed.T @ owed
        + last.T @ biased[: len(last)]
    )
    held = (
        plant_state.T @ model.held
        + chi.T @ G_u
        + last.T @ np.eye(len(last), m)
        - keep * tick * owed.T @ np.eye(len(owed), m)
    )
    blocks = {
        "flow": flow,
        "held": held,
        "jump": owed.T if law.holds else plant_state[:n].T @ plant.B,
        "shift": zeta.T @ Pi_hat,
        "unwind": zeta.T @ law.anti_windup_gain,
        "initial": initial,
        "is_x": plant_state[:n].any(axis=0),
        # The internal model takes the samples at the start of a tick, and all else waits for its spikes.
        "phase": np.where(zeta.any(axis=0), 0, stride - 1),
    }
    return {key: block[:-1] for key, block in blocks.items()} | {
        "command": command,
        "level": np.eye(m, len(owed)) @ owed / tick,
        "output": model.C[: law.outputs] @ plant_state,
        "applied": last if law.period else command + biased,
    }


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
