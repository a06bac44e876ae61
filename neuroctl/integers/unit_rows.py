"""The spiking units, as rows of an integer program."""

from itertools import combinations

import numpy as np

from neuroctl.base.errors import InputError
from neuroctl.synthesis.controller import AgentDesign
from spiking_controller.program import Bank, ProgramBuilder, WordTooShortError

# Spikes that a unit can owe beyond those of one tick, before its state saturates.
_BACKLOG = 8
# Spike directions must be multiples of one over this.
_FINEST_DIRECTION = 64


class UnitRows:
    """They encode the command in the bank "allowed", and write the banks "spikes" and "again"."""

    def __init__(
        self, builder: ProgramBuilder, agent: AgentDesign, kind: str, tick: float, largest_command: np.ndarray
    ) -> None:
        self.builder = builder
        self.agent = agent
        self.kind = kind
        self.tick = tick
        self.largest_command = largest_command
        self.units = agent.units(kind)

    def add(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Add the spiking units. Return their thresholds, their resets, and the rounding error of their state.

        The state is the impulse w that is still owed to the plant, in spikes. The membrane potentials z are worked
        out from it exactly, so they cannot drift.
        """
        builder = self.builder
        banks = self.builder.banks
        bias = self.agent.law().bias
        E, denominator = self._directions()
        weights = self.agent.spike_weight[self.kind]
        keeps, gains = self.units.coefficients(self.tick)
        keep = keeps[0]  # all units leak alike
        gain = gains[0]
        spikes_per_tick = min((self.largest_command * gain / weights).max(), self.units.rounds)
        most_owed = _BACKLOG * self.units.cascade_bound() + spikes_per_tick
        # Two units' z are compared by their difference, which must fit too.
        largest_column_sum = np.abs(E).sum(axis=0).max()
        largest_entry = max(1, np.abs(E).max() / denominator)
        largest_difference = 2 * most_owed * largest_column_sum * largest_entry
        counts_per_spike = 2.0 ** np.floor(np.log2(builder.most / largest_difference))
        if counts_per_spike < 16 * denominator:
            raise WordTooShortError
        w = builder.state("w", np.full(len(E), 1 / counts_per_spike))
        builder.routine = "command"
        if self.kind == "lif":
            signs = self.units.encoder
            drive = builder.bank("drive", np.tile(banks["allowed"].scale, 2))
            # Each input has two units, one for either sign, and their errors add.
            unit_weights = np.tile(weights, 2)
            drive_error = builder.linear(drive, (signs, banks["allowed"]), constant=-signs @ bias, within=(0.0, np.inf))
            state_error = builder.linear(w, (keep, w), (gain / unit_weights, drive))
            unit_errors = drive_error * gain + state_error * unit_weights
            w_error = unit_errors.reshape(2, -1).sum(axis=0)
        else:
            state_error = builder.linear(
                w, (keep, w), (gain / weights, banks["allowed"]), constant=-gain * bias / weights
            )
            w_error = weights * state_error
        z = builder.bank("z", np.ones(self.units.count))
        resets = E.T @ E * counts_per_spike / denominator
        builder.linear(z, (E.T * counts_per_spike, w))
        self._firing(z, resets)
        builder.routine = "deliver"
        builder.linear(w, (1, w), (-E / denominator, banks["spikes"]))
        return np.diag(resets).copy(), resets, w_error

    def _directions(self) -> tuple[np.ndarray, int]:
        """Return E and d, where a spike of unit p takes E[:, p] / d spikes from what is owed."""
        if self.kind == "lif":
            return np.eye(self.units.count), 1
        directions = self.units.directions / self.agent.spike_weight["coupled"][:, None]
        for denominator in 2 ** np.arange(_FINEST_DIRECTION.bit_length()):
            numerators = directions * denominator
            if np.allclose(numerators, np.round(numerators), rtol=0, atol=1e-9):
                return np.round(numerators), int(denominator)
        raise InputError(
            f"units.directions: must be multiples of 1/{_FINEST_DIRECTION} for integer arithmetic; round them"
        )

    def _firing(self, z: Bank, resets: np.ndarray) -> None:
        """What the Brian2 group does, as rows for a chip. The routine is run for as long as it asks `again`."""
        builder = self.builder
        spikes = self.builder.banks["spikes"]
        again = self.builder.banks["again"]
        count = len(resets)
        thresholds = np.diag(resets)
        bit = (0.0, 1.0)
        if self.kind == "lif":
            builder.routine = "fire"
            builder.linear(spikes, (1 / thresholds, z), within=(0.0, self.units.rounds), down=True)
            builder.linear(again)
            return
        builder.linear(spikes)
        rounds = builder.bank("rounds", [1.0])
        builder.linear(rounds, constant=self.units.rounds)
        builder.routine = "fire"
        # A unit wins if it has reached its threshold and outranks each other one. The first wins a tie.
        identity = np.eye(count)
        pairs = np.array([identity[p] - identity[q] for p, q in combinations(range(count), 2)])
        tests = np.vstack([identity, pairs])
        passed = builder.bank("passed", np.ones(len(tests)), 1)
        wins = builder.bank("wins", np.ones(count), 1)
        more = builder.bank("more", np.ones(1), 1)
        # Clamped to one bit, the integer 1 + a - b tells whether a ≥ b.
        builder.linear(passed, (tests, z), constant=1 - tests @ thresholds, within=bit)
        # A unit must win all `count` of its tests. It wins against an earlier unit where that pair's test fails.
        earlier_units = (tests < 0).sum(axis=0)
        builder.linear(wins, (tests.T, passed), constant=earlier_units + 1 - count, within=bit)
        builder.linear(z, (1, z), (-resets, wins))
        builder.linear(spikes, (1, spikes), (1, wins))
        builder.linear(rounds, (1, rounds), constant=-1.0)
        builder.linear(more, (1, rounds), within=bit)
        # Go again if a unit fired and rounds are left.
        builder.linear(again, (np.ones((1, count)), wins), (1, more), constant=-1.0, within=bit)
