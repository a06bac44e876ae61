"""Reading text as people save it, and writing files so that nothing is lost."""

import itertools
import json
import os
import re
import tempfile
import unicodedata
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from neuroctl.common.errors import InputError, remark
from neuroctl.common.wording import listing

PathLike = str | os.PathLike[str]
_JSON = json.JSONEncoder(allow_nan=False)


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        if not path.is_file():
            raise InputError(f"{'is not a regular file' if path.exists() else 'no such file'}; check the path")
        if (size := path.stat().st_size) > limit:
            raise InputError(f"has {size / 1e6:.0f} MB, over the limit of {limit / 1e6:.0f} MB; cut or thin it")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check the path and its permissions") from None


def native(name: str) -> str:
    """Return a file's name so that the system can open it. Where its locale cannot spell the name, UTF-8 is meant."""
    try:
        os.fsencode(name)
    except UnicodeEncodeError:
        return os.fsdecode(name.encode(errors="replace"))
    return name


def readable(name: str) -> str:
    """Undo `native`."""
    return name.encode(errors="surrogateescape").decode(errors="replace")


def decode(raw: bytes) -> str:
    """Return the text, with line feeds for line ends."""
    try:
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")  # as Excel saves CSV files on Windows
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("is not a text file; save it as plain text")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` once the block has ended without an error."""
    scratch = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); choose another folder") from None


def write_text(path: Path, text: str) -> Path:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")
    return path


def write_json(path: Path, content: Any) -> Path:
    return write_text(path, _laid_out(plain(content), "\n") + "\n")


def _laid_out(value: Any, new_line: str) -> str:
    """Return indented JSON with one row of numbers to a line. json's own indenting is several times slower."""
    indented = new_line + " "
    if isinstance(value, dict) and value:
        entries = [f"{_JSON.encode(str(key))}: {_laid_out(item, indented)}" for key, item in value.items()]
        return "{" + indented + f",{indented}".join(entries) + new_line + "}"
    if isinstance(value, list) and not set(map(type, value)) <= {int, float}:
        entries = [_laid_out(item, indented) for item in value]
        return "[" + indented + f",{indented}".join(entries) + new_line + "]"
    return _JSON.encode(value)


def plain(value: Any) -> Any:
    """Return `value` in JSON's types. A number that is not finite becomes null."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def identifiers(names: Iterable[str]) -> list[str]:
    """Return distinct names that are safe as C identifiers and as file names on any system."""
    result: dict[str, None] = {}
    for name in names:
        ascii_name = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
        stem = ("agent_" + re.sub(r"[^a-z0-9]+", "_", ascii_name).strip("_"))[:40].rstrip("_")
        while stem in result:
            stem += f"_{len(result) + 1}"
        result[stem] = None
    return list(result)


def printable(text: str) -> str:
    """Return `text` with control characters spelled out, so that a terminal or a plot cannot act on them."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


@contextmanager
def writing_to(out: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{out}: cannot be written ({error.strerror}); choose another folder with --out") from None


@contextmanager
def staged(out: Path, is_ours: Callable[[Path], bool] = lambda _: True) -> Iterator[Path]:
    """Yield a scratch folder whose files move into `out` together, once all of them are written.

    A file that would be replaced, and is not ours to replace, is set aside first.
    """
    with writing_to(out):
        out.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=out, prefix=".writing-") as scratch:
            yield Path(scratch)
            files = [path.relative_to(scratch) for path in Path(scratch).rglob("*") if path.is_file()]
            names = sorted(files, key=lambda name: name == Path("summary.json"))
            with locked(out):
                if taken := [name for name in names if (out / name).is_dir()]:
                    raise InputError(f"{out / taken[0]}: is a folder; move it, or choose another with --out")
                set_aside(out, [name for name in names if (out / name).exists() and not is_ours(out / name)], "edited")
                for name in names:
                    (out / name).parent.mkdir(exist_ok=True)
                for name in names:
                    Path(scratch, name).replace(out / name)


def set_aside(out: Path, names: Sequence[Path], label: str) -> None:
    """Move these files of `out` into a new folder under `earlier`, and say so."""
    if not names:
        return
    folders = (out / "earlier" / (label if number == 1 else f"{label}-{number}") for number in itertools.count(1))
    folder = next(each for each in folders if not each.exists())
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (out / name).rename(folder / name)
    remark("files-kept", f"what {out} held is kept in {folder}: {listing([str(name) for name in names])}")


def locked(folder: Path) -> FileLock:
    """Wait for the folder's other writers."""
    return FileLock(folder / ".lock")


def check_writable(out: Path) -> None:
    """Fail before the work, not after it. Nothing is created."""
    nearest = next(path for path in (out, *out.absolute().parents) if path.exists())
    with writing_to(out):
        tempfile.TemporaryFile(dir=nearest).close()


def as_text(value: Any) -> Any:
    """A spreadsheet would run text that begins like a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value
