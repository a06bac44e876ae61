"""The challenge: all that logs of either kind say against their own set of models."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from neuroctl.base.findings import Finding, first_objection
from neuroctl.logs.log import Log
from neuroctl.models import signals
from neuroctl.models.alternatives import AlternativeModel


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
