"""Times and rates, as plain numbers in SI units or as Brian2 quantities, and round values for them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from neuroctl.base.errors import InputError


def seconds(value: Any) -> Any:
    return _stripped(value, 1, "a time")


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
