"""The points of a sweep, and what identifies each, so that a finished one need not be run again."""

import hashlib
import itertools
import math
import tomllib
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

import brian_models
import plant_bridge
import spiking_controller
from neuroctl.common.errors import InputError, UnknownKeyError
from neuroctl.logs.log import Log
from neuroctl.scenario.model import Agent, Scenario

MAX_POINTS = 100_000


@dataclass(frozen=True, eq=False)
class Point:
    values: dict[str, Any]
    seed: int
    scenario: Scenario | None  # with its logs read, so that a worker needs no files
    problem: str = ""  # why there is no scenario


def parse_settings(settings: Sequence[str]) -> dict[str, list[Any]]:
    """Read KEY=V1,V2,... Values are TOML, such as 0.5 or [1, 2]; a bare word is text, and `none` removes the key."""
    values: dict[str, list[Any]] = {}
    for setting in settings:
        key, _, text = (part.strip() for part in setting.partition("="))
        if not (key and text) or key in values:
            raise InputError(f"--set {setting}: write each key once, as KEY=V1,V2,..., such as units.leak=0.1,0.2")
        listed = _toml(f"[{text}]")
        values[key] = listed if isinstance(listed, list) else [_toml(word.strip()) for word in text.split(",")]
    return values


def _toml(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return None if text.casefold() == "none" else text


def points(scenario: Scenario, values: Mapping[str, Sequence[Any]], seeds: int) -> Iterator[Point]:
    count = seeds * math.prod(map(len, values.values()))
    if not 0 < count <= MAX_POINTS:
        raise InputError(
            f"a sweep must have from 1 to {MAX_POINTS:,} points (got {count:,}); change the values or seeds"
        )
    read: dict[tuple[int | str, ...], Any] = {}

    def with_logs(agent: Agent) -> Agent:
        if all(isinstance(log, Log) for log in agent.log):
            return agent
        if (key := tuple(id(log) if isinstance(log, Log) else repr(log) for log in agent.log)) not in read:
            read[key] = agent.with_logs_read().log
        return agent.model_copy(update={"log": read[key]})

    for combination in itertools.product(*values.values()):
        chosen = dict(zip(values, combination, strict=True))
        try:
            changed = scenario.changed(chosen)
            changed = changed.model_copy(update={"agents": tuple(map(with_logs, changed.agents))})
        except UnknownKeyError:
            raise
        except InputError as error:
            yield from (Point(chosen, scenario.simulation.seed + k, None, str(error)) for k in range(seeds))
            continue
        for seed in range(changed.simulation.seed, changed.simulation.seed + seeds):
            simulation = changed.simulation.model_copy(update={"seed": seed})
            yield Point(chosen, seed, changed.model_copy(update={"simulation": simulation}))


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
