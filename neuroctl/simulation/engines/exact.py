"""The `exact` engine: event-driven, with no time step. It is the reference for the clocked engines."""

import time
from typing import Any

import numpy as np
from scipy import sparse

from neuroctl.base.errors import InputError
from neuroctl.simulation.engines.exact_kernel import Csr, Network, advance
from neuroctl.simulation.engines.job import Job, Trace
from plant_bridge.arrays import block_diagonal
from plant_bridge.stacked import Stacked, stack

MAX_STRETCHES = 1e9
MAX_SPIKES = 50_000_000
_SAMPLES_IN_A_CALL = 50


def run(job: Job) -> Trace:
    system = stack(job.linear_plants("exact"), job.feedback)
    net = _network(job, system)
    if job.duration > MAX_STRETCHES * net.longest_stretch:
        raise InputError("the plant is too stiff for the exact engine over this duration; use --engine standalone")
    state, z = system.initial.copy(), np.zeros(len(net.thresholds))
    peak, times = np.zeros(len(z)), np.linspace(0.0, job.duration, job.samples + 1)
    samples = np.empty((len(times), len(state) + len(z)))
    samples[0] = np.r_[state, z]
    y = np.empty((len(times), len(job.goal)))
    y[0] = system.output @ state
    # One more than the proven bound, so that a cascade which broke it would show.
    reserve = 1 + max((units.cascade_bound() for units in job.units), default=0)
    buffer, spikes = np.empty((10_000 + reserve, 2)), []
    advance(net, 0.0, times[:0], state, z, peak, samples, buffer, reserve)  # compiles, or loads from the cache

    started, t, done, longest, total = time.perf_counter(), 0.0, 1, 0, 0
    while done < len(times):
        wanted = times[done : done + _SAMPLES_IN_A_CALL]
        t, taken, count, cascade = advance(net, t, wanted, state, z, peak, samples[done:], buffer, reserve)
        spikes.append(buffer[:count].copy())
        if (total := total + count) > MAX_SPIKES:
            raise InputError(f"over {MAX_SPIKES:,} spikes by {t:.3g} s; shorten the duration, or raise spike_weight")
        fresh = slice(done, done + taken)
        y[fresh] = (system.output @ samples[fresh, : len(state)].T).T
        done, longest = done + taken, max(longest, cascade)
        job.progress(job.controller, t / job.duration)
        if job.escaped(y[fresh]):
            done = next(k for k in range(fresh.start, done) if job.escaped(y[k])) + 1
            break
    seconds = time.perf_counter() - started

    fired = np.concatenate(spikes)
    fired = fired[fired[:, 0] <= times[done - 1]]
    return Trace(
        t=times[:done],
        x=samples[:done, system.x_index],
        y=y[:done],
        z=samples[:done, len(state) :],
        seconds=seconds,
        spike_times=fired[:, 0],
        spike_units=fired[:, 1].astype(int),
        peak_drive=peak if net.rectified else np.zeros(0),
        longest_cascade=longest,
    )


def _network(job: Job, system: Stacked) -> Network:
    flow = system.flow if job.units else system.analogue
    drive = jumps = resets = sparse.csr_array((0, flow.shape[0]))
    if job.units:
        drive = block_diagonal([units.encoder for units in job.units]) @ system.command
        jumps = (system.jump @ block_diagonal([units.directions for units in job.units])).T
        resets = block_diagonal([units.resets for units in job.units]).T
    counts = np.array([units.count for units in job.units], np.int64)
    leak = np.concatenate([np.zeros(0), *(units.leak for units in job.units)])
    return Network(
        flow=_csr(flow),
        drive=_csr(drive),
        jumps=_csr(jumps),
        resets=_csr(resets),
        thresholds=np.concatenate([np.zeros(0), *(units.thresholds for units in job.units)]),
        leak=leak,
        first_unit=np.r_[0, np.cumsum(counts)],
        agent_of=np.repeat(np.arange(len(counts)), counts),
        rectified=any(units.kind == "lif" for units in job.units),
        longest_stretch=1 / max(_growth(abs(flow)), leak.max(initial=0.0), 1 / job.duration),
    )


def _csr(matrix: Any) -> Csr:
    matrix = sparse.csr_array(matrix)
    # Unsigned indices spare Numba the test for negative ones.
    return Csr(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data.astype(float))


def _growth(magnitudes: Any) -> float:
    """Return the rate at which the Taylor terms can grow: the spectral radius of |flow|, whatever the units."""
    vector, logs = np.ones(magnitudes.shape[0]), []
    for _ in range(60):
        vector = magnitudes @ vector
        if not vector.any():
            return 0.0
        logs.append(np.log(vector.max()))
        vector /= vector.max()
    return float(np.exp(np.mean(logs[30:])))
