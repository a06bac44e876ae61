"""The one result type of all engines."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import splu

from neuroctl.base.files import PathLike, replacing
from neuroctl.base.findings import Finding
from neuroctl.base.wording import shortened
from neuroctl.designs.design import Design

FORMAT = 1


@dataclass(frozen=True)
class Audit:
    """A run, held against its certificate. None means that there is nothing to tell."""

    transient: float
    observed_delta: float
    observed_epsilon: float
    nash_time: float | None = None
    violated: bool | None = None
    least_interval: float | None = None
    interval_bound: float | None = None
    longest_cascade: int | None = None
    cascade_bound: int | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """One controller's simulation. Samples are rows; columns follow the scenario's order of agents."""

    design: Design
    units: str
    engine: str
    dt: float | None
    t: np.ndarray
    y: np.ndarray
    x: np.ndarray
    z: np.ndarray
    spike_times: np.ndarray
    spike_agents: np.ndarray
    spike_units: np.ndarray
    seconds: float
    audit: Audit
    failure: str | None = None
    backlog: float = 0.0
    budget: Mapping[str, float | None] | None = None
    choices: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    u: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    offsets: np.ndarray | None = None
    effort: Mapping[str, float] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()

    def __repr__(self) -> str:
        lines = [
            f"<Run of the {self.units} controller on the {self.engine} engine",
            f"  {self.t[-1]:g} s, {len(self.t):,} samples, {self.spikes:,} spikes",
            f"  ‖F(y)‖ after the transient: {self.audit.observed_delta:.3g}",
        ]
        if self.failure:
            lines.append(f"  {shortened(self.failure, 400)}")
        return "\n".join(lines) + ">"

    @property
    def diverged(self) -> bool:
        return self.failure is not None

    @property
    def spikes(self) -> int:
        return len(self.spike_times)

    @cached_property
    def gradient_norm(self) -> np.ndarray:
        """‖F(y)‖ at each sample."""
        return np.linalg.norm(
            self.design.game.pseudo_gradient(self.y) + (0.0 if self.offsets is None else self.offsets), axis=1
        )

    @cached_property
    def goal(self) -> np.ndarray:
        """The equilibrium for the targets in force, at each sample."""
        game = self.design.game
        shifts = 0.0 if self.offsets is None else splu(game.matrix.tocsc()).solve(self.offsets.T).T
        return np.broadcast_to(game.equilibrium - shifts, self.y.shape)

    @property
    def E_F(self) -> np.ndarray:
        """‖F(y)‖ in percent of its initial value. It is NaN for a run that starts at the equilibrium."""
        return _percent(self.gradient_norm)

    @property
    def E_y(self) -> np.ndarray:
        """‖y - y*‖ in percent of its initial value."""
        return _percent(np.linalg.norm(self.y - self.goal, axis=1))

    def final(self, values: np.ndarray) -> float:
        """Return the largest of these samples over the last tenth of the run."""
        return float(values[self.t >= 0.9 * self.t[-1]].max())

    def save(self, path: PathLike) -> Path:
        """Write the arrays to a .npz file that loads without pickle."""
        arrays = {
            key: getattr(self, key) for key in ("t", "y", "x", "z", "u", "spike_times", "spike_agents", "spike_units")
        }
        with replacing(Path(path)) as scratch, scratch.open("wb") as file:
            np.savez(file, format=FORMAT, diverged=self.diverged, **arrays)
        return Path(path)


def _percent(values: np.ndarray) -> np.ndarray:
    return 100 * values / values[0] if values[0] else np.full(len(values), np.nan)
