"""Scenario files, and the built-in examples."""

import re
import tomllib
from pathlib import Path

from neuroctl.errors import InputError, located, suggestion
from neuroctl.files import PathLike, decode, read_bytes, replacing
from neuroctl.scenario.model import Scenario
from neuroctl.scenario.sources import LogFile

MAX_BYTES = 50_000_000
_EXAMPLES = Path(__file__).parents[1] / "examples"


def example_names() -> list[str]:
    return sorted(path.stem for path in _EXAMPLES.glob("*.toml"))


def load_scenario(source: PathLike) -> Scenario:
    """Read a TOML file, or the built-in example of that name."""
    path = Path(source)
    with located(str(source)):
        if not path.is_file() and str(source) in example_names():
            path = _EXAMPLES / f"{source}.toml"
        elif not path.exists() and not path.suffix:
            raise InputError(
                f"is neither a file nor a built-in example; {suggestion(str(source), example_names())}"
            )
        text = decode(read_bytes(path, MAX_BYTES))
        try:
            # A word processor or a web page leaves no-break spaces in the indentation.
            keys = tomllib.loads(re.sub(r"(?m)^[ \t\u00a0]+", "", text))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(
                f"is not valid TOML: {error}. Text needs straight quotes, decimals a point, and a path forward slashes"
            ) from None
        if not any(key.casefold() == "name" for key in keys):
            keys["name"] = path.stem
        scenario = Scenario(**keys)
        scenario.game()
    agents = [
        agent.model_copy(
            update={"log": tuple(_beside(path, log) for log in agent.log if isinstance(log, LogFile))}
        )
        for agent in scenario.agents
    ]
    return scenario.model_copy(update={"agents": tuple(agents)})


def _beside(scenario: Path, log: LogFile) -> LogFile:
    files = (scenario.absolute().parent / Path(name.strip().replace("\\", "/")) for name in log.file)
    return log.model_copy(update={"file": tuple(map(str, files))})


def init(example: str = "motor", out: PathLike = ".") -> list[Path]:
    """Copy a built-in example and its log, if it has one, into a folder. Return the files, scenario first."""
    if example not in example_names():
        raise InputError(f"{example!r} is no built-in example; {suggestion(example, example_names())}")
    copies = {
        Path(out) / source.name: source.read_bytes()
        for source in sorted(_EXAMPLES.glob(f"{example}.*"), reverse=True)
    }
    for target, content in copies.items():
        if target.exists() and not (target.is_file() and target.read_bytes() == content):
            raise InputError(f"{target}: exists, and would be overwritten; choose another folder with --out")
    for target, content in copies.items():
        with replacing(target) as scratch:
            scratch.write_bytes(content)
    return list(copies)
