"""What identifies a sweep's point, so that a finished one need not be run again."""

import hashlib
import uuid
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

import brian_models
import plant_bridge
import spiking_controller
from neuroctl.scenario.model import Agent


@cache
def software() -> str:
    """Return a digest of the code that a result depends on. A version alone would miss an edited checkout."""
    digest = hashlib.sha256(" ".join(map(version, ("brian2", "clarabel", "cvxpy", "numpy", "scipy"))).encode())
    libraries = [Path(str(module.__file__)).parent for module in (brian_models, plant_bridge, spiking_controller)]
    for package in (Path(__file__).parents[1], *libraries):
        for source in sorted(package.rglob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()


class Fingerprints:
    """Digests of content, equal across processes. Objects that many points share are read once."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Any, str]] = {}

    def __call__(self, value: Any) -> str:
        if value is None or isinstance(value, str | bytes | int | float | complex):
            return repr(value)
        if id(value) not in self._known:
            self._known[id(value)] = value, "cycle"
            self._known[id(value)] = value, hashlib.sha256(self._content(value)).hexdigest()[:32]
        return self._known[id(value)][1]

    def _content(self, value: Any) -> bytes:
        if isinstance(value, Agent) and not value.is_data:
            return uuid.uuid4().bytes  # no digest of code can be complete, so it matches nothing from before
        if isinstance(value, np.ndarray):
            return f"{value.shape}{value.dtype}".encode() + value.tobytes()
        if isinstance(value, Mapping):
            parts = list(value.items())
        elif isinstance(value, list | tuple):
            parts = list(value)
        else:
            # Anything without plain attributes falls back on its repr, which at worst forces a rerun.
            parts = [type(value).__qualname__, getattr(value, "__dict__", None) or repr(value)]  # type: ignore[list-item]
        return " ".join(map(self, parts)).encode()
