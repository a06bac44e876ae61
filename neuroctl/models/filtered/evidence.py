"""What a log of inputs and outputs says against a linear model of any order."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from neuroctl.base.findings import Finding
from neuroctl.logs.log import Log
from neuroctl.models import signals
from neuroctl.models.alternatives import AlternativeModel
from neuroctl.models.filtered.loads import Load
from neuroctl.models.filtered.obstacles import nonlinearity
from neuroctl.models.filtered.residuals import ResidualTests

# From this share of the residual, a pattern is worth a warning.
_NOT_LINEAR = 0.1
# And so is a drift of this many input deviations over the log.
_DRIFT = 0.1
# An actuator whose gain varies by more than this over its range is no linear one.
_SLOPES = 8.0


@dataclass(frozen=True, eq=False)
class FilteredEvidence:
    tests: ResidualTests

    def misfits(self) -> Iterator[Finding]:
        slopes = self.tests.slopes
        if slopes.max() > _SLOPES * slopes.min():
            message = (
                f"an actuator is not linear: its gain runs from {max(slopes.min(), 0):.1g} to {slopes.max():.2g} times "
                "the fit's over its range, as with a deadband or saturation"
            )
            yield Finding("not-linear", "no", message, "Record within the range where it is linear")
        elif pattern := nonlinearity(self.tests, _NOT_LINEAR):
            message = f"{pattern}. The gain holds on the fits to each part of the log, and may not beyond its range"
            yield Finding("not-linear", "only-if", message, "Stay within the log's range")

    def alternatives(self) -> Iterator[AlternativeModel]:
        return self.tests.alternatives()

    def limits_hidden_lags(self) -> bool:
        return False  # with free filters, a few sines fit any dead time


def drift_findings(drift: float) -> list[Finding]:
    """`drift` is how far a load crept over the log, in deviations of the inputs."""
    if drift <= _DRIFT:
        return []
    message = (
        f"the log drifts, as if an input had crept by {drift:.2g} of its deviation. A drift leaves an error that the "
        "bound does not cover"
    )
    return [Finding("drift", "only-if", message, "Set exosystem = [[0, 1], [0, 0]] to reject ramps")]


def periodic_findings(load: Load) -> Iterator[Finding]:
    for frequency in load.frequencies:
        message = (
            f"a periodic load acts in the log, with a period of {2 * np.pi / frequency:.3g} s. It was kept out of the "
            "model, and the bound leaves it out"
        )
        yield Finding("periodic-load", "only-if", message, f"To reject it, set frequencies = [{frequency:.4g}]")


def rows_logged_late(logs: Sequence[Log], tests: ResidualTests) -> int:
    """Return one if the outputs answer an input in its own row, which a model with a step cannot do.

    Feedback also ties an input to its own row's reading, but pushes against it.
    """
    return int(
        tests.early_response > 0.2 and tests.answers_early_as_later and signals.in_open_loop(signals.heads(logs))
    )
