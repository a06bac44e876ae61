"""Scenario files, and the built-in examples."""

import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from neuroctl.common.errors import InputError, located, suggestion
from neuroctl.common.files import PathLike, decode, native, read_bytes, readable
from neuroctl.logs.source import LogFile
from neuroctl.scenario.model import Scenario
from neuroctl.scenario.options import SimulationOptions

MAX_BYTES = 50_000_000
EXAMPLES = Path(__file__).parents[1] / "examples"


def example_names() -> list[str]:
    return sorted(path.stem for path in EXAMPLES.glob("*.toml"))


def _path_of(source: PathLike) -> Path:
    path = Path(source)
    if not path.is_file() and str(source) in example_names():
        return EXAMPLES / f"{source}.toml"
    if not path.exists() and not path.suffix:
        raise InputError(f"is neither a file nor a built-in example; {suggestion(str(source), example_names())}")
    return path


def scenario_keys(source: PathLike) -> dict[str, Any]:
    """Return a scenario file's tables as they are written."""
    path = _path_of(source)
    try:
        return _parse(decode(read_bytes(path, MAX_BYTES)))
    except InputError as error:
        if path.suffix.lower() == ".toml" or not path.is_file():
            raise
        raise InputError(f"{error}. If it is a log, `neuroctl init` writes a scenario for it") from None


def load_scenario(source: PathLike) -> Scenario:
    """Read a scenario.

    Parameters
    ----------
    source : str or path
        A TOML file, or the name of a built-in example.
    """
    with located(str(source)):
        path = _path_of(source)
        keys = scenario_keys(source)
        if not any(key.casefold() == "name" for key in keys):
            keys["name"] = readable(path.stem)
        scenario = Scenario(**keys)
        scenario.game()
    agents = [
        agent.model_copy(update={"log": tuple(_beside(path, log) for log in agent.log if isinstance(log, LogFile))})
        for agent in scenario.agents
    ]
    return scenario.model_copy(update={"agents": tuple(agents)})


def resolve(scenario: Scenario | PathLike, **simulation: Any) -> Scenario:
    """Return the scenario, with the [simulation] keys that are not None replaced."""
    loaded = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    given = {key: value for key, value in simulation.items() if value is not None}
    return loaded.model_copy(update={"simulation": SimulationOptions(**(dict(loaded.simulation) | given))})


def _parse(text: str) -> dict[str, Any]:
    with suppress(tomllib.TOMLDecodeError, RecursionError):
        return tomllib.loads(text)
    try:
        return tomllib.loads(text.replace("\u00a0", " "))  # a web page or a word processor leaves no-break spaces
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = 'Write text as "a/b.csv", in straight quotes; a number as 0.5; a matrix as [[0, 1], [-4, -0.8]]'
        raise InputError(f"is not valid TOML: {error}. {hint}") from None


def _beside(scenario: Path, log: LogFile) -> LogFile:
    files = (scenario.absolute().parent / Path(native(name).strip().replace("\\", "/")) for name in log.file)
    return log.model_copy(update={"file": tuple(map(str, files))})
