"""Rigs and loggers with everyday flaws, simulated without neuroctl. The tests use them too."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import ndimage, signal

REST = 50.0
LIMITS = (0.0, 100.0)
Controller = Callable[[float], float]


@dataclass
class Process:
    """gain e^(-delay s) / ((lag s + 1)(second_lag s + 1)) about u = y = 50, with rows 1 s apart.

    If it integrates, lag s stands for lag s + 1. `flaws` holds the size of each flaw, by name.
    """

    lag: float = 5.0
    delay: float = 1.0
    second_lag: float = 0.0
    gain: float = 1.0
    integrates: bool = False
    noise: float = 0.05
    flaws: dict[str, float] = field(default_factory=dict)

    def start(self, seed: int = 0, loads: bool = True) -> Callable[[float], float]:
        """Return a function that holds an input for one row, and returns what an exact sensor would then read."""
        first = [self.lag, 0.0 if self.integrates else 1.0]
        denominator = np.trim_zeros(np.polymul(first, [self.second_lag, 1.0]), "f")
        plant = signal.tf2ss([self.gain], denominator)
        whole, part = divmod(self.delay, 1.0)
        early, late = (signal.cont2discrete(plant, span)[:2] for span in (max(part, 1e-12), 1 - part))
        transition, older, newer = late[0] @ early[0], (late[0] @ early[1])[:, 0], late[1][:, 0]
        flaws, rng = self.flaws, np.random.default_rng([seed, 1])
        x, queue = np.zeros(len(transition)), [0.0] * (int(whole) + 2)
        valve, wander, row, phase = 0.0, 0.0, 0, rng.uniform(0, 2 * np.pi)

        def advance(command: float) -> float:
            nonlocal x, valve, wander, row
            valve = _valve(flaws, valve, command - REST)
            flow = valve + flaws.get("curved valve", 0.0) * valve**2 / 20
            if loads:
                wander = 0.98 * wander + 0.2 * flaws.get("wandering load", 0.0) * rng.normal()
                flow += wander + 2 * np.sin(2 * np.pi * row / flaws.get("periodic load", np.inf) + phase) * (
                    "periodic load" in flaws
                )
            queue[:] = [*queue[1:], flow]
            moved = transition @ x + older * queue[0] + newer * queue[1] - x
            falling = (plant[2] @ moved).item() < 0
            x = x + moved * (flaws.get("slow to cool", 1.0) if falling else 1.0)
            row += 1
            output = (plant[2] @ x).item()
            return REST + (flaws["bent sensor"] * np.arcsinh(output) if "bent sensor" in flaws else output)

        return advance

    def read(self, true: float, rng: np.random.Generator) -> float:
        reading = true + self.noise * rng.normal()
        grain = self.flaws.get("rounded readings")
        return round(reading / grain) * grain if grain else reading

    def record(self, inputs: np.ndarray, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return (inputs, readings) as the logger keeps them."""
        advance, rng, true = self.start(seed), np.random.default_rng([seed, 2]), REST
        inputs, readings = np.array(inputs, dtype=float), np.empty(len(inputs))
        feedback = self.flaws.get("under feedback", 0.0) * self.skogestad()[0]
        for row in range(len(inputs)):
            readings[row] = self.read(true, rng)
            inputs[row] = np.clip(inputs[row] - feedback * (readings[row] - REST), *LIMITS)
            true = advance(inputs[row])
        return inputs, _logged(self.flaws, readings, rng)

    def close(
        self, controller: Controller, step: float, rows: int, load: float = 0.0, loads: bool = True
    ) -> np.ndarray:
        """Return the true outputs under a controller that acts every `step` rows. `load` adds to its input."""
        advance, rng, outputs = self.start(7, loads), np.random.default_rng(8), [REST]
        for row in range(rows):
            if row % round(step) == 0:
                level = controller(self.read(outputs[-1], rng))
            outputs.append(advance(level + load))
        return np.array(outputs)

    def skogestad(self) -> tuple[float, float]:
        """Return the gain and the integral time of the SIMC rule, with the half rule and half a row for the hold."""
        delay = self.delay + self.second_lag / 2 + 0.5
        lag = self.lag if self.integrates else self.lag + self.second_lag / 2
        return lag / (self.gain * 2 * delay), 8 * delay if self.integrates else min(lag, 8 * delay)

    def linear_about(self, target: float) -> "Process":
        """Return the true linear model at a target: the rig with no flaws, and with the gain that it has there."""
        gain, move = self.gain, target - REST
        if steepness := self.flaws.get("bent sensor"):
            gain, move = gain * steepness / np.cosh(move / steepness), np.sinh(move / steepness)
        if (curve := self.flaws.get("curved valve")) and not self.integrates:
            gain *= np.sqrt(max(1 + curve * move / self.gain / 5, 0.01))
        return replace(self, gain=gain, flaws={})

    def pi(self, target: float) -> Controller:
        """Return Skogestad's PI, which stops integrating at a limit."""
        (gain, integral_time), total = self.skogestad(), 0.0

        def controller(reading: float) -> float:
            nonlocal total
            wanted = REST + gain * (target - reading + total / integral_time)
            if LIMITS[0] < wanted < LIMITS[1]:
                total += target - reading
            return float(np.clip(wanted, *LIMITS))

        return controller

    def is_stable_under(self, controller: Any, gain: float = 1.0, more_delay: float = 0.0) -> bool:
        """Whether the linear part is stable under a discrete SciPy system, which has the feedback's sign in it."""
        from rigs import Rig

        first = [self.lag, 0.0 if self.integrates else 1.0]
        A, B, C, _ = signal.tf2ss([self.gain], np.trim_zeros(np.polymul(first, [self.second_lag, 1.0]), "f"))
        return Rig(A, B, C, [0], [max(self.delay + more_delay, 0.0)], 1.0, 0, 1).radius(controller, gain) < 1


