"""The one result type of all engines."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import splu

from neuroctl.base.files import PathLike, replacing
from neuroctl.designs.design import Design

FORMAT = 1


@dataclass(frozen=True)
class Audit:
    """A run, held against its certificate. None means that there is nothing to tell."""

    transient: float  # seconds; the observed figures are from then on, or from the last tenth of a shorter run
    observed_delta: float
    observed_epsilon: float
    nash_time: float | None = None  # from when the profile stays an ε-Nash equilibrium, for the certified ε
    violated: bool | None = None  # whether the error exceeded the certificate after the transient
    least_interval: float | None = None  # between two spikes of one unit
    interval_bound: float | None = None  # θ / (peak drive), the paper's Lemma 3.1; LIF units only
    longest_cascade: int | None = None
    cascade_bound: int | None = None


@dataclass(frozen=True, eq=False)
class Run:
    """One controller's simulation. Samples are rows; columns follow the scenario's order of agents."""

    design: Design
    units: str
    engine: str
    dt: float | None  # None for the exact engine
    t: np.ndarray
    y: np.ndarray
    x: np.ndarray
    z: np.ndarray  # the neuronal states
    spike_times: np.ndarray  # when each impulse was fired: the end of its step
    spike_agents: np.ndarray
    spike_units: np.ndarray  # numbered from zero within each agent
    seconds: float  # the simulation alone
    audit: Audit
    failure: str | None = None  # why the run stopped or does not count, if it diverged
    backlog: float = 0.0  # the most spikes that a unit owed after a step
    budget: Mapping[str, float | None] | None = None  # what a chip would need
    choices: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    # The level held up to each sample, for a design with a step; else the command that the impulses carry.
    u: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    offsets: np.ndarray | None = None  # what earlier targets of a schedule add to F(y), at each sample
    effort: Mapping[str, float] = field(default_factory=dict)  # spikes while moving and at rest, and what they carried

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
