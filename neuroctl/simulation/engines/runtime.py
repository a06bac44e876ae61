"""The `brian2` engine: a UnitGroup and a Bridge in a Network, spared the calls that cannot change anything.

On the NumPy target each call costs several microseconds, and in most steps no neuron is near its threshold.
"""

import gc
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from brian2 import Clock, Network, get_device, prefs, second
from brian2.codegen.runtime.cython_rt import CythonCodeObject
from brian2.devices import RuntimeDevice

from brian_models import LinkGroup, RecurrentGroup, UnitGroup
from neuroctl.common.errors import InputError, as_input_error
from neuroctl.simulation.engines.job import Job, Trace
from neuroctl.simulation.engines.preferences import needed_preferences
from neuroctl.simulation.engines.recorders import NetworkRecorder, Recorder

# From here on, Cython's faster steps repay a cold compile. The choice depends on the run alone, never on a cache.
COMPILE_FROM_STEPS = 150_000
# Brian2's preferences and its stop flag are global, so threads take turns.
_BRIAN_LOCK = threading.Lock()


def skip_idle_steps(group: Any) -> None:
    """Call a group's threshold and reset, and its undelayed Synapses, only in steps in which a z has reached theta."""
    z, theta, spike_space = (group.variables[name].get_value() for name in ("z", "theta", "_spikespace"))
    reached = np.zeros(len(z), bool)
    update = group.state_updater.run
    is_busy = False

    def update_and_look() -> None:
        nonlocal is_busy
        update()
        is_busy = bool(np.count_nonzero(np.greater_equal(z, theta, reached)))
        spike_space[-1] = 0

    def when_busy(call: Callable[[], None]) -> Callable[[], None]:
        return lambda: call() if is_busy else None

    parts = [group.thresholder["spike"], group.resetter["spike"]]
    for synapses in group.contained_objects:
        if getattr(synapses, "source", None) is not None and synapses.source.name == group.name:
            parts += [synapses.pre, *synapses.summed_updaters.values()]
    group.state_updater.run = update_and_look
    for part in parts:
        part.run = when_busy(part.run)


def run(job: Job) -> Trace:
    if not isinstance(get_device(), RuntimeDevice):
        raise InputError("Brian2 is in standalone mode here; call set_device('runtime'), or use engine='standalone'")
    compiled = bool(job.units or job.networks) and job.steps >= COMPILE_FROM_STEPS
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
    group: Any = UnitGroup(units, limits=job.limits, clock=clock, name="neuroctl_units") if units else None
    if job.networks:
        group = RecurrentGroup(job.networks, limits=job.limits, clock=clock, name="neuroctl_recurrent")
    if group is not None and prefs["codegen.target"] == "numpy":
        skip_idle_steps(group)
    with as_input_error():
        links = job.links and LinkGroup(job.links, seed=job.imperfections.seed, clock=clock, name="neuroctl_links")
    recorder = (NetworkRecorder if job.networks else Recorder)(job, group, links, clock)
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
    brian = logging.getLogger("brian2")
    level = brian.level
    try:
        brian.setLevel(max(level, logging.INFO))  # or all generated code is written to its debug file
        for log in before:
            log.disabled = True
        yield
    finally:
        brian.setLevel(level)
        for log, disabled in before.items():
            log.disabled = disabled


@cache
def _can_compile() -> bool:
    try:
        return bool(CythonCodeObject.is_available())
    except OSError:  # nowhere to keep what it compiles
        return False
