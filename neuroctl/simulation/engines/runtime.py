"""The `brian2` engine: a UnitGroup and a Bridge in a Network."""

import gc
import logging
import threading
import time
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from brian2 import Clock, Network, get_device, prefs, second
from brian2.codegen.runtime.cython_rt import CythonCodeObject
from brian2.devices import RuntimeDevice

from brian_models import LinkGroup, UnitGroup
from neuroctl.base.errors import InputError, as_input_error
from neuroctl.simulation.engines.job import Job, LinkSpikes, Trace
from neuroctl.simulation.engines.preferences import needed_preferences
from plant_bridge import Bridge
from plant_bridge.integer_loop import IntegerLoop

# From here on, Cython's faster steps repay a cold compile. The choice depends on the run alone, never on a cache.
COMPILE_FROM_STEPS = 150_000
# Brian2's preferences and its stop flag are global, so threads take turns.
_BRIAN_LOCK = threading.Lock()


def run(job: Job) -> Trace:
    if not isinstance(get_device(), RuntimeDevice):
        raise InputError("Brian2 is in standalone mode here; call set_device('runtime'), or use engine='standalone'")
    compiled = bool(job.units) and job.steps >= COMPILE_FROM_STEPS
    with _BRIAN_LOCK, _muted(), _collecting_apart(), code_target(compiled), np.errstate(all="ignore"):
        return _trace(job)


def _trace(job: Job) -> Trace:
    units = list(job.units)
    if programs := job.feedback.programs:
        units = [
            agent_units.in_integers(form.thresholds, form.resets)
            for agent_units, form in zip(units, programs, strict=True)
        ]
    # Fixed names keep the generated code the same from run to run, so that Cython's cache serves it.
    clock = Clock(job.dt * second, name="neuroctl_clock")
    group = UnitGroup(units, limits=job.limits, clock=clock, name="neuroctl_units") if units else None
    with as_input_error():
        links = job.links and LinkGroup(job.links, seed=job.imperfections.seed, clock=clock, name="neuroctl_links")
    recorder = _Recorder(job, group, links, clock)
    network = Network(recorder, *(each for each in (group, links) if each is not None), name="neuroctl_network")
    recorder.stop = network.stop
    network.run(job.steps * job.dt * second, namespace={})
    if recorder.finished is None:
        raise KeyboardInterrupt  # Brian2 answers Ctrl+C by returning early, as if all were well
    return recorder.trace()


@contextmanager
def _collecting_apart() -> Iterator[None]:
    """Brian2 collects garbage before each run. Over all that is imported, that takes longer than a short run."""
    gc.collect(1)
    gc.freeze()
    try:
        yield
    finally:
        gc.collect()  # the run's own objects, which refer to each other
        gc.unfreeze()


@contextmanager
def code_target(compiled: bool) -> Iterator[None]:
    """Choose Brian2's code target, and leave the caller's preferences as they were."""
    needed = needed_preferences()
    before = {key: prefs[key] for key in needed}
    try:
        prefs.update(needed)
        prefs["codegen.target"] = "cython" if compiled and _can_compile() else "numpy"
        yield
    finally:
        prefs.update(before)


@contextmanager
def _muted() -> Iterator[None]:
    """Silence what Brian2 says about Ctrl+C, NaNs and a missing compiler, since the engine deals with each."""
    names = (
        "",
        ".groups.group.invalid_values",
        ".codegen.cpp_prefs",
        ".codegen.runtime.cython_rt.cython_rt.failed_compile_test",
    )
    before = {log: log.disabled for log in (logging.getLogger(f"brian2{name}") for name in names)}
    try:
        for log in before:
            log.disabled = True
        yield
    finally:
        for log, disabled in before.items():
            log.disabled = disabled


@cache
def _can_compile() -> bool:
    try:
        return bool(CythonCodeObject.is_available())
    except OSError:  # nowhere to keep what it compiles
        return False


class _Recorder(Bridge):
    """The bridge, which also records: a Brian2 monitor would cost another code object in every step."""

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
            saturated=isinstance(self._loop, IntegerLoop) and self._loop.saturated,
            lost_spikes=self.lost_spikes,
            links=self._links.spikes(self._job.dt) if self._links else None,
        )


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
