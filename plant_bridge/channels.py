"""What lies between controllers and plants: sensors, wires, actuators, and the links to other agents."""

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from spiking_controller.feedback import Feedback


@dataclass(frozen=True, kw_only=True, eq=False)
class Imperfections:
    """Faults of the path around the units. Arrays span all agents; one number stands for all.

    Parameters
    ----------
    delay : float
        Seconds from a spike to the plant, rounded to whole steps.
    loss : float
        The probability that a spike never arrives. Its unit resets all the same.
    pulse_height : float or array, optional
        The largest input. An impulse is delivered as a pulse of this height.
    state_noise, output_noise : float or array
        Standard deviations of Gaussian noise on each step's measured x and y.
    state_error, output_error : float or array
        Bounds of a uniform error on the same.
    seed : int
        Of the losses and the noise.
    """

    delay: float = 0.0
    loss: float = 0.0
    pulse_height: float | np.ndarray | None = None
    state_noise: float | np.ndarray = 0.0
    output_noise: float | np.ndarray = 0.0
    seed: int = 0
    state_error: float | np.ndarray = 0.0
    output_error: float | np.ndarray = 0.0

    def __post_init__(self) -> None:
        if not 0 <= self.loss <= 1:
            raise ValueError(f"loss: must be a probability (got {self.loss})")
        if self.pulse_height is not None and not (np.asarray(self.pulse_height) > 0).all():
            raise ValueError(f"pulse_height: must be positive (got {self.pulse_height})")
        for name in ("delay", "state_noise", "output_noise", "state_error", "output_error"):
            if not (np.asarray(getattr(self, name)) >= 0).all():
                raise ValueError(f"{name}: must be zero or positive (got {getattr(self, name)})")

    @property
    def noisy(self) -> bool:
        """Whether any sensor errs."""
        return any(map(np.any, (self.state_noise, self.output_noise, self.state_error, self.output_error)))

    @property
    def ideal(self) -> bool:
        """Whether there is no fault at all."""
        return not (self.delay or self.loss or self.noisy) and self.pulse_height is None


class Channel:
    """The running state of `Imperfections`."""

    def __init__(self, imperfections: Imperfections, directions: Any, holding: np.ndarray, dt: float) -> None:
        """`holding` marks the inputs whose impulses are gathered into levels."""
        self._imperfections = imperfections
        self._directions = directions
        self._dt = dt
        self._noisy = imperfections.noisy
        # Separate streams, so that switching one fault on does not reshuffle another.
        self._loss_rng, self._noise_rng, self._error_rng = np.random.default_rng(imperfections.seed).spawn(3)
        self._in_flight: deque[np.ndarray | None] = deque([None] * round(float(imperfections.delay) / dt))
        self._holding = holding
        self._undelivered = np.zeros(len(holding))
        self._levels: dict[int, deque[np.ndarray]] = {}
        self.lost = 0

    def measure_states(self, x: np.ndarray, places: np.ndarray) -> np.ndarray:
        """`places` are those of these signals among all agents'."""
        return (
            self._measured(x, places, self._imperfections.state_noise, self._imperfections.state_error)
            if self._noisy
            else x
        )

    def measure_outputs(self, y: np.ndarray, places: np.ndarray) -> np.ndarray:
        return (
            self._measured(y, places, self._imperfections.output_noise, self._imperfections.output_error)
            if self._noisy
            else y
        )

    def _measured(self, values: np.ndarray, places: np.ndarray, noise: Any, error: Any) -> np.ndarray:
        values = values + self._noise_rng.standard_normal(len(values)) * _at(noise, places)
        return values + self._error_rng.uniform(-1, 1, len(values)) * _at(error, places)

    def limit(self, command: np.ndarray, inputs: Any = slice(None)) -> np.ndarray:
        if self._imperfections.pulse_height is None:
            return command
        height = _at(self._imperfections.pulse_height, inputs)
        return np.clip(command, -height, height)

    def pulse(self) -> np.ndarray:
        """Return the input to hold over this step, out of the impulse that has arrived so far."""
        if self._imperfections.pulse_height is None:
            return self._undelivered
        held = self.limit(self._undelivered / self._dt)
        self._undelivered = self._undelivered - held * self._dt
        return held

    def transmit(self, spikes: np.ndarray | None, arrived: np.ndarray) -> np.ndarray | None:
        """Take this step's spikes, and count those that arrive. Return the impulse that lands at its end, if any."""
        if self._imperfections.loss and spikes is not None:
            arrives = self._loss_rng.random(len(spikes)) >= self._imperfections.loss
            self.lost += int(len(spikes) - arrives.sum())
            spikes = spikes[arrives]
        sent = None
        if spikes is not None and len(spikes):
            fired = np.bincount(spikes, minlength=len(arrived))
            arrived += fired
            sent = self._directions @ fired * ~self._holding
        self._in_flight.append(sent)
        impulse = self._in_flight.popleft()
        if impulse is None or self._imperfections.pulse_height is None:
            return impulse
        self._undelivered = self._undelivered + impulse
        return None

    def actuate(self, inputs: np.ndarray, level: np.ndarray, tick: float) -> list[np.ndarray]:
        """Return the input over each time step of this tick, for levels that act `delay` late.

        Where one level acts throughout, that is all.
        """
        level = self.limit(level, inputs)
        if not self._imperfections.delay:
            return [level]
        stride = max(1, round(tick / self._dt))
        ticks, steps = divmod(len(self._in_flight), stride)
        recent = self._levels.setdefault(int(inputs[0]), deque([level] * (ticks + 2), ticks + 2))
        recent.append(level)
        return [recent[0]] * steps + [recent[1]] * (stride - steps) if steps else [recent[1]]


def _at(values: Any, places: Any) -> Any:
    """One number stands for all."""
    return np.asarray(values)[places] if np.size(values) > 1 else np.asarray(values)


class Hearing:
    """Passes outputs to the senders of a LinkGroup, and reads the copies that its synapses keep."""

    def __init__(self, group: Any, feedback: Feedback, dt: float) -> None:
        if [law.outputs for law in feedback.laws] != [
            len(thresholds) for thresholds in group.links.thresholds.values()
        ]:
            raise ValueError("links: must be those of the same agents as the feedback")
        if group.clock.dt_ != dt:
            raise ValueError(f"links: must have the time step of the units, {dt:g} s (got {group.clock.dt_:g})")
        self.announce = group.announce
        self.sent = group.outputs
        # Brian2's own arrays, as for the drive.
        self.senders_outputs = group.variables["y"].get_value()
        self._synapses = group.synapses.variables["copy"]
        self.rebind()
        sources, listeners = group.links.wiring
        self.thresholds = np.concatenate(list(group.links.thresholds.values()))[sources]
        copy_of = {pair: copy for copy, pair in enumerate(zip(sources.tolist(), listeners.tolist(), strict=True))}
        try:
            # For each agent, where its neighbours' outputs lie among the copies.
            self.places = [np.array([copy_of[j, k] for j in heard], int) for k, heard in enumerate(feedback.heard)]
        except KeyError:
            raise ValueError("links: must reach every agent whose output the feedback takes") from None

    @property
    def copies(self) -> np.ndarray:
        return self.counts * self.thresholds

    def rebind(self) -> None:
        """Brian2 may move the synapses' arrays between two runs."""
        self.counts = self._synapses.get_value()
