"""All that a log with states says against its own set: the rivals, and a true account of any misfit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from neuroctl.base.systems import System, pole_rates
from neuroctl.logs.log import Log
from neuroctl.models import signals
from neuroctl.models.blind_spots import BlindSpots
from neuroctl.models.consistent_set import ConsistentSet
from neuroctl.models.filtered.checks import Checks
from neuroctl.models.filtered.grid import log_step, on_grid
from neuroctl.models.filtered.search import rank
from neuroctl.models.rivals import Rival, Verdict
from neuroctl.models.states.alternatives import Account, Alternatives, Finding, delayed
from neuroctl.models.states.residuals import bends, curvature, memory
from neuroctl.scenario.internal_model import Exosystem

LEAVE_STATES_OUT = "Leave `states` out, for a design from inputs and outputs"
_NOT_WHITE = "the residual is not white"
# If a lag of this many rows is possible, the log puts no useful limit on it.
_UNLIMITED = 6
# A misfit below this share of the motion is worth a warning, and no more.
_SLIGHT = 0.02
# Noise makes a fit overrate the damping of a sharp resonance, so its peak is taken this much higher.
_SHARPER = 2.0


def retimed(logs: Sequence[Log], exosystem: Exosystem) -> tuple[Sequence[Log], str | None]:
    """Mend inputs that seem to act before they are logged. No plant does that, so it is the logger's doing."""
    own = signals.heads(logs)
    if not (own and signals.in_open_loop(own)):
        return logs, None
    alternatives = Alternatives(own, exosystem, 0.0)
    found = [alternatives.judged(Account("delay", -rows)) for rows in (0.5, 1)]
    if not any(each is not None and each.decisive for each in found):
        return logs, None
    found += [alternatives.judged(Account("delay", -rows)) for rows in (2, 3)]
    best = max(filter(None, found), key=lambda each: each.support)
    if best.left > 0.25:
        return logs, None
    rows = -best.account.rows
    mended = [signals.with_signals(log, inputs=delayed(log.u, -rows)) for log in logs]
    for log in mended:
        log.usable = log.usable & (np.arange(len(log.usable)) < len(log.t) - rows)
    if rows < 1:
        return mended, "the inputs are not held between rows, so each step takes the mean of its two ends"
    late = "one row" if rows == 1 else f"{rows:g} rows"
    return mended, f"the inputs are logged {late} late, since the states answer before them; they were moved back"


