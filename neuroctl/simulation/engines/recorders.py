"""What the `brian2` engine keeps of a run. A Brian2 monitor would cost another code object in every step."""

import time
from array import array
from typing import Any

import numpy as np

from neuroctl.simulation.engines.job import Job, LinkSpikes, Trace
from plant_bridge import Bridge
from spiking_controller.arrays import block_diagonal
from spiking_controller.controller import IntegerController
from spiking_controller.recurrent import command_readout

_MOST_IN_A_STEP = 10_000


class Recorder(Bridge):
    """The bridge, which also records."""

    def __init__(self, job: Job, group: Any, links: Any, clock: Any) -> None:
        timing = {"clock": clock} if group is None else {}
        super().__init__(
            job.plants,
            job.feedback,
            group,
            imperfections=job.imperfections,
            links=links,
            name="neuroctl_bridge",
            **timing,
        )
        self._job = job
        self._links = None if links is None else _LinkRecorder(links)
        self._step = 0
        self._next_sample = min(job.stride, job.steps)
        self._z, self._theta = (
            np.zeros(0) if group is None else group.variables[name].get_value() for name in ("z", "theta")
        )
        self._above = np.zeros(len(self._z), bool)
        self._spikes = _Events()
        self._waiting = _Events()
        self._backlog = 0.0
        self._samples = [(self.x, self.y, self._z.copy(), self.u)]
        self._strides = job.unit_strides if job.unit_strides.max(initial=1) > 1 else None
        self._started = 0.0
        self.finished: float | None = None
        self.stop: Any = None

    def run(self) -> None:
        if not self._step:
            self._started = time.perf_counter()  # compilation is over by now
        if self._links:
            self._links.note(self._step)
        spikes = self._exchange()
        self._step += 1
        if spikes is not None:
            self._spikes.add(self._step, spikes)
            if np.count_nonzero(np.greater_equal(self._z, self._theta, self._above)):
                self._note_waiting()
        if self._step == self._next_sample:
            self._sample()

    def _note_waiting(self) -> None:
        waiting = np.flatnonzero(
            self._above if self._strides is None else self._above & (self._step % self._strides == 0)
        )
        if len(waiting):
            self._waiting.add(self._step, waiting)
            self._backlog = max(self._backlog, (self._z / self._theta)[waiting].max())

    def _sample(self) -> None:
        job = self._job
        y = self.y
        self._samples.append((self.x, y, self._z.copy(), self.u))
        self._next_sample = min(self._step + job.stride, job.steps)
        if len(self._samples) % 32 == 0:
            job.progress(job.controller, self._step / job.steps)
        if self._step == job.steps or job.escaped(y):
            self.finished = time.perf_counter()
            self.stop()

    def trace(self) -> Trace:
        assert self.finished is not None
        x, y, z, u = map(np.array, zip(*self._samples, strict=True))
        if self._job.feedback.programs:
            z = z / self._theta * np.concatenate([agent_units.thresholds for agent_units in self._job.units])
        variables = {} if self._group is None else self._group.variables
        peak, overflows = (
            np.array(variables[name].get_value()) if name in variables else np.zeros(0)
            for name in ("peak", "overflows")
        )
        spike_steps, spike_units = self._spikes.arrays()
        waiting_steps, waiting_units = self._waiting.arrays()
        return Trace(
            t=self._job.sample_times(len(y)),
            x=x,
            y=y,
            z=z,
            u=u,
            seconds=self.finished - self._started,
            spike_times=spike_steps * self._job.dt,
            spike_units=spike_units,
            peak_drive=peak,
            waiting_steps=waiting_steps,
            waiting_units=waiting_units,
            backlog=float(self._backlog),
            overflows=int(overflows.sum()),
            saturated=any(
                isinstance(each, IntegerController) and each.chip.saturated for _, each in self._loop.controllers
            ),
            faults=self._loop.faults,
            lost_spikes=self.lost_spikes,
            links=self._links.spikes(self._job.dt) if self._links else None,
        )


class NetworkRecorder(Recorder):
    """For recurrent networks: it keeps the input spikes too, and reads the command from the neurons' currents."""

    def __init__(self, job: Job, group: Any, links: Any, clock: Any) -> None:
        self._current = group.variables["current"].get_value()
        self._from_currents = block_diagonal([command_readout(network) for network in job.networks])
        laws = job.feedback.laws
        self._bias = np.concatenate([law.bias for law in laws])
        self._bounds = np.vstack([law.bounds for law in laws]).T
        self._is_sampled = np.repeat([bool(law.period) for law in laws], [len(law.K) for law in laws])
        super().__init__(job, group, links, clock)
        self._theta = np.concatenate([network.capacity for network in job.networks])
        # A neighbour's spikes are counted where they are sent.
        roles = np.concatenate([network.source_roles[network.count :] for network in job.networks])
        self._is_own = roles != "neighbor"

    @property
    def u(self) -> np.ndarray:
        commands = np.clip(self._bias + self._from_currents @ self._current, *self._bounds)
        return np.where(self._is_sampled, super().u, commands)

    def run(self) -> None:
        channels = np.flatnonzero(self._drive * self._is_own)
        if len(channels):
            # A reading that has left all reason ends the run at the next sample, and must not fill the memory first.
            counts = np.fmin(self._drive[channels], _MOST_IN_A_STEP).astype(int)
            self._spikes.add(self._step + 1, len(self._z) + np.repeat(channels, counts))
        super().run()


class _LinkRecorder:
    def __init__(self, group: Any) -> None:
        self._group = group
        self._spike_space = group.variables["_spikespace"].get_value()
        self._count = group.variables["count"].get_value()
        self._first_counts = self._count.copy()
        self._events = _Events()
        self._counts = bytearray()

    def note(self, step: int) -> None:
        if fired := self._spike_space[-1]:
            senders = self._spike_space[:fired]
            self._events.add(step, senders)
            self._counts += self._count[senders].tobytes()

    def spikes(self, dt: float) -> LinkSpikes:
        steps, senders = self._events.arrays()
        counts = np.frombuffer(self._counts, float)
        by_sender = np.argsort(senders, kind="stable")
        is_first = np.diff(senders[by_sender], prepend=-1) != 0
        before = np.empty(len(counts))
        before[by_sender] = np.where(is_first, self._first_counts[senders[by_sender]], np.roll(counts[by_sender], 1))
        synapses = self._group.synapses
        return LinkSpikes(
            times=steps * dt,
            outputs=self._group.outputs[senders],
            counts=counts.astype(np.int64),
            is_heartbeat=counts == before,
            lost=int(synapses.lost[:].sum()),
            lost_in_a_row=int(synapses.lost_in_a_row[:].max()),
        )


class _Events:
    """A growing list of (step, unit), at four bytes an event and eight a step that has any."""

    def __init__(self) -> None:
        self._steps = array("i")
        self._counts = array("i")
        self._units = bytearray()

    def add(self, step: int, units: np.ndarray) -> None:
        self._steps.append(step)
        self._counts.append(len(units))
        self._units += units.astype(np.int32, copy=False).tobytes()

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        return np.repeat(np.array(self._steps, int), np.array(self._counts, int)), np.frombuffer(self._units, np.int32)
