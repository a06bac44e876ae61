"""What every engine takes, and what it gives back."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from brian_models import ChipLimits, Units
from neuroctl.common.errors import InputError
from neuroctl.common.tasks import Progress
from plant_bridge import Feedback, Imperfections, LinearPlant, Plant
from plant_bridge.linear import SampledPlant
from spiking_controller import Links, RecurrentNetwork
from spiking_controller.guard import Fault


@dataclass(frozen=True, eq=False)
class Job:
    plants: Sequence[Plant]
    feedback: Feedback
    units: Sequence[Units]  # none for the analogue controller
    duration: float
    dt: float  # the exact engine has no time step, and ignores it
    samples: int  # the most intervals to record
    goal: np.ndarray
    reach: np.ndarray  # the run stops at the first sample with an output this far from its goal
    limits: ChipLimits
    imperfections: Imperfections
    controller: str
    progress: Progress
    links: Links | None = None
    networks: Sequence[RecurrentNetwork] = ()  # in place of the units
    exact_networks: Sequence[RecurrentNetwork] = ()  # the same, before any limit of the hardware

    @cached_property
    def steps(self) -> int:
        return max(1, round(self.duration / self.dt / self._period)) * self._period

    @cached_property
    def _period(self) -> int:
        """Steps in the longest of the agents' ticks."""
        return max(self.feedback.strides(self.dt))

    @cached_property
    def unit_strides(self) -> np.ndarray:
        """Steps in each unit's tick."""
        return np.repeat(self.feedback.strides(self.dt)[: len(self.units)], [units.count for units in self.units])

    @property
    def stride(self) -> int:
        """Steps from one sample to the next. The last step is recorded too."""
        return -(-self.steps // (self.samples * self._period)) * self._period

    def sample_times(self, count: int) -> np.ndarray:
        return np.minimum(np.arange(count) * self.stride, self.steps) * self.dt

    def escaped(self, y: np.ndarray) -> bool:
        return int(np.count_nonzero(np.abs(y - self.goal) < self.reach)) < len(y)

    @contextmanager
    def compiling(self) -> Iterator[None]:
        stage = f"compiling for {self.controller}, once"
        self.progress(stage, 0.0)
        yield
        self.progress(stage, 1.0)

    def linear_plants(self, engine: str) -> list[LinearPlant | SampledPlant]:
        linear = [plant for plant in self.plants if isinstance(plant, LinearPlant | SampledPlant)]
        if len(linear) < len(self.plants):
            raise InputError(f"the {engine} engine takes linear plants only, and one needs Python; use --engine brian2")
        for plant, law in zip(linear, self.feedback.laws, strict=True):
            if isinstance(plant, LinearPlant) and plant.delay.any() and not law.period:
                raise InputError(f"the {engine} engine has no dead time for a state design; use --engine brian2")
        return linear


def _none() -> np.ndarray:
    return np.zeros(0, int)


@dataclass(frozen=True, eq=False)
class LinkSpikes:
    """What the agents sent to each other in a run. One spike reaches all listeners of its output.

    Parameters
    ----------
    times : array (spikes,)
        When the output that was sent had been read, in seconds.
    outputs : array (spikes,)
        Its place among all outputs.
    counts : array (spikes,)
        What was sent, in thresholds.
    is_heartbeat : array of bool (spikes,)
        Whether the count was only repeated.
    lost, lost_in_a_row : int
        How many messages did not reach a listener; and the longest run of those on one link.
    """

    times: np.ndarray
    outputs: np.ndarray
    counts: np.ndarray
    is_heartbeat: np.ndarray
    lost: int
    lost_in_a_row: int


@dataclass(frozen=True, eq=False)
class Trace:
    """Units are numbered across all agents. Samples are rows, taken after any spike at that instant.

    The units of recurrent networks are all their neurons, and then all their input channels.
    """

    t: np.ndarray
    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    u: np.ndarray
    seconds: float  # of the simulation alone
    spike_times: np.ndarray
    spike_units: np.ndarray
    peak_drive: np.ndarray  # of each LIF unit
    # A clocked engine lists the last step of each tick after which a unit was still at or above its threshold.
    waiting_steps: np.ndarray = field(default_factory=_none)
    waiting_units: np.ndarray = field(default_factory=_none)
    backlog: float = 0.0  # the largest z / θ of those
    longest_cascade: int | None = None  # of the exact engine
    overflows: int = 0
    saturated: bool = False  # of the integer form
    lost_spikes: int = 0
    links: LinkSpikes | None = None
    faults: Mapping[int, Fault] | None = None  # of the agents that the guard stopped; None if it did not run
