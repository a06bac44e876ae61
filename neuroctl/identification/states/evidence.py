"""What a log with states says against its set: the cause of any misfit, and the models that it cannot rule out."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from neuroctl.common.findings import Finding
from neuroctl.common.systems import System, pole_rates
from neuroctl.identification import signals
from neuroctl.identification.blind_spots import BlindSpots
from neuroctl.identification.challenge import AlternativeModel
from neuroctl.identification.consistent_set import ConsistentSet
from neuroctl.identification.ranking import rank
from neuroctl.identification.regression import Load, log_step, on_grid
from neuroctl.identification.residuals import ResidualTests
from neuroctl.identification.states.hypotheses import Hypothesis, Refit, Refits
from neuroctl.identification.states.residuals import LEAVE_STATES_OUT, bends, curvature, memory
from neuroctl.logs.log import Log
from neuroctl.scenario.internal_model import Exosystem

# If a lag of this many rows is possible, the log puts no useful limit on it.
_UNLIMITED = 6
# A misfit below this share of the motion is worth a warning, and no more.
_SLIGHT = 0.02
# Noise makes a fit overrate the damping of a sharp resonance, so its peak is taken this much higher.
_SHARPER = 2.0


def rows_logged_late(logs: Sequence[Log], exosystem: Exosystem) -> float:
    """Return the number of rows by which the states answer before the inputs change, if that is clear."""
    logs = signals.heads(logs)
    if not (logs and signals.in_open_loop(logs)):
        return 0.0
    refits = Refits(logs, exosystem, 0.0)
    found = [refits.refit_under(Hypothesis("delay", -rows)) for rows in (0.5, 1)]
    if not any(refit is not None and refit.decisive for refit in found):
        return 0.0
    found += [refits.refit_under(Hypothesis("delay", -rows)) for rows in (2, 3)]
    best = max(filter(None, found), key=lambda refit: refit.support)
    return -best.hypothesis.rows if best.left <= 0.25 else 0.0


class StateEvidence:
    def __init__(self, logs: Sequence[Log], exosystem: Exosystem, sets: Sequence[ConsistentSet]) -> None:
        """`sets` is empty if the logs gave none."""
        self._logs = signals.heads(logs)
        self._exosystem = exosystem
        self._sets = sets
        window = sets[0].window if sets else None
        self._fits = Refits(self._logs, exosystem, window or 0.0)
        self._refits = list(self._fits.all())

    def misfits(self) -> list[Finding]:
        contradiction = self._contradiction()
        return [] if contradiction is None else [contradiction]

    def alternatives(self) -> Iterator[AlternativeModel]:
        yield from self._other_hypotheses()
        findings = self._sets[0].findings if self._sets else ()
        coloured = any(finding.code == "residual-not-white" for finding in findings)
        if self._memory > 0.3 or coloured or signals.slow_sensor(self._logs[0]):
            yield from self._from_inputs_and_outputs()

    def limits_hidden_lags(self) -> bool:
        if not self._refits:
            return False
        return all(refit.hypothesis.rows < _UNLIMITED for refit in self._refits if refit.possible)

    @cached_property
    def _memory(self) -> float:
        """The share of the misfit that older inputs explain."""
        return max((memory(plain) for plain in self._fits.plain), default=0.0)

    def _contradiction(self) -> Finding | None:
        """Return the explanation that the log prefers to the plain model by far."""
        if sensor := signals.slow_sensor(self._logs[0]):
            return Finding("hidden-states", "no", f"{sensor[0]}, so it is no state", LEAVE_STATES_OUT)
        decisive = [refit for refit in self._refits if refit.decisive]
        if self._logs[0].noise is not None:
            # Errors within a stated bound may follow any pattern in time.
            decisive = [refit for refit in decisive if refit.hypothesis.kind != "drift"]
        best = max(decisive, key=lambda refit: refit.support, default=None)
        explained = max(self._memory, 1 - best.left if best else 0.0)
        plain_fits = self._fits.plain
        if best is None or best.left >= 0.02:
            bent = max(map(bends, plain_fits), default=0.0)
            if bent > max(0.6, explained - 0.1):
                slight = min(plain.unexplained.max() for plain in plain_fits) < _SLIGHT
                return None if slight else _bent_input(bent)
            if max((curvature(plain).max() for plain in plain_fits), default=0.0) > max(0.5, explained - 0.1):
                return None  # the residual's own finding stands
        if best and (1 - best.left >= self._memory - 0.15 or best.hypothesis.kind == "drift"):
            return self._finding_for(best)
        too_fast = self._has_a_fast_mode or any(plain.outruns_the_log for plain in plain_fits)
        if self._memory > 0.6 and not too_fast:
            message = (
                f"the residual is not white: older inputs explain {self._memory:.0%} of it, so the log lacks a state, "
                "or has dead time"
            )
            return Finding("hidden-states", "no", message, LEAVE_STATES_OUT)
        return None

    def _finding_for(self, refit: Refit) -> Finding:
        hypothesis = refit.hypothesis
        message = f"the residual is not white: {hypothesis.describe(self._logs[0])} explains {1 - refit.left:.0%} of it"
        if hypothesis.kind == "drift":
            return Finding(
                "drift",
                "no",
                f"{message}. A drift leaves an error that the bound does not cover",
                "Set exosystem = [[0, 1], [0, 0]] to reject ramps, or record once the drift has ended",
            )
        return Finding(_code_of(hypothesis), "no", message, LEAVE_STATES_OUT)

    def _other_hypotheses(self) -> Iterator[AlternativeModel]:
        strongest = max((refit.support for refit in self._refits if refit.decisive), default=0.0)
        for refit in sorted(self._refits, key=lambda refit: -refit.support):
            counts = (refit.decisive or refit.support >= strongest / 2) if strongest else refit.possible
            if counts and not self._passes_for_a_fast_mode(refit):
                how = "shows" if refit.decisive else "cannot rule out"
                name = f"{refit.hypothesis.describe(self._logs[0])}, which the log {how}"
                yield AlternativeModel(name, refit.hypothesis.plant(refit.G, self._fits.h), _code_of(refit.hypothesis))

    @property
    def _has_a_fast_mode(self) -> bool:
        """A state that dies out within a step repeats the last input. That looks like a row of dead time."""
        return any(finding.code == "sampled-too-slowly" for models in self._sets[:1] for finding in models.findings)

    def _passes_for_a_fast_mode(self, refit: Refit) -> bool:
        one_row = refit.hypothesis.kind == "delay" and refit.hypothesis.rows <= 1
        return self._has_a_fast_mode and one_row and not refit.decisive

    def _from_inputs_and_outputs(self) -> Iterator[AlternativeModel]:
        step = log_step(self._logs)
        ranking = rank(on_grid(self._logs, step), step, self._exosystem, Load(ramp=True))
        if ranking is None:
            return
        name = "a model with hidden states or dead time, which fits the log better"
        for model in ResidualTests(ranking).near_fits():
            yield replace(model, name=name, resonances=self._resonances(model.plant))

    def _resonances(self, plant: System) -> BlindSpots | None:
        """Return what the set lacks at a model's ringing modes. A continuous loop sees them in another phase."""
        poles = pole_rates(plant.A, plant.step)
        ringing = poles.imag[poles.imag > 6 * np.abs(poles.real)]
        if not (len(ringing) and self._sets):
            return None
        held = np.exp(-0.5j * ringing * plant.step)[:, None, None]
        lacking = plant.response(ringing) - held * self._sets[0].plant().response(ringing)
        return BlindSpots(ringing, _SHARPER * np.abs(lacking))


def _code_of(hypothesis: Hypothesis) -> str:
    return "dead-time" if hypothesis.kind == "delay" else "hidden-states"


def _bent_input(share: float) -> Finding:
    return Finding(
        "not-linear",
        "no",
        f"a linear model does not explain this log: {share:.0%} of what it misses follows the inputs' size, as "
        "with a deadband or saturation",
        "Record within the range where the plant is linear",
    )
