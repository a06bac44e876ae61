"""The wanted columns of a DataFrame, a mapping, or a .npz or .mat file. Nothing is unpickled."""

import io
import zipfile
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.io import loadmat, whosmat

from neuroctl.base.errors import InputError
from neuroctl.logs.readers.names import Column, position
from neuroctl.logs.readers.table import RawTable

_MAX_UNPACKED = 2_000_000_000


def read_frame(frame: pd.DataFrame, columns: Sequence[Column]) -> RawTable:
    if frame.index.name is not None and frame.index.name not in frame.columns:
        frame = frame.assign(**{str(frame.index.name): frame.index})
    header, rows = [str(name) for name in frame.columns], pd.RangeIndex(1, len(frame) + 1)
    found = {column: position(column, header) for column in columns}
    return RawTable({c: [frame.iloc[:, k].set_axis(rows).rename(header[k])] for c, k in found.items()}, {}, "row")


def read_mapping(arrays: Mapping[str, Any], columns: Sequence[Column]) -> RawTable:
    """A name selects a whole array, with all its columns. A number selects a column of the only array."""
    header = [str(name) for name in arrays]
    values = list(arrays.values())
    if len(values) == 1 and np.asarray(values[0]).dtype.names:
        return read_frame(pd.DataFrame(np.ravel(values[0])), columns)
    if any(isinstance(column, int) for column in columns):
        if len(values) != 1:
            raise InputError(f"holds several arrays, so columns have no numbers; name them: {', '.join(header)}")
        return read_frame(
            pd.DataFrame(_upright(header[0], values[0])).rename(columns=lambda k: f"column {k + 1}"), columns
        )
    selected: dict[Column, list[pd.Series]] = {}
    for column in columns:
        name = header[k := position(column, header)]
        array = _upright(name, values[k])
        names = [name] if array.shape[1] == 1 else [f"{name}[{j + 1}]" for j in range(array.shape[1])]
        selected[column] = [
            pd.Series(array[:, j], pd.RangeIndex(1, len(array) + 1), name=n) for j, n in enumerate(names)
        ]
    lengths = {str(column): len(series[0]) for column, series in selected.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"the arrays must have one row for each time (got lengths {lengths})")
    return RawTable(selected, {}, "row")


def _upright(name: str, value: Any) -> np.ndarray:
    """Return the array with time down the rows: a usable log has more times than signals."""
    array = np.atleast_2d(np.squeeze(np.asarray(value)))
    if array.ndim != 2 or not array.size or array.dtype.kind in "OV":
        raise InputError(f"{name!r}: must be a vector or matrix of numbers (got {array.dtype}, shape {array.shape})")
    return array.T if array.shape[1] > array.shape[0] else array


def load_npz(raw: bytes) -> dict[str, np.ndarray]:
    try:
        members = zipfile.ZipFile(io.BytesIO(raw)).infolist()
        if not all(member.filename.endswith(".npy") for member in members):
            raise InputError("is a spreadsheet or an archive; save the log as CSV")
        _check_unpacked(sum(member.file_size for member in members))
        with np.load(io.BytesIO(raw), allow_pickle=False) as archive:
            return dict(archive)
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in many ways
        raise InputError(f"cannot be read as .npz ({error}); save plain numeric arrays with numpy.savez") from None


def load_mat(raw: bytes) -> dict[str, np.ndarray]:
    try:
        _check_unpacked(sum(8 * np.prod(shape, dtype=float) for _, shape, _ in whosmat(io.BytesIO(raw))))
        content = loadmat(io.BytesIO(raw), simplify_cells=True)
    except InputError:
        raise
    except Exception as error:  # as above
        raise InputError(f"cannot be read as .mat ({error}); save plain matrices with save -v7") from None
    content = {name: value for name, value in content.items() if not name.startswith("__")}
    structs = [value for value in content.values() if isinstance(value, dict)]
    return structs[0] if len(content) == len(structs) == 1 else content


def _check_unpacked(size: float) -> None:
    if size > _MAX_UNPACKED:
        raise InputError(
            f"unpacks to {size / 1e9:.1f} GB, over the limit of {_MAX_UNPACKED / 1e9:.0f} GB; cut or thin it"
        )
