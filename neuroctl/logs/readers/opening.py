"""From a path or a table to a source. A file is known by its content, not its name."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from neuroctl.base.errors import InputError
from neuroctl.base.files import decode, native, read_bytes
from neuroctl.logs.readers import containers
from neuroctl.logs.readers.arrays import ArraySource, FrameSource
from neuroctl.logs.readers.dialects import text_source
from neuroctl.logs.readers.names import Column
from neuroctl.logs.readers.table import Source

MAX_BYTES = 1_000_000_000
_HDF5 = b"\x89HDF\r\n\x1a\n"


def opened(given: Any, columns: Sequence[Column] = (), decimal: str | None = None, sheet: str | None = None) -> Source:
    if isinstance(given, pd.DataFrame):
        return FrameSource(given)
    if isinstance(given, Mapping):
        return ArraySource(given)
    if isinstance(given, np.ndarray):
        return ArraySource({"array": given})
    try:
        path = Path(native(str(Path(given))))
    except TypeError:
        raise InputError(f"must be a path, a DataFrame or a mapping of arrays (got {type(given).__name__})") from None
    raw = read_bytes(path, MAX_BYTES)
    if raw.startswith(b"PK\x03\x04"):
        inside = containers.members(raw)
        if "xl/workbook.xml" in inside:
            return _sheet(containers.sheets_as_text(raw, sheet), columns, decimal)
        if not all(name.endswith(".npy") for name in inside):
            raise InputError("is an archive, or a spreadsheet that is not .xlsx; save the log as .xlsx or CSV")
        return ArraySource(containers.load_npz(raw))
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old .xls file, or has a password; save the log as .xlsx or CSV")
    if raw.startswith(b"PAR1"):
        return containers.ParquetSource(raw)
    if _HDF5 in (raw[:8], raw[512:520]):
        return ArraySource(containers.load_hdf5(raw))
    if path.suffix.lower() == ".mat" or raw.startswith(b"MATLAB 5.0"):
        return ArraySource(containers.load_mat(raw))
    text = decode(raw)
    del raw
    return text_source(text, columns, decimal)


def _sheet(texts: Mapping[str, str], columns: Sequence[Column], decimal: str | None) -> Source:
    """Return the sheet that holds the columns; with none named, the longest."""
    if not texts:
        raise InputError("is empty; record the experiment again")
    sources = {title: text_source(text, columns, decimal) for title, text in texts.items()}
    fitting = [title for title, source in sources.items() if source.names and all(map(source.has, columns))]
    title = max(fitting or texts, key=lambda title: texts[title].count("\n"))
    if len(fitting) > 1 and columns:
        other = next(candidate for candidate in fitting if candidate != title)
        sources[title].warnings += (f"sheet {title!r} was read, though {other!r} has the columns too; set `sheet`",)
    return sources[title]
