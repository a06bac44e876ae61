"""The `standalone` engine: the whole loop as a Brian2 C++ program, built once for each structure."""

import json
import os
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from brian_models.units import lateral_resets
from neuroctl.base.errors import InputError
from neuroctl.simulation.engines.job import Job, Trace
from neuroctl.simulation.engines.standalone_cache import PROGRAM, program_for
from plant_bridge.stacked import Stacked, stack
from spiking_controller.arrays import block_diagonal
from spiking_controller.moves import in_steps


def run(job: Job) -> Trace:
    system = stack(job.linear_plants("standalone"), job.feedback, job.dt)
    coupled = any(units.kind == "coupled" for units in job.units)
    wiring, values = _loop(job, system)
    values |= {"loop.s": system.initial, "watch.goal": job.goal, "watch.reach": job.reach}
    values |= _unit_values(job, coupled) if job.units else {}
    # In order of source, successive synapses add to different targets, which the processor overlaps.
    entries = {name: matrix.tocsc().sorted_indices().tocoo() for name, matrix in wiring.items()}
    structure = {name: np.array([matrix.row, matrix.col], np.int32) for name, matrix in entries.items()}
    sizes = {
        "states": len(system.initial),
        "outputs": len(job.goal),
        "counts": [u.count for u in job.units],
        "coupled": coupled,
        "periodic": any(units.period for units in job.units),
        "inputs": 0 if job.feedback.impulsive else system.command.shape[0],
        "terms": len(system.terms),
    }
    program = program_for(job, structure | {name: np.array(size, np.int32) for name, size in sizes.items()})

    timed = ("loop", "watch", "probe") if job.units else ("loop", "watch")
    timing = [
        f"{group}.{key}={value}" for group in timed for key, value in (("stride", job.stride), ("last", job.steps))
    ]
    results, seconds = _execute(
        program, values | {f"{name}.w": matrix.data for name, matrix in entries.items()}, timing
    )

    states = results["s"].reshape(-1, len(system.initial))
    y = states @ system.output.T
    t = job.sample_times(len(states))
    if t[-1] < job.steps * job.dt and not job.escaped(y[-1]):
        raise KeyboardInterrupt  # the program answers Ctrl+C by ending early, as if all were well
    none = np.zeros(0, int)
    # The program runs one step past the last sample, since it records at the start of a step.
    spike_steps = results.get("spike_t", none).astype(int) + 1
    inside = spike_steps <= round(t[-1] / job.dt)
    waiting = results.get("waiting_i", none)
    return Trace(
        t=t,
        x=states[:, system.x_index],
        y=y,
        u=np.clip(states @ system.applied.T, *np.vstack([law.bounds for law in job.feedback.laws]).T),
        z=results.get("z", np.zeros(0)).reshape(len(t), -1 if job.units else 0),
        seconds=seconds,
        spike_times=spike_steps[inside] * job.dt,
        spike_units=results.get("spike_i", none)[inside],
        peak_drive=results.get("peak", np.zeros(0)),
        waiting_steps=results.get("waiting_t", none).astype(int),
        waiting_units=waiting,
        backlog=float((results["waiting_z"] / values["units.theta"][waiting]).max()) if len(waiting) else 0.0,
    )


def _loop(job: Job, system: Stacked) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the weights of each Synapses object of `standalone_build`, and the numbers of its groups."""
    laws = job.feedback.laws
    ideal = job.feedback.impulsive
    wiring = {"flow": system.analogue if ideal and not job.units else system.flow, "output": system.output}
    values: dict[str, np.ndarray] = {}
    if system.terms:
        wiring["shift"] = sparse.csr_array(system.shift @ np.column_stack([term.size for term in system.terms]))
        first, last = np.minimum([in_steps(term, job.dt) for term in system.terms], 1e15).T
        pace = [term.fades and job.dt / system.move_time for term in system.terms]
        values |= {"terms.begin": first, "terms.finish": last, "terms.pace": np.array(pace)}
    if not ideal:
        wiring |= {"asking": system.command, "holding": system.held, "unwinding": system.unwind}
        wiring["carrying"] = system.level if job.units else sparse.eye_array(system.command.shape[0])
        room = np.clip(np.vstack([law.bounds - law.bias[:, None] for law in laws]), -1e300, 1e300)
        values |= {
            f"{group}.{key}": side
            for group in ("command", "level")
            for key, side in zip(("low", "high"), room.T, strict=True)
        }
        values["command.every"] = np.repeat(job.feedback.strides(job.dt), [len(law.K) for law in laws])
        values |= {"loop.every": system.every, "loop.phase": system.phase}
    if job.units:
        encoder, directions = (
            block_diagonal([getattr(u, key) for u in job.units]) for key in ("encoder", "directions")
        )
        wiring["drive"] = encoder @ system.command if ideal else encoder
        holds = np.repeat([law.holds for law in laws], [units.count for units in job.units])
        for name, kept in (("jump", ~holds), *([] if ideal else [("gather", holds)])):
            wiring[name] = system.jump @ directions @ sparse.diags_array(kept.astype(float))
    return {name: matrix for name, matrix in wiring.items() if matrix.count_nonzero()}, values


def _unit_values(job: Job, coupled: bool) -> dict[str, np.ndarray]:
    keep, gain = np.hstack([units.coefficients(job.dt) for units in job.units])
    values = {
        "units.keep": keep,
        "units.gain": gain,
        "units.theta": np.concatenate([units.thresholds for units in job.units]),
        "units.self_reset": np.concatenate([np.diag(units.resets) for units in job.units]),
    }
    if any(units.period for units in job.units):
        values["units.every"] = job.unit_strides
    return values | ({"units_lateral.weight": lateral_resets(job.units)[2]} if coupled else {})


def _execute(program: Path, arrays: dict[str, np.ndarray], arguments: list[str]) -> tuple[dict[str, np.ndarray], float]:
    with tempfile.TemporaryDirectory(prefix="neuroctl-") as scratch:
        for name, array in arrays.items():
            array.astype(float).tofile(Path(scratch, name))
            # Brian2 reads an array of one from the command line, and any other from a file.
            arguments = [
                *arguments,
                f"{name}={float(array[0])!r}" if len(array) == 1 else f"{name}={Path(scratch, name)}",
            ]
        started = time.perf_counter()
        command = [str(program / PROGRAM), "--results_dir", scratch + os.sep, *arguments]
        finished = subprocess.run(command, cwd=program, capture_output=True, text=True, check=False)
        seconds = time.perf_counter() - started
        if finished.returncode or finished.stderr:
            raise InputError(
                f"the standalone program failed ({finished.stderr.strip()[-300:] or finished.returncode}); "
                f"delete {program} to rebuild it, or use --engine brian2"
            )
        files = json.loads((program / "monitors.json").read_text())
        return {key: np.fromfile(Path(scratch, name), dtype) for key, (name, dtype) in files.items()}, seconds
