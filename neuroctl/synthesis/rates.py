"""Which decay rates the data allow, and which one to take by default."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from neuroctl.base.quantities import round_down
from neuroctl.models.consistent_set import ConsistentSet


def natural_rate(models: ConsistentSet) -> float:
    """Return a rate that asks little of the plant: half its slowest pole or zero, or less."""
    point = models.point
    # A log cannot tell a mode that is much slower than itself from an integrator.
    poles = np.maximum(np.abs(np.linalg.eigvals(models.A)), 4 / point.duration)
    zeros = _zeros(models)
    limits = [*(poles / 2), *(np.abs(zeros) / np.where(zeros.real > 0, 8, 2)), 0.02 / point.sample_time]
    return round_down(max(min(limits), 1e-3 / point.duration))


def largest_rate(works: Callable[[float], bool], above: float, lowest: float) -> float | None:
    """Return a round rate below `above` that works and is near the largest that does, or None."""
    high = above
    low = round_down(above / 2)
    while not works(low):
        high = low
        low = round_down(low / 3)
        if low < lowest:
            return None
    while low < (middle := round_down(np.sqrt(low * high))) and high > 1.05 * low:
        low, high = (middle, high) if works(middle) else (low, middle)
    return low


def _zeros(models: ConsistentSet) -> np.ndarray:
    """Return the central model's finite transmission zeros. A plant that is not square has none, as a rule."""
    n, m = models.B.shape
    point = models.point
    if m != len(models.C):
        return np.zeros(0)
    pencil = np.block([[models.A, models.B], [models.C, np.zeros((m, m))]])
    rows = np.r_[point.state_scale / point.duration, point.output_scale]
    pencil *= np.r_[point.state_scale, point.input_scale] / rows[:, None]
    zeros = linalg.eigvals(pencil, np.diag(np.r_[np.ones(n), np.zeros(m)]))
    return zeros[np.isfinite(zeros)] / point.duration
