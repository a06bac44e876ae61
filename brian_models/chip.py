"""What a digital neuron keeps and gains in one time step, exactly or in fixed point."""

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel


@dataclass(frozen=True, kw_only=True)
class ChipLimits:
    """Numeric limits of a digital neuron. None means exact.

    Parameters
    ----------
    state_bits : int, optional
        z is a signed integer of this width, which saturates.
    state_range : float
        The thresholds that it spans on each side of zero.
    leak_bits : int, optional
        The share of z that is lost in a step is a multiple of 2**-leak_bits.
    refractory : float
        Seconds after a spike in which the unit integrates but cannot fire.
    """

    state_bits: int | None = None
    state_range: float = 8.0
    leak_bits: int | None = None
    refractory: float = 0.0

    def __post_init__(self) -> None:
        if self.state_bits is not None and not 2 <= self.state_bits <= 52:
            raise ValueError(f"state_bits: must be from 2 to 52 (got {self.state_bits})")
        if self.leak_bits is not None and not 1 <= self.leak_bits <= 52:
            raise ValueError(f"leak_bits: must be from 1 to 52 (got {self.leak_bits})")
        if not self.state_range > 1:
            raise ValueError(f"state_range: must be above 1, or no unit can fire (got {self.state_range})")
        if not float(self.refractory) >= 0:
            raise ValueError(f"refractory: must be zero or positive (got {self.refractory})")


def step_coefficients(
    leak: np.ndarray, dt: float, leak_bits: int | None, period: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return (keep, gain) of z ← keep · z + gain · drive: exact for a drive held over dt, or once a period."""
    keep = np.exp(-leak * np.where(period > 0, period, dt))
    if leak_bits is not None:
        keep = 1 - np.round((1 - keep) * 2.0**leak_bits) / 2.0**leak_bits
    return keep, np.where(period > 0, period, dt * exprel(-leak * dt))
