"""Explanations that a log cannot rule out, though they lie outside the set. A gain must hold on each of them."""

from dataclasses import dataclass

from neuroctl.base.systems import System


@dataclass(frozen=True, eq=False)
class Rival:
    name: str  # completes "the loop fails on ..."
    plant: System  # from the inputs to the measured signals
