"""One recorded experiment."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from neuroctl.common.errors import InputError
from neuroctl.common.findings import Finding
from neuroctl.common.keys import listed, seconds, stamps_in_seconds

MAX_ROWS = 10_000_000
RECORDED_TIME = "time (s)"  # the time column of the logs that neuroctl writes
MAX_STATES = 60
MAX_INPUTS = 30
MAX_MEASURED = 12  # outputs and sensors, in a log without states
# A step this many times the median one is a gap: rows are missing, and the input in it is unknown.
_GAP = 1.6


class Log:
    """A recording, with one row for each time. NaN marks an empty cell.

    Its arrays are `t`, the inputs `u`, the outputs `y`, and all that is measured, `x`.

    Parameters
    ----------
    inputs : array (rows, inputs)
        What was applied. Each is held from its row to the next.
    states : array (rows, states), optional
        The whole state, if it was measured.
    outputs : array (rows, outputs), optional
        The signals to hold at a target. With `states`, they default to those.
    sensors : array (rows, sensors), optional
        More measured signals, for a log without `states`.
    loads : array (rows, loads), optional
        Measured signals that act on the rig, but are not ours to set. They are fed forward, and read after the sensors.
    t : array (rows,), optional
        The time of each row, in seconds or as dates.
    sample_time : float, optional
        Seconds between rows, in place of `t`.
    noise, output_noise : float or array, optional
        Bounds on the errors of the states and of the outputs, in their units. Left out, they are estimated.
    derivatives, derivative_noise : array, optional
        For the paper's method: dx/dt in each row, and the bound on its error plus the disturbance.
    input_names, state_names, output_names, sensor_names, load_names : sequence of str, optional
        A name for each column.
    source : str
        What messages call this log.
    inputs_before : array (inputs,), optional
        The inputs that were held for long before the first row, so that the rig starts at rest.
    """

    def __init__(
        self,
        *,
        inputs: ArrayLike,
        states: ArrayLike | None = None,
        outputs: ArrayLike | None = None,
        sensors: ArrayLike | None = None,
        loads: ArrayLike | None = None,
        t: ArrayLike | None = None,
        sample_time: Any = None,
        noise: ArrayLike | None = None,
        output_noise: ArrayLike | None = None,
        derivatives: ArrayLike | None = None,
        derivative_noise: ArrayLike | None = None,
        input_names: Sequence[str] | None = None,
        state_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        sensor_names: Sequence[str] | None = None,
        load_names: Sequence[str] | None = None,
        source: str = "arrays",
        inputs_before: ArrayLike | None = None,
    ) -> None:
        self.has_states = states is not None
        if states is None:
            states, state_names = _measured(outputs, sensors, output_names, sensor_names)
        elif sensors is not None or loads is not None:
            raise InputError("sensors and loads: are for a log without `states`; leave those out")
        self.loads = 0  # how many of the measured signals, at their end
        if loads is not None:
            more = _columns("loads", loads, len(np.asarray(states)), MAX_MEASURED - np.shape(states)[1])
            states, state_names = np.c_[states, more], (*(state_names or ()), *_names("w", load_names, more))
            self.loads = more.shape[1]
        self.x = _columns("states", states, None, MAX_STATES)
        rows, n = self.x.shape
        self.u = _columns("inputs", inputs, rows, MAX_INPUTS)
        self.y = self.x if outputs is None else _columns("outputs", outputs, rows, MAX_STATES)
        self.derivatives = None if derivatives is None else _columns("derivatives", derivatives, rows, n)
        if self.derivatives is not None and self.derivatives.shape[1] != n:
            raise InputError(f"derivatives: must have one column for each of the {n} states")
        self.t = _times(t, sample_time, rows)
        self.noise = _bound("noise", noise, n)
        self.output_noise = _bound("output_noise", output_noise, self.y.shape[1])
        self.derivative_noise = _bound("derivative_noise", derivative_noise, n)
        self.input_names = _names("u", input_names, self.u)
        self.state_names = _names("x", state_names, self.x)
        self.source = source
        self.inputs_before = _inputs_before(inputs_before, self.u.shape[1])
        self.set_point_moves = False  # whether it was recorded under feedback, with a set point that was moved
        self.added_rows = 0  # rows of rest that were put before the recorded ones
        self.findings: tuple[Finding, ...] = ()  # what its reader had to guess; a design passes these on
        self.notes: tuple[str, ...] = ()  # and what it did to the signals
        self.read_with: dict[str, Any] = {}  # the keys for its file's times and numbers, which later logs share
        # For each output, the state that it repeats, or None if it is measured apart.
        self.output_states = tuple(
            next((i for i in range(n) if np.array_equal(column, self.x[:, i], equal_nan=True)), None)
            for column in self.y.T
        )
        repeats = [f"y{k + 1}" if i is None else self.state_names[i] for k, i in enumerate(self.output_states)]
        self.output_names = _names("y", repeats if output_names is None else output_names, self.y)
        self._merge_repeated_rows()
        self.usable = self._usable_steps()
        self._check_stamps_not_rounded()

    @property
    def warnings(self) -> tuple[str, ...]:
        """What its reader had to guess, in words."""
        return tuple(map(str, self.findings))

    @property
    def sizes(self) -> tuple[int, int, int]:
        """(states, inputs, outputs)."""
        return self.x.shape[1], self.u.shape[1], self.y.shape[1]

    @property
    def sample_time(self) -> float:
        """The median step, in seconds."""
        steps = np.diff(self.t)
        return float(np.median(steps[steps > 0]))

    def _merge_repeated_rows(self) -> None:
        """A row written twice, or once before and once after an input's change, counts once: the later."""
        repeated = (np.diff(self.t) == 0) & (self.x[1:] == self.x[:-1]).all(axis=1)
        if repeated.any():
            keep = np.append(~repeated, True)
            self.t = self.t[keep]
            self.u = self.u[keep]
            self.x = self.x[keep]
            self.y = self.y[keep]
            self.derivatives = None if self.derivatives is None else self.derivatives[keep]
        steps = np.diff(self.t)
        if not (steps > 0).any():
            raise InputError("time: needs at least two rows at different times; check the time column")
        if (steps == 0).mean() > 0.25:
            raise InputError(
                f"time: {(steps == 0).mean():.0%} of the rows repeat the stamp before them with other values, so the "
                "stamps are too coarse; leave `time` out and give `sample_time`"
            )

    def _check_stamps_not_rounded(self) -> None:
        """Even steps with rounded stamps look like evenly spread gaps or repeats. Skipping those would stretch time."""
        steps = np.diff(self.t)
        step = self.sample_time
        known = np.flatnonzero(np.isfinite(self.t))
        gaps = np.flatnonzero(steps[1:-1] >= _GAP * step) + 1
        surplus = len(gaps) - int((steps == 0).sum())
        if abs(surplus) < np.clip(len(steps) / 100, 3, 10):
            return
        line = np.polynomial.Polynomial.fit(known, self.t[known], 1)
        if np.ptp(self.t[known] - line(known)) > 1.2 * step:
            return
        if surplus > 0:
            # Where rows are really missing, the states move further than in the steps on either side.
            before, during, after = (
                np.nansum(np.abs(self.x[gaps + k + 1] - self.x[gaps + k]), axis=0) for k in (-1, 0, 1)
            )
            if (during > 0.75 * (before + after)).any():
                return
        row = 2 + (gaps[0] if surplus > 0 else (steps == 0).argmax())
        raise InputError(
            f"time: from data row {row} on, the stamps {'skip' if surplus > 0 else 'repeat'} at regular intervals, "
            f"as if even steps of {line(1) - line(0):.6g} s were rounded; if so, leave `time` out and give "
            "`sample_time`"
        )

    def _usable_steps(self) -> np.ndarray:
        """Return, for each step between two rows, whether it gives an equation."""
        steps = np.diff(self.t)
        measured = np.isfinite(self.x).all(axis=1) & np.isfinite(self.y).all(axis=1)
        timed = (steps > 0) & (steps < _GAP * self.sample_time)
        # Of two rows with one stamp and different values, either may be the misplaced one.
        doubtful = np.convolve(steps == 0, [1, 1, 1])[1:-1] > 0
        return timed & ~doubtful & measured[1:] & measured[:-1] & np.isfinite(self.u[:-1]).all(axis=1)


