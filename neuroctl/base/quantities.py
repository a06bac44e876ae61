"""Times and rates, as plain numbers in SI units or as Brian2 quantities, and round values for them."""

import datetime
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from neuroctl.base.errors import InputError


def seconds(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind == "m" and not value.ndim:
        value = value[()]
    if isinstance(value, np.timedelta64):
        if np.datetime_data(value.dtype)[0] in ("generic", "Y", "M"):
            raise InputError(f"must be a time of a fixed length (got {value!r})")
        return float(value / np.timedelta64(1, "s"))
    if type(value).__module__.startswith("pandas"):  # a Timedelta, which has nanoseconds; or an index's `freq`
        try:
            return (value.nanos if hasattr(value, "nanos") else value.as_unit("ns").value) / 1e9
        except (AttributeError, ValueError):
            raise InputError(f"must be a time of a fixed length (got {value!r:.60})") from None
    return value.total_seconds() if isinstance(value, datetime.timedelta) else _stripped(value, 1, "a time")


def stamps_in_seconds(stamps: Any) -> tuple[np.ndarray, float] | None:
    """Return dates, clock times or durations in seconds after the earliest, and that one's own. None for others."""
    kind = getattr(getattr(stamps, "dtype", None), "kind", None) or np.asarray(stamps).dtype.kind
    if kind not in "mMO":
        return None
    import pandas as pd

    column = (stamps if isinstance(stamps, pd.Series) else pd.Series(stamps)).reset_index(drop=True)
    first = next(iter(column.dropna()[:1]), None)
    try:
        if isinstance(first, pd.Period):
            column = pd.Series(pd.PeriodIndex(column).to_timestamp())
        elif isinstance(first, datetime.time):
            column = pd.to_timedelta(column.map(datetime.time.isoformat, na_action="ignore"))
            column += pd.to_timedelta((column.ffill().diff() < -pd.Timedelta(hours=23)).cumsum(), "D")  # past midnight
        elif isinstance(first, datetime.timedelta | np.timedelta64):
            column = pd.to_timedelta(
                column.astype(object) if kind == "m" and not isinstance(column.dtype, np.dtype) else column
            )
        elif isinstance(first, datetime.date | np.datetime64):
            column = pd.to_datetime(column, utc=True)
        else:
            return None
    except (TypeError, ValueError) as error:
        raise InputError(f"time: mixes kinds of stamps ({str(error)[:80]}); give dates, durations or seconds") from None
    start = column.min()
    origin = start.timestamp() if isinstance(start, pd.Timestamp) else start.total_seconds()
    return ((column - start) / pd.Timedelta(seconds=1)).to_numpy(dtype=float, na_value=np.nan), origin


def per_second(value: Any) -> Any:
    return _stripped(value, -1, "a rate")


def _stripped(value: Any, power: int, wanted: str) -> Any:
    if not hasattr(value, "dim"):
        return value
    from brian2 import have_same_dimensions, second

    if not have_same_dimensions(value, second**power):
        raise InputError(f"must be {wanted} (got {value})")
    return float(value)


def round_down(value: float, digits: int = 2) -> float:
    """Return the largest number of so many digits that is not above a positive `value`."""
    exponent = math.floor(math.log10(value)) - digits + 1
    return float(f"{math.floor(value / 10.0**exponent * (1 + 1e-12))}e{exponent}")


def round_up(value: float, digits: int = 2) -> float:
    """Return the least number of so many digits that is not below a positive `value`."""
    exponent = math.floor(math.log10(value)) - digits + 1
    return float(f"{math.ceil(value / 10.0**exponent * (1 - 1e-12))}e{exponent}")


def per_channel(key: str, values: Sequence[float], size: int) -> np.ndarray:
    """Return one value for each of `size` channels, from one for all or one for each."""
    if len(values) not in (1, size):
        raise InputError(f"{key}: must be one number or {size} (got {len(values)})")
    return np.resize(np.array(values, dtype=float), size)


def ranges_for(key: str, ranges: Sequence[Sequence[float]], size: int) -> np.ndarray:
    """Return [low, high] for each of `size` channels, from one pair for all or one for each."""
    if len(ranges) not in (1, size):
        raise InputError(f"{key}: must be one pair [low, high] or {size} (got {len(ranges)})")
    return np.resize(np.array(ranges, dtype=float), (size, 2))


def is_multiple(span: float, step: float) -> bool:
    """Whether `span` is a whole number of steps, to within rounding. Zero is."""
    steps = span / step
    return bool(abs(steps - round(steps)) <= 1e-6 * steps)
