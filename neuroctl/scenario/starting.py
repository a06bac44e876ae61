"""`init`: a commented scenario to edit, from a built-in example or for the user's own log, with every guess marked."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from neuroctl.common.errors import InputError, suggestion
from neuroctl.common.files import PathLike, printable, readable, replacing
from neuroctl.logs.readers.survey import LoggedSignal, Survey, survey
from neuroctl.logs.readers.times import names_a_unit
from neuroctl.logs.source import LogFile
from neuroctl.scenario.loading import EXAMPLES, example_names
from neuroctl.scenario.model import FORMAT

# The keys of a table, each with its value and a remark.
_Keys = dict[str, tuple[Any, str]]
_MOST_STEPS_OF_A_STEP_TEST = 4
# A step of more than so many usual ones is a pause.
_LONGEST_STEP = 3
_NO_UNIT = 'GUESS: it names no unit. Write "s", "ms", "us", "min" or "h", with no question mark'
_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6}
# Times since 1970 that are above these sizes are in these units.
_EPOCHS = ((1e17, "ns"), (1e14, "us"), (1e11, "ms"))


def scenario_for(logs: Sequence[Path], out: Path) -> tuple[str, list[str], list[str]]:
    """Return the scenario's text, a line for each signal, and the lines to check."""
    found = survey(logs)
    inputs, outputs, doubt = found.roles
    signals = [printable(str(signal)) for signal in found.signals]
    guess = "GUESS, NOT SURE" if doubt else "GUESS"
    keys: _Keys = {
        "inputs": ([signal.column for signal in inputs], f"{guess}: what the controller may set"),
        "outputs": ([signal.column for signal in outputs], f"{guess}: what it is to hold at the target"),
    }
    remarks = [printable(f"Not sure of the columns: {doubt}.")] if doubt else []
    if found.unused:
        unused = ", ".join(signal.label for signal in found.unused)
        remarks.append(printable(f"Not used: {unused}. The outputs alone are enough for most rigs."))
    if max(signal.changes for signal in inputs) <= _MOST_STEPS_OF_A_STEP_TEST:
        remarks.append("This is a step test. It gives a design, and several steps up and down give a firmer one.")
    if not any(signal.moves for signal in inputs):
        keys["inputs_before"] = ([0] * len(inputs), "GUESS: the input before the first row, which already has the step")
    keys = _with_timing(keys, found, logs)
    files = [readable(_relative(log, out)) for log in logs]
    ranges = [[float(f"{side:.4g}") for side in _range(signal)] for signal in inputs]
    lines = [
        "# Check each line that is marked GUESS. The log's signals are:",
        *(f"#   {line}" for line in signals),
        *(f"# {remark}" for remark in remarks),
        _line("format", FORMAT),
        "",
        "[[agents]]",
        _line("name", printable(readable(logs[0].stem))[:200]),
        _line("target", [_target(signal) for signal in outputs], "GUESS: where to hold each output"),
        f"# input_limits = {ranges}  # GUESS: the log's range; set what the actuators can give, and remove the first #",
        "",
        "[agents.log]",
        _line("file", files if len(files) > 1 else files[0]),
        *(_line(key, *entry) for key, entry in keys.items()),
        "# sensors = []  # other signals that it may read; none that follows an input at once, as a current does",
    ]
    return "\n".join(lines) + "\n", signals, [*remarks, *(line for line in lines if "  # GUESS" in line)]


def _with_timing(keys: _Keys, found: Survey, logs: Sequence[Path]) -> _Keys:
    """Add the first way of timing the rows with which the log can be read. A scenario that cannot is never written."""
    errors = []
    for timing in _timings(found):
        try:
            LogFile(file=tuple(map(str, logs)), **{key: value for key, (value, _) in (timing | keys).items()}).read()
        except InputError as error:
            errors.append(error)
        else:
            return timing | keys
    raise errors[0]


