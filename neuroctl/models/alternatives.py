"""Models that a log cannot rule out, though they lie outside the set. A gain must hold on each of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from neuroctl.base.systems import System
from neuroctl.models.blind_spots import BlindSpots

_PADE_ORDER = 4


@dataclass(frozen=True, eq=False)
class AlternativeModel:
    name: str  # completes "the gain fails on ..."
    plant: System  # from the inputs to the measured signals
    cause: str = "hidden-states"  # of a refusal for its sake
    resonances: BlindSpots | None = None  # whose phase the log leaves open


def lag(seconds: float) -> System:
    return System(np.array([[-1 / seconds]]), np.array([[1 / seconds]]), np.eye(1), np.zeros((1, 1)))


def dead_time(seconds: float) -> System:
    """Return the Padé approximant, which is right to 1% up to a phase lag of 4.5 radians."""
    n = _PADE_ORDER
    terms = np.array([math.comb(n, k) * math.factorial(2 * n - k) / math.factorial(n) for k in range(n + 1)])
    A = np.eye(n, k=1)
    A[-1] = -terms[:-1]
    C = (terms[:-1] * ((-1.0) ** np.arange(n) - (-1) ** n))[None]
    return System(A / seconds, np.eye(n)[:, -1:] / seconds, C, np.array([[(-1.0) ** n]]))


def in_series(first: System, second: System) -> System:
    A = np.block([[first.A, np.zeros((len(first.A), len(second.A)))], [second.B @ first.C, second.A]])
    B = np.vstack([first.B, second.B @ first.D])
    C = np.c_[second.D @ first.C, second.C]
    return System(A, B, C, second.D @ first.D, first.step)


def side_by_side(parts: Sequence[System | None]) -> System:
    """Return one system with a signal through each part. None passes its signal as it is."""
    wire = System(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.eye(1))
    systems = [part or wire for part in parts]
    return System(
        linalg.block_diag(*(system.A for system in systems)),
        linalg.block_diag(*(system.B for system in systems)),
        linalg.block_diag(*(system.C for system in systems)),
        linalg.block_diag(*(system.D for system in systems)),
    )
