"""One agent's controller, for the user's own loop. It imports neither cvxpy nor Brian2."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from neuroctl.base.errors import InputError, as_input_error, warn
from neuroctl.base.files import PathLike
from neuroctl.base.tables import choice
from neuroctl.checking.guard import guard_of
from neuroctl.deploy.digital import DigitalController, in_integers, tick_of
from neuroctl.deploy.integer_controller import NO_WATCHDOG, TRIPPED, IntegerController
from neuroctl.deploy.link_ends import LinkEnds
from neuroctl.designs.design import Design
from neuroctl.designs.reach import out_of_reach
from neuroctl.integers.formats import SATURATED
from neuroctl.scenario.options import Realization, SimulationOptions
from neuroctl.scenario.safety import past_a_trip_level
from neuroctl.storage.design_file import load_design
from spiking_controller.arrays import checked
from spiking_controller.law import LinearController
from spiking_controller.moves import sigma
from spiking_controller.watchdog import Watchdog

Neighbors = Mapping[str, ArrayLike] | Sequence[ArrayLike]


class _Fired(NamedTuple):
    spikes: np.ndarray  # the zero-based units that fired, once for each spike
    impulse: np.ndarray  # of those spikes, in input units times seconds


class Tick(_Fired):
    """It unpacks as (spikes, impulse). Hold `level` until the next tick, or apply the impulse at this one's end.

    Parameters
    ----------
    spikes : array of int
        The zero-based units that fired, once for each spike.
    impulse : array (inputs,)
        What those spikes carry, in input units times seconds.
    level : array (inputs,)
        The input that carries it over one tick, within the limits.
    messages : tuple of bytes
        For a design with links: what to send to every agent that hears this one.
    """

    level: np.ndarray
    messages: tuple[bytes, ...]

    def __new__(
        cls, spikes: np.ndarray, impulse: np.ndarray, level: np.ndarray | None = None, messages: tuple[bytes, ...] = ()
    ) -> "Tick":
        tick = super().__new__(cls, spikes, impulse)
        tick.level = np.full(np.shape(impulse), np.nan) if level is None else level
        tick.messages = messages
        return tick

    def __repr__(self) -> str:
        return f"Tick(spikes={self.spikes!r}, impulse={self.impulse!r}, level={self.level!r})"


class SteppingController:
    """One agent's controller, for your own loop. Call `step` once every `dt` seconds.

    It gives the spikes of the `brian2` engine. `z` and `zeta` are its state. Past a trip level, or once the rig
    no longer answers, it gives the safe inputs until the next reset: see `stopped` and `rig_answers`.

    With links, send each tick's `messages`, and pass those that arrive to `receive`. Until it has heard every
    neighbour, it keeps the inputs that `reset` was given. If one falls silent, it goes on with that one's last output.

    Parameters
    ----------
    design : Design or path
        A Design, a design.json, or the folder that holds one.
    agent : str, optional
        The agent's name. It can be left out if there is only one.
    units : str
        "lif" or "coupled".
    dt : float, optional
        The tick in seconds. Left out, it is the scenario's, or is chosen. A design from inputs and outputs has its own.
    integer : bool, optional
        Whether to work as the integer exports do, on the counts that the samples round to. It is the default for a
        design with `hardware.integer`.
    """

    def __init__(
        self,
        design: Design | PathLike,
        agent: str | None = None,
        *,
        units: str = "lif",
        dt: Any = None,
        integer: bool | None = None,
    ) -> None:
        if not isinstance(design, Design):
            design = load_design(design)
            warn(design.warnings)
        choice("units", units, Realization)
        self._agent = design.agent(agent)
        self.dt: float = tick_of(design, [self._agent], units, SimulationOptions(dt=dt).dt)
        self._digital = digital = DigitalController.of(self._agent, units, self.dt)
        self._linear = LinearController([digital.law], self.dt)
        self._chip = None
        if design.conditions.integer if integer is None else integer:
            design = in_integers(design, units, None if self._agent.step else self.dt)
            self._chip = IntegerController(design, self._agent.name, units)
            if not self._chip.watches:
                warn([NO_WATCHDOG])
        self._guard = guard_of(self._agent, design.certificate[units], self.dt)
        self._warn: Callable[[str], None] = _warn
        self._target: np.ndarray | None = None
        self._links = LinkEnds(design, self._agent, self.dt) if design.links else None
        self.neighbors = digital.neighbors
        self._R = digital.R
        self._patience = digital.patience
        self._warned: set[str] = set()
        self._cost = self._agent.cost
        self.reset()

    @property
    def zeta(self) -> np.ndarray:
        """The internal model's state."""
        return self._chip.values("zeta") if self._chip else self._linear.zeta

    @zeta.setter
    def zeta(self, value: ArrayLike) -> None:
        self._linear.zeta = np.array(value, dtype=float)
        if self._chip:
            self._chip.write("zeta", self._linear.zeta)

    @property
    def saturated(self) -> bool:
        """Whether a signal of the integer form has left its range since the last reset."""
        return bool(self._chip and self._chip.saturated)

    @property
    def rig_answers(self) -> bool:
        """False once the watchdog has found a reading that is frozen, or that no longer answers the inputs."""
        return self._alarm is None

    @property
    def stopped(self) -> str | None:
        """Why it gives the safe inputs until the next reset, or None while it controls the rig."""
        return self._stopped

    @property
    def silent_neighbors(self) -> tuple[str, ...]:
        """With links: the neighbours that have not been heard yet, or not for too long, or that have gone."""
        return self._links.inbox.silent if self._links else ()

    @property
    def ignored_messages(self) -> Mapping[str, int]:
        """With links: how many messages were ignored, for each reason, such as "late" or "other-design"."""
        return dict(self._links.inbox.ignored) if self._links else {}

    def receive(self, message: bytes) -> bool:
        """Take a neighbour's message, for the next tick. Return False if it is ignored.

        Parameters
        ----------
        message : bytes
            One of the `messages` of that neighbour's tick.
        """
        if not isinstance(message, bytes | bytearray | memoryview):
            raise InputError(f"message: must be bytes (got {type(message).__name__}); pass them one by one")
        return link_ends(self).inbox.receive(bytes(message))

    def announce(self, measured: ArrayLike, *, y: ArrayLike | None = None) -> tuple[bytes, ...]:
        """Return messages for all outputs, without taking a step: at the start, or for a listener that has just come.

        Parameters
        ----------
        measured, y : arrays
            As for `step`.
        """
        return link_ends(self).outbox.announce(self._as_counted(self._samples(measured, y)[1]))

    def reset(self, inputs: ArrayLike | None = None) -> None:
        """Return to the state before the first tick.

        Parameters
        ----------
        inputs : array (inputs,), optional
            The inputs that are now applied, so that it takes over with no bump. Left out: zero.
        """
        count = len(self._agent.input_names)
        with as_input_error():
            applied = checked("inputs", np.zeros(count) if inputs is None else inputs, count)
        (self._chip or self._linear).reset(applied)
        self._applied = np.clip(applied, *self._digital.law.bounds.T)
        if self._chip and self._target is not None:
            self._chip.retarget(0, self._target)
        self.z = np.zeros(self._digital.units.count)
        self._ticks_behind = 0
        self._ticks_moved = 0
        self._shift: np.ndarray | None = None
        self._watchdog = Watchdog(self._guard.rule)
        self._alarm: str | None = None
        self._stopped: str | None = None

    def set_target(self, values: ArrayLike) -> None:
        """Start a move to a new target. It takes the design's move time, and outlasts a reset.

        Parameters
        ----------
        values : array (outputs,)
            The target, in the log's units.
        """
        before = self._cost
        self._cost = self._cost.with_target(values)
        if self._chip:
            self._target = np.array(values, dtype=float).ravel()
            self._chip.retarget(0, self._target)
            if self.saturated:
                self._warn_once(str(SATURATED))
        elif self._shift is not None:
            self._shift = self._fading() + before.Q_ii - self._cost.Q_ii
            self._ticks_moved = 0
        goal = -np.linalg.solve(self._cost.S, self._cost.Q_ii)
        if not self.neighbors and (finding := out_of_reach(self._agent, goal)):
            self._warn(str(finding))

    def _fading(self) -> np.ndarray:
        assert self._shift is not None
        return self._shift * sigma(self._ticks_moved * self.dt, self._agent.move_time or 0.0)

    def step(
        self,
        x: ArrayLike | None = None,
        neighbors: Neighbors = (),
        *,
        y: ArrayLike | None = None,
        measured: ArrayLike | None = None,
    ) -> Tick:
        """Take the samples from the start of a tick, and return what to apply. Bad samples raise, and change nothing.

        Parameters
        ----------
        x, measured : array
            Two names for what is measured: the log's states; or if it named none, the outputs and then the sensors.
        neighbors : mapping or sequence of arrays
            The neighbours' outputs, by name or in the order of `self.neighbors`. With links, leave them out, and it
            goes by the messages that it has received.
        y : array (outputs,), optional
            The agent's own outputs, if they are measured apart from the states.
        """
        sample, outputs = self._samples(x if measured is None else measured, y)
        if not self._links:
            return self._step(sample, outputs, self._heard(neighbors))
        given = self._heard(neighbors) if len(neighbors) else None
        received = self._links.inbox.tick()
        heard = received if given is None else given
        if heard is None:
            self._check_trip_levels(sample)
            tick = _without_spikes(self._guard.safe_inputs if self._stopped else self._applied)
        else:
            tick = self._step(sample, outputs, heard)
        # What has stopped it may be its sensor, so the others must not follow that.
        tick.messages = () if self._stopped else self._links.outbox.tick(self._as_counted(outputs))
        return tick

    def _samples(self, measured: ArrayLike | None, y: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
        agent = self._agent
        with as_input_error():
            sample = checked("x", measured, len(agent.state_names))
            return sample, self._estimated_outputs(sample) if y is None else checked("y", y, len(agent.output_names))

    def _as_counted(self, outputs: np.ndarray) -> np.ndarray:
        return self._chip.program.outputs.rounded(outputs) if self._chip else outputs

    def _step(self, sample: np.ndarray, outputs: np.ndarray, heard: np.ndarray) -> Tick:
        agent = self._agent
        digital = self._digital
        units = self._digital.units
        if self._stopped and not self._chip:
            return _without_spikes(self._guard.safe_inputs)
        if self._chip:
            spikes, self.z = self._chip.fire(sample, outputs, heard)
        else:
            error = agent.cost.S @ outputs + self._R @ heard + self._cost.Q_ii
            self._shift = -error if self._shift is None else self._shift
            error = error + self._fading()
            self._ticks_moved = self._ticks_moved + 1
            self.z = digital.keep * self.z + digital.gain * units.drive(self._linear.command(sample, error))
            spikes = units.fire(self.z)
        self._ticks_behind = self._ticks_behind + 1 if (self.z >= units.thresholds).any() else 0
        if self._ticks_behind >= self._patience:
            cause = "check the measurements" if agent.step else f"dt = {self.dt:g} s is too coarse for this command"
            self._warn_once(f"a backlog of spikes is building up: {cause}")
        counts = np.bincount(spikes, minlength=units.count)
        impulse = units.directions @ counts
        level = self._chip.deliver(counts) if self._chip else self._linear.deliver(impulse)
        if self.saturated:
            self._warn_once(str(SATURATED))
        if self._chip:
            self._guard_chip(self._chip, sample)
        else:
            self._guard_rig(sample, *self._watchdog.update(self._linear.regressor, outputs, error))
        if self._stopped:
            return _without_spikes(self._chip.safe_inputs if self._chip else self._guard.safe_inputs)
        return Tick(spikes, impulse, level)

    def _check_trip_levels(self, sample: np.ndarray) -> None:
        if self._guard.trips and (trip := past_a_trip_level(self._agent.state_names, sample, self._guard.trip_levels)):
            self._stop(trip)

    def _guard_rig(self, sample: np.ndarray, unanswered: np.ndarray, frozen: np.ndarray) -> None:
        self._check_trip_levels(sample)
        if not self._stopped and self._alarm is None and (unanswered.any() or frozen.any()):
            name = self._agent.output_names[int((frozen if frozen.any() else unanswered).argmax())]
            if frozen.any():
                self._raise_alarm(f"{name} has frozen, and no longer answers the inputs; check its sensor")
            else:
                self._raise_alarm(
                    f"{name} no longer answers the inputs; check that its sensor is in place, and the actuator"
                )

    def _guard_chip(self, chip: IntegerController, sample: np.ndarray) -> None:
        if chip.stopped == TRIPPED:
            trip = past_a_trip_level(self._agent.state_names, sample, self._guard.trip_levels)
            self._stop(trip or "a reading has reached its trip level, or the end of its sensor's range")
        if self._alarm is None and chip.alarm:
            self._raise_alarm("the rig no longer answers the inputs; check its sensors and its actuators")

    def _raise_alarm(self, reason: str) -> None:
        self._alarm = reason
        if self._guard.stops:
            self._stop(reason)
        else:
            self._warn(reason)

    def _stop(self, reason: str) -> None:
        if self._stopped is None:
            self._stopped = reason
            self._warn(f"{reason}. The controller gives the safe inputs until it is reset")

    def _estimated_outputs(self, sample: np.ndarray) -> np.ndarray:
        if not self._digital.outputs_are_states:
            self._warn_once("the outputs are estimated from x, which the certificate does not cover; pass y")
        return self._agent.models.outputs_at(sample)

    def _heard(self, neighbors: Neighbors) -> np.ndarray:
        if isinstance(neighbors, Mapping):
            if missing := [name for name in self.neighbors if name not in neighbors]:
                raise InputError(f"neighbors: lacks the outputs of {missing[0]!r} (got those of {list(neighbors)})")
            neighbors = [neighbors[name] for name in self.neighbors]
        if len(neighbors) != len(self.neighbors):
            raise InputError(
                f"neighbors: must hold the outputs of {list(self.neighbors)} (got {len(neighbors)} of them)"
            )
        blocks = self._agent.cost.R_ij
        with as_input_error():
            outputs = [
                checked(f"neighbor {name!r}", value, blocks[name].shape[1])
                for name, value in zip(blocks, neighbors, strict=True)
            ]
        return np.concatenate([np.zeros(0), *outputs])

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            self._warn(message)


def _without_spikes(level: np.ndarray) -> Tick:
    return Tick(np.zeros(0, int), np.zeros(len(level)), level.copy())


def _warn(message: str) -> None:
    warn([message])


def send_warnings(controller: SteppingController, to: Callable[[str], None]) -> None:
    """A loop that must never block cannot print, so it takes the controller's warnings itself."""
    controller._warn = to


def link_ends(controller: SteppingController) -> LinkEnds:
    if controller._links is None:
        raise InputError("the design has no links; give its scenario a [links] table, or pass `neighbors` to step")
    return controller._links
