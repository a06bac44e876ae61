"""What logs say against their own set: misfits, and other models that a gain must also hold on."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import linalg

from neuroctl.common.findings import Finding, first_objection
from neuroctl.common.systems import System
from neuroctl.identification import signals
from neuroctl.identification.blind_spots import BlindSpots
from neuroctl.logs.log import Log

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


class Evidence(Protocol):
    """What the fits to one kind of log leave unexplained."""

    def misfits(self) -> Iterable[Finding]:
        """Yield the patterns in the residual, each with its cause."""

    def alternatives(self) -> Iterable[AlternativeModel]:
        """Yield the models outside the set that the logs cannot rule out."""

    def limits_hidden_lags(self) -> bool:
        """Whether the alternatives cover every lag and dead time that smooth inputs could hide."""


@dataclass(frozen=True, eq=False)
class Challenge:
    """Each part is worked out when it is first asked for."""

    logs: Sequence[Log]
    evidence: Evidence

    @cached_property
    def alternatives(self) -> list[AlternativeModel]:
        """A gain must hold on each of these."""
        return list(self.evidence.alternatives())

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        logs = signals.heads(self.logs)
        findings = list(self.evidence.misfits())
        if count := signals.sines(logs):
            findings.append(signals.few_sines(count, "yes" if self.evidence.limits_hidden_lags() else "no"))
        return tuple(findings)

    @property
    def objection(self) -> Finding | None:
        """Why no bound may rest on the set, if the logs contradict it."""
        return first_objection(self.findings)


def with_inputs_moved_back(logs: Sequence[Log], rows: float) -> tuple[list[Log], Finding]:
    """Correct inputs that seem to act before they are logged. No plant does that, so it is the logger's doing."""
    corrected = []
    for log in logs:
        inputs = np.where(np.isfinite(log.u), signals.delayed(log.u, -rows), np.nan)
        moved = signals.with_signals(log, inputs=inputs)
        moved.usable = log.usable & (np.arange(len(log.usable)) < len(log.t) - rows)
        corrected.append(moved)
    if rows < 1:
        message = "the inputs are not held between rows, so each step takes the mean of its two ends"
    else:
        late = "one row" if rows == 1 else f"{rows:g} rows"
        message = f"the inputs are logged {late} late, since the rig answers before them; they were moved back"
    remedy = "Check the logger, and leave out any sensor that follows an input at once"
    return corrected, Finding("inputs-logged-late", "yes", message, remedy)
