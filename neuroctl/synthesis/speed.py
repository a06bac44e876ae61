"""Which decay rates the data allow, and the default speed: the fastest loop that meets the specifications."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg

from neuroctl.common.keys import round_down
from neuroctl.identification.challenge import AlternativeModel
from neuroctl.identification.consistent_set import ConsistentSet
from neuroctl.synthesis.lmi import Gain
from neuroctl.synthesis.performance import LoopPerformance

# A slower speed is gentler, and is taken unless the faster one settles in under this share of its time.
_WORTH_THE_SPEED = 0.95


@dataclass(frozen=True, eq=False)
class Candidate:
    """A gain that holds for the whole set and on the alternative models."""

    performance: LoopPerformance
    gain: Gain
    alternatives: Sequence[AlternativeModel] = ()
    set_inflation: float = 1.0  # how many times as large a set it holds for


class GainFamily(Protocol):
    """The gains for one set of models, by a number that says how fast they are."""

    @property
    def speeds(self) -> Sequence[float]:
        """The speeds that are worth trying, fastest first."""

    def speeds_above(self, speed: float) -> Iterable[float]:
        """Return any speeds to try between this one and the next faster."""

    def performance(self, speed: float) -> LoopPerformance | None:
        """Return how the gain of this speed does on the central model. That is quick to work out."""

    def candidate(self, speed: float) -> Candidate | None:
        """Return the gain of this speed if it is robust."""


def fastest_within_specs(family: GainFamily, slowness_to_beat: float = np.inf) -> Candidate | None:
    """Return the sound gain that settles soonest, or None if there is none worth having."""
    for place, speed in enumerate(family.speeds):
        performance = family.performance(speed)
        if performance is None or not performance.meets_specs:
            continue
        if performance.slowness > 2 * slowness_to_beat:
            return None
        best = _candidate_within_specs(family, speed, np.inf)
        if best is None:
            continue
        for faster in family.speeds_above(speed):
            best = _candidate_within_specs(family, faster, best.performance.slowness) or best
        # Less overshoot may settle as soon, or sooner.
        for slower in family.speeds[place + 1 :]:
            gentler = _candidate_within_specs(family, slower, best.performance.slowness / _WORTH_THE_SPEED)
            if gentler is None:
                break
            best = gentler
        return best
    return None


def _candidate_within_specs(family: GainFamily, speed: float, most_slowness: float) -> Candidate | None:
    def acceptable(performance: LoopPerformance) -> bool:
        return performance.slowness < most_slowness and performance.meets_specs

    performance = family.performance(speed)
    if performance is None or not acceptable(performance):
        return None
    candidate = family.candidate(speed)
    return candidate if candidate is not None and acceptable(candidate.performance) else None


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
