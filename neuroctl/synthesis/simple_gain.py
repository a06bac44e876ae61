"""The gain for a rig that is taken to be a gain, two lags and a dead time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from neuroctl.base.findings import Finding
from neuroctl.logs.log import Log
from neuroctl.models.blind_spots import blind_spots
from neuroctl.models.filtered.grid import log_step
from neuroctl.models.simple.fit import SimpleFit
from neuroctl.models.simple.sets import simple_sets
from neuroctl.models.untested import MORE_STEPS
from neuroctl.scenario.internal_model import Exosystem
from neuroctl.synthesis.sampled_family import Requirements, best_gain
from neuroctl.synthesis.speed import Candidate

# The model must account for this share of the output's deviation, and its gain must be this many standard errors.
_LEAST_EXPLAINED = 0.6
_LEAST_CERTAINTY = 4.0
_ENLARGEMENTS = (1.5, 1.05)
# A residual that is at most this many times the noise shows nothing that the model lacks.
_ONLY_NOISE = 1.15
_DOUBTFUL_LAG = 0.25


def is_credible(fit: SimpleFit) -> bool:
    certainty = abs(fit.model.slope) / np.sqrt(fit.covariance[0, 0])
    return bool(fit.explained >= _LEAST_EXPLAINED and certainty >= _LEAST_CERTAINTY)


def simple_candidate(
    fit: SimpleFit, logs: Sequence[Log], exosystem: Exosystem, wanted: Requirements, confidence: float
) -> Candidate | None:
    blind = blind_spots(logs)
    sets = [
        replace(each, blind=blind) for each in simple_sets(fit, log_step(logs), exosystem, confidence, wanted.delay)
    ]
    if not _only_noise_is_left(fit):
        # What the model misses may be a dead time that it took for a lag.
        doubt = _DOUBTFUL_LAG * fit.model.second_lag
        wanted = replace(wanted, tolerance=replace(wanted.tolerance, delay=wanted.tolerance.delay + doubt))
    best = None
    for enlargement in _ENLARGEMENTS:
        for models in sets:
            best = best_gain(models, wanted, enlargement, best)
        if best is not None and best.performance.sound:
            break
    if best is None:
        return None
    note = f"a simple model, which explains {fit.explained:.0%} of the log: {fit.model}"
    return replace(best, gain=replace(best.gain, models=replace(best.gain.models, notes=(note,))))


def simple_findings(fit: SimpleFit, steps: int) -> Iterator[Finding]:
    """Several steps that the model follows to within the noise have tested that the rig is that simple."""
    if steps < 3 or not _only_noise_is_left(fit):
        message = (
            f"the design takes the rig to be as simple as {fit.model}. That explains {fit.explained:.0%} of the log, "
            "which cannot rule out more"
        )
        yield Finding("simple-model", "only-if", message, MORE_STEPS)


def _only_noise_is_left(fit: SimpleFit) -> bool:
    return bool(fit.residual.std() <= _ONLY_NOISE * fit.noise)
