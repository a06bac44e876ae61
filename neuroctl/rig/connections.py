"""An agent's device, opened from its scenario with its limits, safe inputs and trip levels."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

from neuroctl.base.errors import InputError, as_input_error, located
from neuroctl.base.files import identifiers
from neuroctl.base.quantities import per_channel, ranges_for
from neuroctl.logs.source import LogFile
from neuroctl.rig.session import Connection
from neuroctl.scenario.model import Agent
from neuroctl.scenario.sources import DeviceTable
from plant_bridge import Device


def open_device(agent: Agent, seed: int, opened: ExitStack) -> Device:
    if not isinstance(agent.device, DeviceTable):
        assert agent.device is not None
        return agent.device
    with located(f"agent {agent.name!r}: device"), as_input_error():
        device = agent.device.open(seed)
    opened.callback(_close, device)
    return device


def _close(device: Device) -> None:
    with suppress(Exception):  # the inputs are safe by now, or that has been said
        getattr(device, "close", lambda: None)()


def connect(
    agent: Agent,
    device: Device,
    tick: float,
    names: tuple[Sequence[str], Sequence[str]],
    outputs: int | None,
    limits: np.ndarray | None,
) -> Connection:
    """`names` are those of the inputs and of the measured signals."""
    m, q = map(len, names)
    with located(f"agent {agent.name!r}"):
        bounds = np.tile([-np.inf, np.inf], (m, 1)) if limits is None else limits
        safe = (
            np.clip(0.0, *bounds.T) if agent.safe_inputs is None else per_channel("safe_inputs", agent.safe_inputs, m)
        )
        if not ((bounds[:, 0] <= safe) & (safe <= bounds[:, 1])).all():
            raise InputError("safe_inputs: must lie within input_limits")
        trips = ranges_for("trip_levels", agent.trip_levels or ((-np.inf, np.inf),), q)
    return Connection(agent.name, device, tick, *names, outputs, bounds, safe, trips)


def fresh_paths(out: Path, agents: Iterable[Agent], tail: str = "") -> list[Path]:
    """Return a file for each agent that does not exist yet. It has its log's name, where the scenario gives one."""
    agents = list(agents)
    taken = list[Path]()
    for agent, stem in zip(agents, identifiers(agent.name for agent in agents), strict=True):
        stated = [Path(log.file[0]) for log in agent.log if isinstance(log, LogFile)]
        named = stated[0].stem if stated and stated[0].suffix.lower() == ".csv" else stem.removeprefix("agent_") or stem
        taken.append(fresh_path(out / f"{named}{tail}.csv", taken))
    return taken


def fresh_path(path: Path, taken: Sequence[Path] = ()) -> Path:
    """A recording cannot be made again, so none is ever overwritten."""
    candidate = path
    number = 1
    while candidate in taken or candidate.exists() or candidate.with_name(candidate.name + ".part").exists():
        number += 1
        candidate = path.with_stem(f"{path.stem}-{number}")
    return candidate