def _valve(flaws: dict[str, float], position: float, wanted: float) -> float:
    if play := flaws.get("backlash"):
        wanted = float(np.clip(position, wanted - play, wanted + play))
    if abs(wanted - position) < flaws.get("sticking valve", 0.0):
        return position
    most = flaws.get("rate limit", np.inf)
    return position + float(np.clip(wanted - position, -most, most))


def _logged(flaws: dict[str, float], readings: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    rows = np.arange(len(readings))
    if width := flaws.get("centred mean"):
        readings = ndimage.uniform_filter1d(readings, int(width), mode="nearest")
    if width := flaws.get("median filter"):
        readings = ndimage.median_filter(readings, int(width), mode="nearest")
    if keep := flaws.get("logger's lag"):
        readings = REST + signal.lfilter([1 - keep], [1, -keep], readings - REST)
    if every := int(flaws.get("interpolated", 0)):
        readings = np.interp(rows, rows[::every], readings[::every])
    if every := int(flaws.get("held readings", 0)):
        readings = readings[rows - rows % every]
    if band := flaws.get("logged on change"):
        for row in rows[1:]:
            if abs(readings[row] - readings[row - 1]) < band:
                readings[row] = readings[row - 1]
    if count := int(flaws.get("bad readings", 0)):
        readings[rng.choice(rows, count)] += rng.choice([-1, 1], count) * 10 ** rng.uniform(0.3, 2, count)
    if share := flaws.get("lost rows"):
        readings[rng.random(len(rows)) < share] = np.nan
    return readings


def random_steps(rng: np.random.Generator, rows: int, hold: float, two_levels: bool = False) -> np.ndarray:
    lengths = rng.integers(max(2, round(hold / 2)), max(3, round(1.5 * hold)) + 1, rows)
    levels = rng.choice([-10.0, 10.0], rows) if two_levels else rng.uniform(-10, 10, rows)
    return REST + np.repeat(levels, lengths)[:rows]


def settling_time(outputs: np.ndarray, target: float, band: float = 0.1) -> float:
    """Return the rows until the outputs stay within this share of the move, or infinity if they end outside."""
    outside = np.flatnonzero(~(np.abs(outputs - target) <= band * abs(target - REST)))
    return np.inf if outside[-1] >= 0.8 * len(outputs) else float(outside[-1] + 1)
