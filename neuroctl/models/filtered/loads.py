"""Loads that acted during a log, and how a fit keeps them out of the model."""

from dataclasses import dataclass

import numpy as np

from neuroctl.base.lags import first_order
from neuroctl.scenario.internal_model import Exosystem


@dataclass(frozen=True)
class Load:
    """What a fit allows for, beside the exosystem's signals."""

    ramp: bool = False  # without it, a drift passes for a mode at zero that no input reaches
    frequencies: tuple[float, ...] = ()  # of sines, in rad/s
    wanders: bool = False

    def projected(self, exosystem: Exosystem) -> Exosystem:
        """Return the modes whose signals are projected out of the log."""
        modes = Exosystem((*exosystem.roots, *(1j * frequency for frequency in self.frequencies)))
        return modes.with_ramp() if self.ramp else modes


def without_wander(signals: np.ndarray, pole: float) -> np.ndarray:
    """Filter each row by (1 - q⁻¹)/(1 - pole q⁻¹). That turns a wandering load into noise, and keeps the dynamics."""
    return first_order(signals, 1.0, -1.0, pole)
