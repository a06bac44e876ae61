"""From a file or a DataFrame to a Log."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from neuroctl.base.errors import InputError, located
from neuroctl.base.files import decode, read_bytes
from neuroctl.logs.columns import LogColumns
from neuroctl.logs.log import Log
from neuroctl.logs.readers import arrays
from neuroctl.logs.readers.names import Column
from neuroctl.logs.readers.numbers import to_numbers
from neuroctl.logs.readers.table import RawTable, bad_cell
from neuroctl.logs.readers.text import read_text
from neuroctl.logs.readers.times import to_seconds

MAX_BYTES = 1_000_000_000


def read(source: Any, spec: LogColumns) -> Log:
    roles = {role: getattr(spec, role) for role in ("inputs", "states", "outputs", "sensors", "derivatives")}
    timing = [] if spec.time is None else [spec.time]
    columns = list(dict.fromkeys([*timing, *(column for role in roles.values() for column in role or ())]))
    label = "the table" if isinstance(source, pd.DataFrame | Mapping) else str(source)
    with located(label):
        table = _table(source, columns, spec.decimal)
        series = {
            role: [s for column in chosen for s in table.columns[column]] for role, chosen in roles.items() if chosen
        }
        signals = {
            role: np.column_stack([to_numbers(column, table.decimal, table.place) for column in chosen])
            for role, chosen in series.items()
        }
        names = {role: [str(column.name) for column in chosen] for role, chosen in series.items()}
        for role, values in signals.items():
            if (blank := np.isnan(values).all(axis=0)).any():
                raise InputError(f"column {names[role][blank.argmax()]!r} has no values; choose another, or record it")
        t, guesses = None, list[str]()
        if spec.time is not None:
            t, order = _ordered_times(table, spec.time, spec.time_unit, guesses.append)
            signals = {role: values[order] for role, values in signals.items()}
        log = Log(
            t=t,
            sample_time=spec.sample_time,
            inputs=signals["inputs"],
            states=signals.get("states"),
            sensors=signals.get("sensors"),
            outputs=signals.get("outputs"),
            derivatives=signals.get("derivatives"),
            noise=spec.noise,
            output_noise=spec.output_noise,
            derivative_noise=spec.derivative_noise,
            input_names=names["inputs"],
            state_names=names.get("states"),
            sensor_names=names.get("sensors"),
            output_names=names.get("outputs", names.get("states")),
            source=label,
        )
    log.warnings = tuple(guesses)
    return log


def _table(source: Any, columns: Sequence[Column], decimal: str | None) -> RawTable:
    if isinstance(source, pd.DataFrame):
        return arrays.read_frame(source, columns)
    if isinstance(source, Mapping):
        return arrays.read_mapping(source, columns)
    path = Path(source)
    raw = read_bytes(path, MAX_BYTES)
    if raw.startswith(b"PK\x03\x04"):
        return arrays.read_mapping(arrays.load_npz(raw), columns)
    if path.suffix.lower() == ".mat":
        return arrays.read_mapping(arrays.load_mat(raw), columns)
    text = decode(raw)
    del raw
    return read_text(text, columns, decimal)


def _ordered_times(
    table: RawTable, time: Column, unit: str | None, on_guess: Callable[[str], None]
) -> tuple[np.ndarray, slice]:
    """Return the times, oldest first, and the slice that puts the rows in that order."""
    column, *more = table.columns[time]
    if more:
        raise InputError(f"time: {time!r} must be one column (got {1 + len(more)})")
    t = to_seconds(column, unit, table.units.get(time, ""), table.decimal, table.place, on_guess)
    steps = pd.Series(t, column.index).dropna().diff()
    if not (steps < 0).any():
        return t, slice(None)
    if not (steps > 0).any():
        return t[::-1], slice(None, None, -1)
    problem = "is earlier than the time before it; sort the rows, or give each experiment a file of its own"
    raise bad_cell(column, steps < 0, table.place, problem)
