"""What keeps one agent's rig safe."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

OnMismatch = Literal["stop", "warn"]


@dataclass(frozen=True, eq=False)
class Safety:
    """What a scenario says about it. None stands for a key that was left out."""

    safe_inputs: np.ndarray | None = None
    trip_levels: np.ndarray | None = None  # [low, high] for each measured signal
    on_mismatch: OnMismatch | None = None

    def over(self, other: "Safety") -> "Safety":
        """Return this, with what it leaves out taken from the other."""
        return Safety(
            other.safe_inputs if self.safe_inputs is None else self.safe_inputs,
            other.trip_levels if self.trip_levels is None else self.trip_levels,
            self.on_mismatch or other.on_mismatch,
        )

    def inputs_within(self, bounds: np.ndarray) -> np.ndarray:
        """Return the safe inputs: those that are stated, or else zero; or the limit that is nearest to that."""
        return np.clip(0.0 if self.safe_inputs is None else self.safe_inputs, bounds[:, 0], bounds[:, 1])

    def trips_for(self, measured: int) -> np.ndarray:
        return np.tile([-np.inf, np.inf], (measured, 1)) if self.trip_levels is None else self.trip_levels


def past_a_trip_level(names: Sequence[str], readings: np.ndarray, trip_levels: np.ndarray) -> str | None:
    """Describe the first reading that lies outside its trip levels."""
    for name, value, (low, high) in zip(names, readings, trip_levels, strict=True):
        if np.isfinite(value) and not low <= value <= high:
            return f"{name} = {value:.6g} is past its trip level of {high if value > high else low:g}"
    return None
