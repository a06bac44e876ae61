"""The standalone engine's programs: each is built once, and checked before it is used again."""

import atexit
import hashlib
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np

import brian_models
from neuroctl.base.errors import InputError
from neuroctl.base.files import check_writable
from neuroctl.simulation.engines.job import Job

PROGRAM = "main.exe" if os.name == "nt" else "main"


def cache_folder() -> Path:
    """Return the user's cache; or if that cannot be written, a folder that lasts as long as this process."""
    with suppress(InputError, OSError, RuntimeError):
        stated = os.environ.get("NEUROCTL_CACHE")
        folder = Path(stated or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "neuroctl")).absolute()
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
