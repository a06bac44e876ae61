"""`init`: a commented scenario to edit, from a built-in example or for the user's own log."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import tomli_w

from neuroctl.base.errors import InputError, suggestion
from neuroctl.base.files import PathLike, printable, replacing
from neuroctl.scenario.loading import EXAMPLES, example_names
from neuroctl.scenario.model import FORMAT


def init(example: PathLike = "motor", out: PathLike = ".") -> list[Path]:
    """Write a commented scenario into a folder, and return the files, scenario first.

    Parameters
    ----------
    example : str or path
        A built-in example, which is copied with its log; or a log file, whose columns are guessed.
    out : path
        The folder to write to.
    """
    return started(example, out)[0]


def started(example: PathLike, out: PathLike) -> tuple[list[Path], list[str], list[str]]:
    """Return the files; and for a log, its signals and the lines that are guesses."""
    signals: list[str] = []
    guesses: list[str] = []
    if str(example) in example_names():
        sources = sorted(EXAMPLES.glob(f"{example}.*"), reverse=True)
        copies = {Path(out) / source.name: source.read_bytes() for source in sources}
    elif Path(example).suffix or Path(example).exists():
        signals, text = _scenario_for(Path(example), Path(out))
        guesses = [line for line in text.splitlines() if "  # GUESS" in line]
        copies = {Path(out) / f"{Path(example).stem}.toml": text.encode()}
    else:
        hint = suggestion(str(example), example_names())
        raise InputError(f"{str(example)!r} is no built-in example, and no file; {hint}")
    for target, content in copies.items():
        if target.exists() and not (target.is_file() and target.read_bytes() == content):
            raise InputError(f"{target}: exists, and would be overwritten; choose another folder with --out")
    for target, content in copies.items():
        with replacing(target) as scratch:
            scratch.write_bytes(content)
    return list(copies), signals, guesses


def _line(key: str, value: Any, remark: str = "") -> str:
    values: Sequence[Any] = value if isinstance(value, list) else [value]
    text = ", ".join(tomli_w.dumps({"v": item}).removeprefix("v = ").rstrip("\n") for item in values)
    return f"{key} = {f'[{text}]' if isinstance(value, list) else text}" + (f"  # {remark}" if remark else "")


def _scenario_for(log: Path, out: Path) -> tuple[list[str], str]:
    from neuroctl.logs.readers.survey import survey

    found = survey(log)
    signals = [printable(str(signal)) for signal in found.signals]
    if found.timed:
        timing = "# The file gives the times."
    elif found.time is not None:
        timing = _line(
            "time", found.time, 'GUESS: in the unit that it names, or else in seconds; time_unit = "ms" overrides'
        )
    elif found.sample_time is not None:
        timing = _line("sample_time", float(found.sample_time), "GUESS: seconds between rows, as the file states")
    else:
        timing = _line("sample_time", 1.0, "GUESS: the file has no times, so set the seconds between its rows")
    targets = [float(f"{signal.values.mean() + signal.values.std():.3g}") for signal in found.outputs]
    ranges = [[float(f"{side:.4g}") for side in (signal.values.min(), signal.values.max())] for signal in found.inputs]
    try:
        file = Path(os.path.relpath(log.resolve(), out.resolve()))
    except ValueError:  # on another drive
        file = log.resolve()
    lines = [
        "# Check each line that is marked GUESS. The log's signals are:",
        *(f"#   {line}" for line in signals),
        _line("format", FORMAT),
        "",
        "[[agents]]",
        _line("name", printable(log.stem)[:200]),
        _line("target", targets, "GUESS: where to hold each output"),
        f"# input_limits = {ranges}  # GUESS: the log's range; set what the actuators can give, and remove the first #",
        "",
        "[agents.log]",
        _line("file", file.as_posix()),
        timing,
        _line("inputs", [signal.column for signal in found.inputs], "GUESS: what the controller may set"),
        _line("outputs", [signal.column for signal in found.outputs], "GUESS: what it is to hold at the target"),
        "# sensors = []  # any other signals that it may read",
    ]
    return signals, "\n".join(lines) + "\n"
