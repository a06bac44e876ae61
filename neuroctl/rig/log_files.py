"""The files that a rig's rows go to. A recording cannot be made again, so none is ever overwritten or lost."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from neuroctl.base.files import as_text, identifiers, native, writing_to
from neuroctl.logs.log import RECORDED_TIME
from neuroctl.logs.source import LogFile
from neuroctl.rig.connections import Connection
from neuroctl.scenario.model import Agent


def fresh_paths(out: Path, agents: Iterable[Agent], tail: str = "") -> list[Path]:
    """Return a file for each agent that does not exist yet. It has its log's name, where the scenario gives one."""
    agents = list(agents)
    taken = list[Path]()
    for agent, stem in zip(agents, identifiers(agent.name for agent in agents), strict=True):
        stated = [Path(log.file[0]) for log in agent.log if isinstance(log, LogFile)]
        named = stated[0].stem if stated and stated[0].suffix.lower() == ".csv" else stem.removeprefix("agent_") or stem
        taken.append(fresh_path(out / native(f"{named}{tail}.csv"), taken))
    return taken


def fresh_path(path: Path, taken: Sequence[Path] = ()) -> Path:
    """Return the path, with a number if it is taken."""
    candidate = path
    number = 1
    while candidate in taken or candidate.exists() or candidate.with_name(candidate.name + ".part").exists():
        number += 1
        candidate = path.with_stem(f"{path.stem}-{number}")
    return candidate


@contextmanager
def written(connection: Connection) -> Iterator[None]:
    """Rows go to a .part file as they come, so that even a killed process keeps them. It takes its name at the end."""
    if connection.path is None:
        yield
        return
    part = connection.path.with_name(connection.path.name + ".part")
    with writing_to(connection.path.parent):
        connection.path.parent.mkdir(parents=True, exist_ok=True)
        connection.file = part.open("x", encoding="utf-8", newline="")
        csv.writer(connection.file, lineterminator="\n").writerow(
            map(as_text, [RECORDED_TIME, *connection.input_names, *connection.measured_names])
        )
    try:
        yield
    finally:
        with suppress(OSError):
            connection.file.close()
        with writing_to(connection.path.parent):
            part.replace(connection.path)
