"""The `standalone` engine: the whole loop as a Brian2 C++ program, built once for each structure and cached."""

import atexit
import hashlib
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from platformdirs import user_cache_path
from scipy import sparse

import brian_models
from brian_models.units import lateral_resets
from neuroctl.common.errors import InputError
from neuroctl.common.files import check_writable
from neuroctl.simulation.engines.job import Job, Trace
from plant_bridge.fused_loop import Stacked, stack
from spiking_controller.arrays import block_diagonal
from spiking_controller.moves import in_steps

PROGRAM = "main.exe" if os.name == "nt" else "main"


def cache_folder() -> Path:
    """Return the user's cache; or if that cannot be written, a folder that lasts as long as this process."""
    with suppress(InputError, OSError, RuntimeError):
        stated = os.environ.get("NEUROCTL_CACHE")
        folder = Path(stated or user_cache_path("neuroctl")).absolute()
        if not stated:
            check_writable(folder)
        return folder
    return _passing_folder()


@cache
def _passing_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="neuroctl-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _checksum(folder: Path) -> str:
    files = sorted(path for path in folder.rglob("*") if path.is_file() and path.name != "checksum")
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def _is_whole(folder: Path) -> bool:
    try:
        return (folder / "checksum").read_bytes() == _checksum(folder).encode() and os.access(folder / PROGRAM, os.X_OK)
    except OSError:
        return False


def program_for(job: Job, structure: dict[str, np.ndarray]) -> Path:
    """Return the folder of the program for this structure, and build it if the cache lacks it."""
    builder = Path(__file__).with_name("standalone_build.py")
    digest = hashlib.sha256(f"{version('brian2')} {platform.platform()}".encode())
    for source in (builder, builder.with_name("preferences.py"), Path(brian_models.__file__).with_name("groups.py")):
        digest.update(source.read_bytes())
    for name, array in structure.items():
        digest.update(f"{name}{array.shape}".encode() + array.tobytes())
    folder = cache_folder() / digest.hexdigest()[:24]
    if _is_whole(folder):
        return folder
    compiler = (os.environ.get("CXX") or "g++").split()[0]
    if os.name != "nt" and not (shutil.which(compiler) and shutil.which("make")):
        raise InputError(
            f"the standalone engine needs a C++ compiler ({compiler}) and make; use --engine brian2 or exact"
        )
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with job.compiling(), tempfile.TemporaryDirectory(dir=folder.parent, prefix="building-") as scratch:
            _build(Path(scratch), structure, folder)
    except OSError as error:
        raise InputError(
            f"{folder.parent}: cannot hold the build ({error.strerror}); set NEUROCTL_CACHE to another folder"
        ) from None
    return folder


def _build(scratch: Path, structure: dict[str, np.ndarray], folder: Path) -> None:
    np.savez(scratch / "structure.npz", allow_pickle=False, **structure)
    # -P keeps the user's folder off the module path; the path of this process finds the same neuroctl.
    command = [sys.executable, "-P", "-m", "neuroctl.simulation.engines.standalone_build", str(scratch)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    built = subprocess.run(command, cwd=scratch, env=environment, capture_output=True, text=True, check=False)
    if built.returncode:
        cause = (built.stderr.strip().splitlines() or ["no message"])[-1]
        raise InputError(
            f"the C++ compiler could not build the standalone program ({cause}); use --engine brian2 or exact"
        )
    kept = scratch / "kept"
    kept.mkdir()
    for part in (scratch / "project" / PROGRAM, scratch / "project" / "static_arrays", scratch / "monitors.json"):
        part.rename(kept / part.name)
    (kept / "checksum").write_text(_checksum(kept))
    if not _is_whole(folder):
        shutil.rmtree(folder, ignore_errors=True)
    try:
        kept.rename(folder)
    except OSError:
        if not _is_whole(folder):  # otherwise another process built the same program first
            raise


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
