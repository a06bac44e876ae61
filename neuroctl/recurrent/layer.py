"""A layer of neurons under construction, whose signals are linear in its spikes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from neuroctl.base.errors import InputError
from spiking_controller.recurrent import InputSignals

MOST_NEURONS = 4000
# Beyond its even steps, each neuron of a signal takes it this much further than the last.
_GROWTH = 1.5
# Weights below this are rounding errors of the matrices, in steps a tick.
_NEGLIGIBLE = 1e-13


def levels_up_to(even: float, most: float) -> np.ndarray:
    """Return the steps that one, two, ... neurons of one sign fire together. Up to `even`, each adds one."""
    if not even < MOST_NEURONS:
        raise too_large()
    levels = list(range(1, max(int(np.ceil(even)), 1) + 1))
    while levels[-1] < min(most, 1e9):
        levels.append(max(levels[-1] + 1, int(levels[-1] * _GROWTH)))
    return np.array(levels, float)


def too_large() -> InputError:
    return InputError(
        f"its recurrent network would have over {MOST_NEURONS:,} neurons, as its spikes are small beside its inputs' "
        "range; raise spike_weight or epsilon, or narrow input_limits"
    )


@dataclass(frozen=True, eq=False)
class Population:
    """The neurons of one signal. They share one membrane: those that go down hold it with the other sign."""

    role: str
    name: str
    step: float
    ups: np.ndarray  # the steps that the first one, two, ... fire together
    downs: np.ndarray
    threshold: float  # of the first
    keep: float
    reach: float  # the largest count of steps that is expected
    first: int  # its place in the layer

    @property
    def sizes(self) -> np.ndarray:
        return np.r_[np.diff(self.ups, prepend=0.0), -np.diff(self.downs, prepend=0.0)]

    @property
    def places(self) -> slice:
        return slice(self.first, self.first + len(self.ups) + len(self.downs))


class Layer:
    """Add all populations first, and then drive each.

    A signal is a row, or a matrix of them, over [each neuron's count so far; each channel's; each neuron's last spike].
    """

    def __init__(self, inputs: InputSignals) -> None:
        self.inputs = inputs
        self.populations: list[Population] = []
        self.count = 0
        self._channels = len(inputs.channel_signals)
        self._drives: dict[int, np.ndarray] = {}

    def add(self, role: str, name: str, step: float, ups: np.ndarray, downs: np.ndarray, **keys: float) -> Population:
        population = Population(role, name, step, ups, downs, first=self.count, **keys)
        self.populations.append(population)
        self.count = population.places.stop
        if self.count > MOST_NEURONS:
            raise too_large()
        return population

    def zeros(self, rows: int) -> np.ndarray:
        return np.zeros((rows, 2 * self.count + self._channels))

    def constant(self, values: np.ndarray) -> np.ndarray:
        signal = self.zeros(len(values))
        signal[:, self.count] = values
        return signal

    def copies(self, populations: list[Population]) -> np.ndarray:
        """Return each one's step times its count so far."""
        signal = self.zeros(len(populations))
        for row, population in zip(signal, populations, strict=True):
            row[population.places] = population.step * population.sizes
        return signal

    def last_spikes(self, populations: list[Population]) -> np.ndarray:
        """Return each one's step times what it fired in the last tick."""
        return np.roll(self.copies(populations), self.count + self._channels, axis=1)

    def changes(self, places: np.ndarray) -> np.ndarray:
        """Return how far these input signals have moved since the first tick."""
        return self._channel_pair(places, 1)

    def firsts(self, places: np.ndarray) -> np.ndarray:
        """Return these input signals in the first tick."""
        return self._channel_pair(places, 1 + 2 * len(self.inputs.steps)) + self.constant(self.inputs.origins[places])

    def _channel_pair(self, places: np.ndarray, first_channel: int) -> np.ndarray:
        signal = self.zeros(len(places))
        ups = self.count + first_channel + places
        signal[np.arange(len(places)), ups] = self.inputs.steps[places]
        signal[np.arange(len(places)), ups + len(self.inputs.steps)] = -self.inputs.steps[places]
        return signal

    def drive(self, populations: list[Population], signal: np.ndarray) -> None:
        """Add a row of the signal to each one's membrane in every tick."""
        for population, row in zip(populations, signal, strict=True):
            self._drives[population.first] = row / population.step

    def arrays(self) -> dict[str, Any]:
        """Return the neurons and the weights, as `RecurrentNetwork` takes them."""
        weights = self.zeros(self.count)
        resets = np.zeros((self.count, self.count))
        thresholds = []
        capacity = []
        for population in self.populations:
            places = population.places
            signs = np.sign(population.sizes)
            weights[places] = np.outer(signs, self._drives[population.first])
            if population.keep:
                resets[places, places] = np.outer(signs, population.sizes)
            for levels in (population.ups, population.downs):
                spacing = levels[0] if len(levels) else 0.0
                thresholds += list(levels - spacing * (1 - population.threshold))
                is_last = (np.arange(len(levels)) == len(levels) - 1) & (
                    population.role in ("filter", "internal model")
                )
                capacity += list(np.where(is_last, population.threshold, np.inf))
        weights[np.abs(weights) < _NEGLIGIBLE] = 0.0
        held, from_inputs, pulses = np.hsplit(weights, [self.count, self.count + self._channels])
        owners = [population for population in self.populations for _ in population.sizes]
        return {
            "roles": tuple(owner.role for owner in owners),
            "signals": tuple(owner.name for owner in owners),
            "sizes": np.concatenate([population.sizes for population in self.populations]),
            "thresholds": np.array(thresholds),
            "keep": np.array([owner.keep for owner in owners]),
            "capacity": np.array(capacity),
            "held": held,
            "pulses": pulses,
            "resets": resets,
            "from_inputs": from_inputs,
        }