class Challenge:
    def __init__(self, logs: Sequence[Log], exosystem: Exosystem, sets: Sequence[ConsistentSet]) -> None:
        """`sets` is empty if the logs gave none."""
        self._logs, self._exosystem, self._sets = signals.heads(logs), exosystem, sets
        self._alternatives = Alternatives(self._logs, exosystem, (sets[0].window or 0.0) if sets else 0.0)
        self._findings = list(self._alternatives.all())
        self._stated = self._logs[0].noise is not None

    @cached_property
    def _memory(self) -> float:
        """The share of the misfit that older inputs explain."""
        return max((memory(plain) for plain in self._alternatives.plain), default=0.0)

    def verdict(self) -> Verdict:
        doubt, cause = self._contradiction() or (None, "not-linear")
        rivals = [*self._other_accounts(), *self._other_windows()]
        coloured = bool(self._sets) and any(_NOT_WHITE in warning for warning in self._sets[0].warnings)
        if self._memory > 0.3 or coloured or signals.slow_sensor(self._logs):
            rivals += self._from_inputs_and_outputs()
        warnings = [doubt, signals.single_step(self._logs)]
        if count := signals.sines(self._logs):
            warnings.append(signals.few_sines(count))
            if doubt is None and self._longest_possible >= _UNLIMITED:
                doubt, cause = warnings[-1], "input-not-excited"
        return Verdict(rivals, tuple(filter(None, warnings)), doubt, cause)

    @property
    def _longest_possible(self) -> float:
        return max(
            (found.account.rows for found in self._findings if found.possible),
            default=np.inf if not self._findings else 0.0,
        )

    def _contradiction(self) -> tuple[str, str] | None:
        """Return the account that the log prefers to the plain one by far, and its cause."""
        if sensor := signals.slow_sensor(self._logs):
            return f"{sensor}, so it is no state. {LEAVE_STATES_OUT}", "hidden-states"
        # Errors within a stated bound may follow any pattern in time.
        decisive = [f for f in self._findings if f.decisive and not (self._stated and f.account.kind == "drift")]
        best = max(decisive, key=lambda found: found.support, default=None)
        explained = max(self._memory, 1 - best.left if best else 0.0)
        plain, clear = self._alternatives.plain, best is not None and best.left < 0.02
        if not clear and (bent := max(map(bends, plain), default=0.0)) > max(0.6, explained - 0.1):
            if min(own.unexplained.max() for own in plain) < _SLIGHT:
                return None
            return (
                f"a linear model does not explain this log: {bent:.0%} of what it misses follows the inputs' size, as "
                "with a deadband or saturation. Record within the range where the plant is linear",
                "not-linear",
            )
        if not clear and max((curvature(own).max() for own in plain), default=0.0) > max(0.5, explained - 0.1):
            return None  # the residual's own judgement stands
        if best and (1 - best.left >= self._memory - 0.15 or best.account.kind == "drift"):
            return self._told(best)
        if self._memory > 0.6 and not any(own.outruns_the_log for own in plain):
            return (
                f"{_NOT_WHITE}: older inputs explain {self._memory:.0%} of it, so the log lacks a state, or has dead "
                f"time. {LEAVE_STATES_OUT}",
                "hidden-states",
            )
        return None

    def _told(self, found: Finding) -> tuple[str, str]:
        account = found.account
        said = f"{_NOT_WHITE}: {account.describe(self._logs[0])} explains {1 - found.left:.0%} of it"
        if account.kind == "drift":
            mend = "Set exosystem = [[0, 1], [0, 0]] to reject ramps, or record once the drift has ended"
            return f"{said}. A drift leaves an error that the bound does not cover. {mend}", "drift"
        return f"{said}. {LEAVE_STATES_OUT}", "dead-time" if account.kind == "delay" else "hidden-states"

    def _other_accounts(self) -> Iterator[Rival]:
        strongest = max((found.support for found in self._findings if found.decisive), default=0.0)
        for found in sorted(self._findings, key=lambda found: -found.support):
            if (found.support >= strongest / 2 or found.decisive) if strongest else found.possible:
                how = "shows" if found.decisive else "cannot rule out"
                name = f"{found.account.describe(self._logs[0])}, which the log {how}"
                cause = "dead-time" if found.account.kind == "delay" else "hidden-states"
                yield Rival(name, found.account.plant(found.G, self._alternatives.h), cause)

    def _other_windows(self) -> Iterator[Rival]:
        """Sets that share no member cannot all hold the plant."""
        for models in self._sets[1:]:
            own, other = self._sets[0].dynamics, models.dynamics
            if (np.abs(own.centre - other.centre) > own.half_widths + other.half_widths).any():
                yield Rival(
                    f"the model from windows of {models.window:.3g} s, outside the set", models.plant(), "too-noisy"
                )

    def _from_inputs_and_outputs(self) -> list[Rival]:
        h = log_step(self._logs)
        ranking = rank(on_grid(self._logs, h), h, self._exosystem, ramp=True)
        if ranking is None:
            return []
        name = "a model with hidden states or dead time, which fits the log better"
        fits = Checks(ranking).near_fits()
        return [replace(rival, name=name, resonances=self._resonances(rival.plant)) for rival in fits]

    def _resonances(self, plant: System) -> BlindSpots | None:
        """Return what the set lacks at a model's ringing modes. A continuous loop sees them in another phase."""
        poles = pole_rates(plant.A, plant.step)
        ringing = poles.imag[poles.imag > 6 * np.abs(poles.real)]
        if not (len(ringing) and self._sets):
            return None
        held = np.exp(-0.5j * ringing * plant.step)[:, None, None]
        lacking = plant.response(ringing) - held * self._sets[0].plant().response(ringing)
        return BlindSpots(ringing, _SHARPER * np.abs(lacking))
