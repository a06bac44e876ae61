"""What is certified about one realization."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from neuroctl.common.findings import Finding
from neuroctl.common.keys import Array, Positive
from neuroctl.common.wording import shortened


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """Bounds that hold in the long run for every plant that fits the data.

    Parameters
    ----------
    delta : float or None
        The bound on ‖F(y)‖, the size of the pseudo-gradient. One agent ends within delta / 2 of its target.
    epsilon : float or None
        The bound on every agent's regret: how much it could lower its cost by moving alone.
    agent_epsilon : mapping of str to float
        That bound for each agent.
    reason : str or None
        Why there is no bound, if there is none. `delta` and `epsilon` are then None.
    output_bounds : mapping of str to array (outputs,)
        For each agent, how far each output can end from the equilibrium, in the log's units.
    input_ranges : mapping of str to array (inputs, 2)
        For each agent that has input limits, the least and the most of each command at rest.
    finding : Finding or None
        The reason, as data.
    """

    delta: Positive | None = None
    epsilon: Positive | None = None
    agent_epsilon: Mapping[str, Positive] = field(default_factory=dict)
    reason: str | None = None
    output_bounds: Mapping[str, Array] = field(default_factory=dict)
    input_ranges: Mapping[str, Array] = field(default_factory=dict)
    finding: Finding | None = None

    def __repr__(self) -> str:
        if self.delta is None or self.epsilon is None:
            return f"<Certificate with no bound: {shortened(self.reason or 'none was given', 400)}>"
        return f"<Certificate: delta {self.delta:.3g}, epsilon {self.epsilon:.3g}>"

    def scaled(self, factor: float) -> "Certificate":
        """Return the certificate for spike weights `factor` times as large: δ is linear in them.

        Parameters
        ----------
        factor : float
            Positive.
        """
        if self.delta is None or self.epsilon is None:
            return self
        agents = {name: epsilon * factor**2 for name, epsilon in self.agent_epsilon.items()}
        outputs = {name: bounds * factor for name, bounds in self.output_bounds.items()}
        return Certificate(self.delta * factor, self.epsilon * factor**2, agents, None, outputs)


def withheld(finding: Finding) -> Certificate:
    """Return the certificate that says why there is no bound."""
    return Certificate(reason=str(finding), finding=finding)


def no_bound(message: str, remedy: str) -> Certificate:
    return withheld(Finding("no-bound", "no", message, remedy))
