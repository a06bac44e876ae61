"""What is certified about one realization."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Certificate:
    """Bounds that hold in the long run for every plant that fits the data. With no bound, `reason` says why."""

    delta: float | None = None  # on limsup ‖F(y)‖
    epsilon: float | None = None  # on every agent's regret
    agent_epsilon: Mapping[str, float] = field(default_factory=dict)
    reason: str | None = None
    output_bounds: Mapping[str, np.ndarray] = field(default_factory=dict)  # on each agent's |y - y*|, entry by entry
    input_ranges: Mapping[str, np.ndarray] = field(default_factory=dict)  # of the command at rest, if it has limits

    def scaled(self, factor: float) -> "Certificate":
        """Return the certificate for spike weights `factor` times as large: δ is linear in them."""
        if self.delta is None or self.epsilon is None:
            return self
        agents = {name: epsilon * factor**2 for name, epsilon in self.agent_epsilon.items()}
        outputs = {name: bounds * factor for name, bounds in self.output_bounds.items()}
        return Certificate(self.delta * factor, self.epsilon * factor**2, agents, None, outputs)
