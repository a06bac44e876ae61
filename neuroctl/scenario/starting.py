"""`init`: a commented scenario to edit, from a built-in example or for the user's own log."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from neuroctl.base.errors import InputError, suggestion
from neuroctl.base.files import PathLike, replacing
from neuroctl.scenario.loading import EXAMPLES, example_names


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
        from neuroctl.scenario.guessing import scenario_for  # it loads pandas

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