def digest(logs: Sequence[Log]) -> str:
    """Return a fingerprint of the logs' numbers. Their last digits may depend on the reader, and do not count."""
    parts = [np.nan_to_num(np.c_[log.t, log.u, log.x, log.y]) + 0.0 for log in logs]
    parts += [log.inputs_before + 0.0 for log in logs if log.inputs_before is not None]
    return hashlib.sha256(b"".join((part.astype("<f8").view("<u8") >> 24).tobytes() for part in parts)).hexdigest()


def check_alike(logs: Sequence[Log]) -> None:
    first = logs[0]
    for log in logs[1:]:
        if log.sizes != first.sizes:
            raise InputError(
                f"{log.source}: has (states, inputs, outputs) = {log.sizes}, but {first.source} has {first.sizes}; "
                "logs of one plant must have the same columns"
            )
        if (log.has_states, log.loads) != (first.has_states, first.loads):
            raise InputError(f"{log.source}: name `states` and `loads` for all logs of a plant, or for none")
        if (log.noise is None) != (first.noise is None):
            raise InputError(f"{log.source}: state `noise` for all logs of a plant, or for none")


def _measured(outputs: Any, sensors: Any, output_names: Any, sensor_names: Any) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the outputs followed by the sensors, and their names."""
    if outputs is None:
        raise InputError("outputs: are missing; name the signals to control, or give the whole state as `states`")
    y = _columns("outputs", outputs, None, MAX_MEASURED)
    more = y[:, :0] if sensors is None else _columns("sensors", sensors, len(y), MAX_MEASURED - y.shape[1])
    return np.c_[y, more], _names("y", output_names, y) + _names("s", sensor_names, more)


def _columns(name: str, value: Any, rows: int | None, most: int) -> np.ndarray:
    try:
        kinds = (
            {dtype.kind for dtype in value.dtypes}
            if hasattr(value, "iloc") and value.ndim == 2
            else {np.asarray(value).dtype.kind}
        )
        if kinds & set("cmM") or getattr(getattr(value, "dtype", None), "kind", "") == "M":
            raise TypeError
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(value.astype(float), np.nan)
        elif type(value).__module__.startswith("pandas"):
            value = (
                value.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
                if "O" in kinds
                else value.to_numpy(dtype=float, na_value=np.nan)
            )
        array = np.array(value, dtype=float, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name}: must hold real numbers only, in rows of one length") from None
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not array.size or (rows is not None and len(array) != rows):
        raise InputError(f"{name}: must have {rows or 'some'} rows, one for each time (got shape {array.shape})")
    if array.shape[1] > most or len(array) > MAX_ROWS:
        raise InputError(
            f"{name}: may have at most {MAX_ROWS:,} rows and {most} columns (got shape {array.shape}); "
            "rows are times, so transpose or cut it"
        )
    array[~np.isfinite(array)] = np.nan
    if np.nanmax(np.abs(array), initial=0) > 1e100:
        raise InputError(f"{name}: holds a value above 1e100; replace a marker for missing values by an empty cell")
    return array


def _times(t: Any, sample_time: Any, rows: int) -> np.ndarray:
    if (t is None) == (sample_time is None):
        raise InputError("time: give the time of each row, or `sample_time`, and not both")
    if t is None:
        if not 0 < (step := seconds(sample_time)) < np.inf:
            raise InputError(f"sample_time: must be positive (got {sample_time})")
        return np.arange(rows) * step
    if hasattr(t, "dim"):
        seconds(t[0])
    elif (stamped := stamps_in_seconds(t.squeeze() if len(getattr(t, "shape", ())) == 2 else t)) is not None:
        t = stamped[0]
    stamps = _columns("time", t, rows, 1)[:, 0]
    if np.nanmax(np.abs(stamps), initial=0) > 1e11:
        raise InputError("time: is too large for epoch seconds; divide milliseconds or nanoseconds, or give the dates")
    known = np.flatnonzero(np.isfinite(stamps))
    if len(known) < 2:
        raise InputError("time: needs at least two rows with a stamp; check the time column")
    if len(back := np.flatnonzero(np.diff(stamps[known]) < 0)):
        raise InputError(f"time: runs backwards at row {known[back[0] + 1] + 1}; give each experiment its own log")
    times = stamps - stamps[known[0]]
    # Large stamps, such as epoch seconds, round to a jitter that the experiment never had.
    grid = (np.arange(rows) - known[0]) * (times[known[-1]] / (known[-1] - known[0]))
    if np.abs(times - grid)[known].max() <= 4 * np.spacing(np.abs(stamps[known]).max()):
        return np.where(np.isfinite(times), grid, np.nan)
    return times


def _bound(name: str, value: Any, size: int) -> np.ndarray | None:
    if value is None:
        return None
    bound = np.array(value, dtype=float).ravel()
    if bound.size not in (1, size) or not (np.isfinite(bound) & (bound >= 0)).all():
        raise InputError(f"{name}: must be one bound or {size}, each zero or positive (got {value})")
    return np.broadcast_to(bound, size).copy()


def _inputs_before(value: Any, count: int) -> np.ndarray | None:
    if value is None:
        return None
    try:
        inputs = np.array(value, dtype=float).ravel()
    except (TypeError, ValueError):
        inputs = np.zeros(0)
    if inputs.size not in (1, count) or not (np.abs(inputs) <= 1e100).all():
        raise InputError(f"inputs_before: must be one finite number, or one for each of {count} inputs (got {value})")
    return np.broadcast_to(inputs, count).copy()


def _names(letter: str, names: Sequence[str] | None, columns: np.ndarray) -> tuple[str, ...]:
    names = None if names is None else list(listed(names))
    if names is not None and len(names) != columns.shape[1]:
        raise InputError(f"names: must be one for each of {columns.shape[1]} columns (got {list(names)})")
    return tuple(map(str, (f"{letter}{index + 1}" for index in range(columns.shape[1])) if names is None else names))
