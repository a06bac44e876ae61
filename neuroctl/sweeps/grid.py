"""The points of a sweep, and what identifies each of them."""

import hashlib
import itertools
import math
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from neuroctl.base.errors import InputError, UnknownKeyError, located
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
    read: dict[str, tuple[Log, ...]] = {}

    def with_logs(agent: Agent) -> Agent:
        if all(isinstance(log, Log) for log in agent.log):
            return agent
        if (key := repr(agent.log)) not in read:
            with located(f"agent {agent.name!r}"):
                read[key] = tuple(agent.recorded_logs())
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
        if isinstance(value, np.ndarray):
            return str(value.shape).encode() + value.tobytes()
        parts: list[Any]
        if isinstance(value, FunctionType):
            used = [value.__globals__.get(name) for name in value.__code__.co_names]
            used = [
                item for item in used if isinstance(item, FunctionType | np.ndarray | int | float | list | tuple | dict)
            ]
            parts = [value.__code__, value.__defaults__, [cell.cell_contents for cell in value.__closure__ or ()], used]
        elif isinstance(value, CodeType):
            parts = [value.co_code, value.co_consts, value.co_names]
        elif isinstance(value, Mapping):
            parts = list(value.items())
        elif isinstance(value, list | tuple):
            parts = list(value)
        else:
            # Anything without plain attributes falls back on its repr, which at worst forces a rerun.
            parts = [type(value).__qualname__, getattr(value, "__dict__", None) or repr(value)]
        return " ".join(map(self, parts)).encode()