def _timings(found: Survey) -> Iterator[_Keys]:
    if found.timed:
        yield {}
    step = found.sample_time
    if found.times:
        columns = list(dict.fromkeys(signal.column for signal in found.times))
        time: _Keys = {"time": (columns if len(columns) > 1 else columns[0], "GUESS: the time of each row")}
        unit = _likely_unit(found.times[0])
        yield time | ({"time_unit": (unit, _NO_UNIT if "?" in unit else "GUESS: the time since 1970")} if unit else {})
        yield time | {"time_unit": ("s?", _NO_UNIT)}
        for spare in found.spare_times:
            if unit := _unit_beside(spare, found.times[0]):
                yield {
                    "time": (spare.column, f"GUESS: the time of each row, since {found.times[0].label} is too rough"),
                    "time_unit": (unit, f"GUESS: by {found.times[0].label}"),
                }
        if step is None and (usual := _usual_step(found.times[0].values)) > 0:
            remark = "GUESS, NOT SURE: its times repeat, skip or go back, so set the seconds between rows"
            doubt: _Keys = {"time_unit": ("s?", "remove this line once sample_time is right")}
            yield {"sample_time": (float(f"{usual:.6g}"), remark)} | (doubt if unit else {})
    if step is not None:
        yield {"sample_time": (float(step), "GUESS: seconds between rows, as the file states")}
    remark = (
        "GUESS, NOT SURE: no column could be read as times. Set the seconds between rows, or name the `time` column"
    )
    yield {"sample_time": (1.0, remark), "time_unit": ("s?", "remove this line once sample_time is right")}


def _usual_step(times: np.ndarray) -> float:
    """Stamps that come in batches have the right mean step, and the wrong median. Pauses are left out."""
    steps = np.diff(times) * np.sign(times[-1] - times[0])
    if (steps <= 0).all() or (steps < 0).any():
        return float(np.median(np.abs(np.diff(times))))
    return float(steps[steps <= _LONGEST_STEP * np.median(steps[steps > 0])].mean())


def _unit_beside(clock: LoggedSignal, other: LoggedSignal) -> str | None:
    """Return the unit in which a clock spans as long as another, which is in seconds."""
    ratio = np.ptp(other.values) / np.ptp(clock.values)
    return next((unit for unit, size in _UNITS.items() if np.isclose(ratio, size, rtol=0.1, atol=0)), None)


def _likely_unit(time: LoggedSignal) -> str | None:
    """Return the unit of a time that names none, with a question mark unless it counts from 1970."""
    if names_a_unit(str(time.column)) or not time.is_numeric:
        return None
    largest = np.abs(time.values).max()
    for size, unit in _EPOCHS:
        if largest > size:
            return unit
    step = np.median(np.abs(np.diff(time.values)))
    if 1e9 < time.values.min() < 3e9:
        return None
    if (time.values % 1).any() or step < 5:
        return "s?"
    return "us?" if step >= 2000 and time.words == "timestamp" else "ms?" if step < 2000 and step % 5 else "s?"


def _range(signal: LoggedSignal) -> tuple[float, float]:
    values = signal.values if signal.moves else np.r_[0.0, signal.values]
    return values.min(), values.max()


def _target(signal: LoggedSignal) -> float:
    """Return a round value that lies well inside what the log shows, and away from its start."""
    low, high = np.percentile(signal.values, [5, 95])
    share = 0.75 if signal.values[0] < (low + high) / 2 + 0.2 * (high - low) else 0.25
    digits = 1 - int(np.floor(np.log10((high - low) or np.ptp(signal.values))))
    return float(round(low + share * (high - low), digits))


def _relative(log: Path, out: Path) -> str:
    try:
        return Path(os.path.relpath(log.resolve(), out.resolve())).as_posix()
    except ValueError:  # on another drive
        return log.resolve().as_posix()


def _line(key: str, value: Any, remark: str = "") -> str:
    values: Sequence[Any] = value if isinstance(value, list) else [value]
    text = ", ".join(tomli_w.dumps({"v": item}).removeprefix("v = ").rstrip("\n") for item in values)
    return f"{key} = {f'[{text}]' if isinstance(value, list) else text}" + (f"  # {remark}" if remark else "")


def init(example: PathLike | Sequence[PathLike] = "motor", out: PathLike = ".") -> list[Path]:
    """Write a commented scenario into a folder, and return the files, scenario first.

    Parameters
    ----------
    example : str, path or sequence of paths
        A built-in example, which is copied with its log; or a log file, whose columns are guessed; or several files
        that each hold some of the signals.
    out : path
        The folder to write to.
    """
    return started(example, out)[0]


def started(given: PathLike | Sequence[PathLike], out: PathLike) -> tuple[list[Path], list[str], list[str]]:
    """Return the files; and for a log, its signals and the lines that are guesses."""
    sources: Sequence[Any] = given if isinstance(given, list | tuple) and given else [given]
    example, *others = sources
    signals: list[str] = []
    guesses: list[str] = []
    if str(example) in example_names() and not others:
        sources = sorted(EXAMPLES.glob(f"{example}.*"), reverse=True)
        copies = {Path(out) / source.name: source.read_bytes() for source in sources}
    elif Path(example).suffix or Path(example).exists():
        text, signals, guesses = scenario_for([Path(each) for each in (example, *others)], Path(out))
        copies = {Path(out) / f"{Path(example).stem}.toml": text.encode(errors="replace")}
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
