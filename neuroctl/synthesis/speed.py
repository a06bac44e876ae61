"""The default speed, for both kinds of log: the fastest loop that is sound."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from neuroctl.synthesis.lmi import Gain
from neuroctl.synthesis.performance import LoopPerformance

# A slower speed is gentler, and is taken unless the faster one settles in under this share of its time.
_WORTH_THE_SPEED = 0.95


@dataclass(frozen=True, eq=False)
class Candidate:
    """A gain that holds for the whole set and on the alternative models."""

    performance: LoopPerformance
    gain: Gain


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


def fastest_sound(family: GainFamily, slowness_to_beat: float = np.inf) -> Candidate | None:
    """Return the sound gain that settles soonest, or None if there is none worth having."""
    for place, speed in enumerate(family.speeds):
        performance = family.performance(speed)
        if performance is None or not performance.sound:
            continue
        if performance.slowness > 2 * slowness_to_beat:
            return None
        best = _sound_candidate(family, speed, np.inf)
        if best is None:
            continue
        for faster in family.speeds_above(speed):
            best = _sound_candidate(family, faster, best.performance.slowness) or best
        # Less overshoot may settle as soon, or sooner.
        for slower in family.speeds[place + 1 :]:
            gentler = _sound_candidate(family, slower, best.performance.slowness / _WORTH_THE_SPEED)
            if gentler is None:
                break
            best = gentler
        return best
    return None


def _sound_candidate(family: GainFamily, speed: float, most_slowness: float) -> Candidate | None:
    def acceptable(performance: LoopPerformance) -> bool:
        return performance.slowness < most_slowness and performance.sound

    performance = family.performance(speed)
    if performance is None or not acceptable(performance):
        return None
    candidate = family.candidate(speed)
    return candidate if candidate is not None and acceptable(candidate.performance) else None
