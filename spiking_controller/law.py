"""The linear part of one agent's controller, and its running state. Every engine and export reads this alone."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from spiking_controller.arrays import block_diagonal, compact, zero_order_hold


@dataclass(frozen=True, eq=False, kw_only=True)
class ControlLaw:
    """From measurements m and the pseudo-gradient e to a command, and from the units' impulse to an input:

        v = u₀ + K [m - m₀; χ; ζ],     dζ/dt = Pi ζ + Pi_hat e,     χ⁺ = F χ + G [m - m₀; level - u₀].

    With no `period`, m is the plant's state and there is no χ. With one, m is its outputs and sensors, read once
    a period, and the period's impulse is delivered as a held level. If `from_rest`, m₀ and u₀ are the first
    measurement and the inputs then applied; otherwise they are zero. The units encode v - `bias`.
    """

    K: np.ndarray
    Pi: np.ndarray
    Pi_hat: np.ndarray
    zeta0: np.ndarray
    bias: np.ndarray
    period: float = 0.0
    F: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    G: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    from_rest: bool = False
    limits: np.ndarray | None = None  # (inputs, 2), of the command and of the level
    leak: float = 0.0  # of the units, and of any impulse that the limits hold back

    @property
    def measured(self) -> int:
        return self.K.shape[1] - len(self.F) - len(self.Pi)

    @property
    def outputs(self) -> int:
        return int(self.Pi_hat.shape[1])

    @property
    def holds(self) -> bool:
        """Whether the plant gets levels, and not impulses."""
        return bool(self.period) or self.limits is not None

    @property
    def bounds(self) -> np.ndarray:
        return np.tile([-np.inf, np.inf], (len(self.K), 1)) if self.limits is None else self.limits

    @property
    def gains(self) -> list[np.ndarray]:
        """The columns of K for m, χ and ζ."""
        return np.hsplit(self.K, [self.measured, self.measured + len(self.F)])

    @property
    def feeds(self) -> list[np.ndarray]:
        """The columns of G for m and for the level."""
        return np.hsplit(self.G.reshape(len(self.F), self.measured + len(self.K)), [self.measured])

    @cached_property
    def unwind(self) -> np.ndarray:
        """The change of ζ that changes the command by a given amount, and for good."""
        if self.limits is None:
            return np.zeros((len(self.Pi), len(self.K)))
        steady = np.eye(len(self.Pi))[:, ~self.Pi.any(axis=0)]
        reach = self.gains[2] @ steady
        rows = np.maximum(np.linalg.norm(reach, axis=1), 1e-300)
        return steady @ linalg.pinv(reach / rows[:, None]) / rows

    def check_fits(self, size: tuple[int, int, int], name: str) -> None:
        """Raise unless a plant's (states, inputs, outputs) are this law's. With a period, its states are its own."""
        wanted = (size[0], len(self.K), self.measured) if self.period else (self.measured, len(self.K), self.outputs)
        if size != wanted:
            raise ValueError(f"{name}: must have (states, inputs, outputs) = {wanted} (got {size})")

    def internal_model(self, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the pair of ζ ← Φ ζ + Γ e, with e held for the period or else for `dt`."""
        return zero_order_hold(self.Pi, self.Pi_hat, self.period or dt)


class Delivery:
    """Turns each tick's impulse into a level within the limits, for laws that share a tick."""

    def __init__(self, laws: Sequence[ControlLaw], dt: float) -> None:
        self._tick = laws[0].period or dt
        self.bias = np.concatenate([law.bias for law in laws])
        self._low, self._high = np.vstack([law.bounds for law in laws]).T
        self._limited = any(law.limits is not None for law in laws)
        self._keep = np.concatenate([np.full(len(law.K), np.exp(-law.leak * self._tick)) for law in laws])

    def reset(self, inputs: np.ndarray) -> None:
        """Return to the state before the first tick, with these inputs applied."""
        self.level = self.wanted = np.clip(inputs, self._low, self._high)
        self._owed = np.zeros(len(inputs))

    def deliver(self, impulse: np.ndarray) -> np.ndarray:
        """Return the level that carries this tick's impulse. What a limit holds back stays owed."""
        level = self.bias + (self._owed + impulse) / self._tick
        self.level = level
        if self._limited:
            self.level = np.clip(level, self._low, self._high)
            self._owed = self._keep * self._tick * (level - self.level)
        return self.level.copy()


class LinearController(Delivery):
    """The running state of laws that share a tick. In each tick, call `command` and then `deliver`."""

    def __init__(self, laws: Sequence[ControlLaw], dt: float) -> None:
        def joined(blocks: Any) -> list[Any]:
            return [compact(block_diagonal(matrices)) for matrices in zip(*blocks, strict=True)]

        super().__init__(laws, dt)
        self._laws = laws
        self._K_m, self._K_chi, self._K_zeta = joined(law.gains for law in laws)
        self._F, self._G_m, self._G_u, self._unwind = joined((law.F, *law.feeds, law.unwind) for law in laws)
        self._Pi, self._Pi_hat = joined(law.internal_model(dt) for law in laws)
        self._resting = [
            np.repeat([law.from_rest for law in laws], sizes)
            for sizes in zip(*((law.measured, len(law.K)) for law in laws), strict=True)
        ]
        self.reset(np.zeros(len(self.bias)))

    def reset(self, inputs: np.ndarray) -> None:
        """Return to the state before the first tick, with these inputs applied."""
        super().reset(inputs)
        self._m0: np.ndarray | None = None
        self._u0 = self.level * self._resting[1]
        self.zeta = np.concatenate([law.zeta0 for law in self._laws])
        self.chi = np.zeros(self._F.shape[0])
        self._last_chi = self.chi
        self._moved = np.zeros(0)

    def command(self, measured: np.ndarray, error: np.ndarray) -> np.ndarray:
        """Return what the units are to encode, and advance the internal models."""
        if self._m0 is None:
            self._m0 = measured * self._resting[0]
        self._moved = measured - self._m0
        wanted = self._K_m @ self._moved + self._K_zeta @ self.zeta + self._u0
        if len(self.chi):
            wanted += self._K_chi @ self.chi
        self.zeta = self._Pi @ self.zeta + self._Pi_hat @ error
        if self._limited:
            allowed = np.clip(wanted, self._low, self._high)
            self.zeta += self._unwind @ (allowed - wanted)
            wanted = allowed
        self.wanted = wanted
        return wanted - self.bias

    def deliver(self, impulse: np.ndarray) -> np.ndarray:
        """Return the level that carries this tick's impulse, and advance the filters."""
        level = super().deliver(impulse)
        self._last_chi = self.chi
        if len(self.chi):
            self.chi = self._F @ self.chi + self._G_m @ self._moved + self._G_u @ (self.level - self._u0)
        return level

    @property
    def regressor(self) -> np.ndarray:
        """[m - m₀; χ; level - u₀] of the tick that was last delivered."""
        return np.concatenate([self._moved, self._last_chi, self.level - self._u0])
