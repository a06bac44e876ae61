"""The rig's gain over parts of its outputs' range, beside the linear model's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from neuroctl.base.findings import Finding
from neuroctl.logs.log import Log
from neuroctl.models.increments import increments_of
from neuroctl.models.signals import filled, in_open_loop, longest_head

_PARTS = 9
_FEWEST_IN_A_PART = 12
_FEWEST_ROWS = 300
_STANDARD_ERRORS = 4.0
# From this ratio between the highest gain and the lowest, the rig is not linear.
_UNEVEN = 1.3


@dataclass(frozen=True)
class UnevenGain:
    output: str
    lowest: float
    highest: float
    steepest_at: float

    @property
    def finding(self) -> Finding:
        message = (
            f"the plant is not linear over this log: over the range of {self.output!r} its gain runs from "
            f"{self.lowest:.2g} to {self.highest:.2g} times the model's, and is highest near {self.steepest_at:.4g}. "
            "The loop allows for the highest"
        )
        return Finding("not-linear", "only-if", message, "Record smaller steps about the target")


def uneven_gain(logs: Sequence[Log]) -> UnevenGain | None:
    """In each part of an output's range, set its changes against those that a linear fit explains."""
    log = longest_head(logs)
    # Under feedback, an impulse response can be far from the rig's.
    if log.usable.sum() < _FEWEST_ROWS or not in_open_loop([log]):
        return None
    increments = increments_of(log)
    readings = filled(log.x)
    found = []
    for k, name in enumerate(log.output_names):
        levels = (readings[1:, k] + readings[:-1, k])[increments.known] / 2
        explained = increments.explained[increments.known, k]
        unexplained = increments.unexplained[increments.known, k]
        parts = _parts(levels)
        energies = np.array([explained[part] @ explained[part] for part in parts]) + 1e-300
        gains = 1 + np.array([explained[part] @ unexplained[part] for part in parts]) / energies
        left = [unexplained[part] - (gain - 1) * explained[part] for part, gain in zip(parts, gains, strict=True)]
        errors = _STANDARD_ERRORS * np.array([values.std() for values in left]) / np.sqrt(energies)
        steepest = int((gains - errors).argmax())
        flattest = int((gains + errors).argmin())
        if gains[steepest] - errors[steepest] > _UNEVEN * max(gains[flattest] + errors[flattest], 0.0):
            level = float(np.median(levels[parts[steepest]]))
            found.append(UnevenGain(name, max(float(gains[flattest]), 0.0), float(gains[steepest]), level))
    return max(found, key=lambda uneven: uneven.highest, default=None)


def _parts(levels: np.ndarray) -> list[np.ndarray]:
    """Return the rows of parts that are equally full, and of parts that are equally wide.

    A reading passes quickly through a steep part, so few rows fall there.
    """
    order = np.argsort(levels)
    edges = np.searchsorted(levels[order], np.linspace(levels.min(), levels.max(), _PARTS + 1)[1:-1])
    equally_wide = [part for part in np.split(order, edges) if len(part) >= _FEWEST_IN_A_PART]
    return np.array_split(order, _PARTS) + equally_wide
