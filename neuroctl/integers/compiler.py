"""One agent's whole controller as an integer program, with the bounds on its rounding.

A bank is the registers that hold one signal. `builder.linear(bank, (M, x), (N, y))` adds the rows for
bank ← M x + N y to the current routine, and returns a bound on their rounding error. With no terms it sets the bank
to its constant, or to zero. Registers and rows lie in a chip's memory in the order in which they are made here.
The symbols are those of `ControlLaw`.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from neuroctl.base.errors import InputError
from neuroctl.certificates.conditions import Rounding
from neuroctl.integers.formats import Formats
from neuroctl.integers.watchdog_rows import WatchdogRows
from neuroctl.synthesis.controller import AgentDesign
from spiking_controller.arrays import zero_order_hold
from spiking_controller.program import Bank, Counts, IntegerProgram, ProgramBuilder, WordTooShortError
from spiking_controller.watchdog import WatchdogRule

# Spikes that a unit can owe beyond those of one tick, before its state saturates.
_BACKLOG = 8
# Spike directions must be multiples of one over this.
_FINEST_DIRECTION = 64
# A target beyond the sensor's range is held one part in so many inside it.
_MARGIN = 64
# A move's progress must be counted this finely, or it would take another time than it should.
_LEAST_PACE = 25
# The most that a sensor's rounding can err, in counts, with a little room for floating point.
_HALF_COUNT = 0.50001


def integer_forms(
    agents: Sequence[AgentDesign],
    kind: str,
    dt: float,
    formats: Formats,
    only: str | None = None,
    watchdog: WatchdogRule | None = None,
) -> list[tuple[IntegerProgram, Rounding]]:
    """Return the program of each agent, or of the one that is named, with its rounding.

    That one may have a `watchdog`, which raises the bank "alarm" and changes nothing else.
    """
    index_of = {agent.name: k for k, agent in enumerate(agents)}
    wanted = agents if only is None else [agents[index_of[only]]]
    forms = []
    for agent in wanted:
        neighbor_counts = {}
        for name in agent.cost.R_ij:
            index = index_of[name]
            _, output_counts, _ = formats.counts(agents[index])
            neighbor_counts[index] = output_counts
        compiler = _Compiler(agent, kind, agent.step or dt, formats, neighbor_counts)
        forms.append(compiler.compiled(watchdog))
    return forms


class _Compiler:
    """Builds one agent's program in stages: pseudo-gradient, command, spiking units, and delivery to the plant."""

    def __init__(
        self, agent: AgentDesign, kind: str, tick: float, formats: Formats, neighbor_counts: Mapping[int, Counts]
    ) -> None:
        self.agent = agent
        self.kind = kind
        self.tick = tick
        self.formats = formats
        self.neighbor_counts = neighbor_counts
        self.law = agent.law()
        self.units = agent.units(kind)
        self.ranges = formats.ranges[agent.name]
        local_samples, self.outputs, self.output_places = formats.counts(agent)
        self.samples = Counts.joined([local_samples, *neighbor_counts.values()])
        self.builder = ProgramBuilder(formats.word_bits)
        # Counts are moved to the top of the word, so that all factors are of one size.
        self.fine_scale = 2.0 ** (formats.sensor_bits + 2 - formats.word_bits)
        self.command_scale = self.ranges.command / self.builder.most
        # The banks that a chip loads and shows come first.
        self.builder.bank("samples", self.samples.step)
        self.builder.bank("target", self.outputs.step)
        self.builder.bank("applied", self.command_scale)
        self.builder.bank("level", self.command_scale)
        self.builder.bank("spikes", np.ones(self.units.count), self.units.rounds)
        self.builder.bank("again", [1.0], 1)

    def compiled(self, watchdog: WatchdogRule | None) -> tuple[IntegerProgram, Rounding]:
        agent = self.agent
        law = self.law
        builder = self.builder
        error, e_error = self._pseudo_gradient()
        v_error, zeta_error = self._command(error)
        thresholds, resets, w_error = self._units()
        level_error = self._delivery()
        alarm = self._state("alarm", [1.0])
        if watchdog is not None:
            self._watchdog(watchdog, error, alarm)
        chi_error = self._filters()
        program = IntegerProgram(
            builder.word,
            builder.banks,
            builder.routines,
            self.samples,
            self.outputs,
            self.output_places,
            tuple(self.neighbor_counts),
            thresholds,
            resets,
        )
        # The certificate takes each tick's rounding as a steady input to its loop.
        identity = np.eye(len(law.Pi))
        if agent.step:
            to_rate = identity / self.tick
        else:
            _, Gamma = zero_order_hold(law.Pi, identity, self.tick)
            to_rate = np.abs(np.linalg.inv(Gamma))
        error_gain = agent.models.internal_model(law.outputs)[1]
        _, drive_gains = self.units.coefficients(self.tick)
        rounding = Rounding(
            measured=_HALF_COUNT * self.samples.step[: law.measured],
            command=v_error + (w_error + level_error * self.tick) / drive_gains[0],
            filters=chi_error / self.tick,
            internal_model=to_rate @ zeta_error + np.abs(error_gain) @ e_error,
        )
        return program, rounding

    def _state(self, name: str, scale: np.ndarray | list[float], initial: np.ndarray | float = 0.0) -> Bank:
        """Return registers that last from tick to tick, with their initial value."""
        builder = self.builder
        routine = self.builder.routine
        builder.routine = "reset"
        bank = builder.bank(name, scale)
        builder.linear(bank, constant=initial)
        builder.routine = routine
        return bank

    def _pseudo_gradient(self) -> tuple[Bank, np.ndarray]:
        """Add e = gain · samples + offset, which the loop drives to zero. Return its bank and its rounding error."""
        builder = self.builder
        cost = self.agent.cost
        samples = self.samples
        full_scale = 2**self.formats.sensor_bits
        neighbor_gains = list(cost.R_ij.values())
        local_count = len(samples.low) - sum(block.shape[1] for block in neighbor_gains)
        output_selector = np.eye(local_count)[self.output_places]
        gain = np.hstack([cost.S @ output_selector, *neighbor_gains])
        # A count of zero stands for the low end of its range, which goes into the offset.
        base = gain @ samples.low
        base_with_target = base - cost.target_gain @ self.outputs.low
        span = np.abs(gain) @ samples.step * full_scale + 2 * np.abs(cost.target_gain) @ self.outputs.step * full_scale
        scale = 2 * (span + np.abs(base_with_target)) / builder.most
        offset = self._state("offset", scale, base + cost.Q_ii)

        builder.routine = "sense"
        read = builder.bank("read", samples.step * self.fine_scale, round(full_scale / self.fine_scale))
        builder.linear(read, (1, builder.banks["samples"]), within=(0.0, samples.step * (full_scale - 1)), fault=True)
        raw = builder.bank("raw", scale)
        e_error = builder.linear(raw, (gain, read), (1, offset))

        builder.routine = "retarget"
        aim = self._target()
        before = builder.bank("before", scale)
        builder.linear(before, (1, offset))
        aim_error = builder.linear(offset, (-cost.target_gain, aim), constant=base_with_target)
        e_error += scale + aim_error + _HALF_COUNT * np.abs(cost.target_gain) @ self.outputs.step
        if self.agent.move_time:
            return self._soft_move(raw, before, offset), e_error
        return raw, e_error

    def _target(self) -> Bank:
        """Return the target. A lone agent would chase one that its sensor cannot show, so that is a fault."""
        builder = self.builder
        step = self.outputs.step
        full_scale = 2**self.formats.sensor_bits
        target = builder.banks["target"]
        aim = builder.bank("aim", step * self.fine_scale)
        inside = builder.bank("inside", step)
        side = builder.bank("side", step, 1)
        if self.neighbor_counts:
            builder.linear(inside, (1, target))
        else:
            builder.linear(inside, (1, target), within=(0.0, step * (full_scale - 1)), fault=True)
        # side is +1 count for a target above the range, -1 for one below it, and otherwise 0.
        builder.linear(side, (1, target), (-1, inside), within=(-step, step))
        # It is moved a little further in, since the integrator must see errors of both signs.
        builder.linear(aim, (1, inside), (-max(1, full_scale // _MARGIN), side))
        return aim

    def _soft_move(self, raw: Bank, before: Bank, offset: Bank) -> Bank:
        """Return e with its jump, at the start or at a new target, cancelled by a term that fades to exactly zero."""
        builder = self.builder
        resolution = 2.0 ** (2 - builder.word)  # of the registers that hold a fraction
        pace = self.tick / (self.agent.move_time or 0.0)
        if pace < _LEAST_PACE * resolution and builder.word < 32:
            raise WordTooShortError
        progress = self._state("progress", [resolution])
        shift = self._state("shift", raw.scale)
        fading = self._state("fading", raw.scale)
        jumps = {
            "retarget": [(1, fading), (1, before), (-1, offset)],
            "start": [(-1, raw)],
        }
        for routine, terms in jumps.items():
            builder.routine = routine
            builder.linear(shift, *terms)
            builder.linear(fading, (1, shift))
            builder.linear(progress)
        builder.routine = "command"
        error = builder.bank("error", raw.scale)
        builder.linear(error, (1, raw), (1, fading))
        # With s the progress, the share that is left is 1 - 10 s³ + 15 s⁴ - 6 s⁵: a minimum-jerk move.
        square = builder.bank("square", [resolution])
        cube = builder.bank("cube", [resolution])
        left = builder.bank("left", [resolution])
        builder.linear(progress, (1, progress), constant=float(np.clip(pace, resolution, 1.0)), within=(0.0, 1.0))
        builder.product(square, progress, progress)
        builder.product(cube, square, progress)
        rest = builder.bank("rest", [16 * resolution])
        builder.linear(rest, (15, progress), (-6, square), constant=-10.0)
        builder.product(left, cube, rest, constant=1.0)
        builder.product(fading, shift, left)
        return error

    def _command(self, error: Bank) -> tuple[np.ndarray, np.ndarray]:
        """Add v = u₀ + K [m - m₀; χ; ζ], its limits, and the update of ζ. Return the rounding errors of v and ζ."""
        builder = self.builder
        law = self.law
        banks = self.builder.banks
        q = law.measured
        samples = banks["read"]
        read = Bank(samples.places[:q], samples.scale[:q], samples.most[:q])
        first = builder.bank("first", read.scale)  # m₀
        trim = builder.bank("trim", self.command_scale)  # u₀
        limits = tuple(law.bounds.T)
        chi = self._state("chi", self.ranges.filters / builder.most)
        zeta = self._state("zeta", self.ranges.internal_model / builder.most, law.zeta0)
        builder.routine = "start"
        rest_gain = 1 if law.from_rest else 0  # m₀ and u₀ are zero unless the law starts from rest
        builder.linear(first, (rest_gain, read))
        builder.linear(banks["level"], (1, banks["applied"]), within=limits)
        builder.linear(trim, (rest_gain, banks["level"]))

        builder.routine = "command"
        moved = builder.bank("moved", read.scale, int(read.most[0]))
        K_m, K_chi, K_zeta = law.gains
        builder.linear(moved, (1, read), (-1, first))
        self.origin = np.zeros(q) if law.from_rest else self.samples.low[:q]
        wanted = builder.bank("wanted", self.command_scale)
        allowed = builder.bank("allowed", self.command_scale)
        cut = builder.bank("cut", self.command_scale)
        v_error = builder.linear(
            wanted, (K_m, moved), (K_chi, chi), (K_zeta, zeta), (1, trim), constant=K_m @ self.origin
        )
        builder.linear(allowed, (1, wanted), within=limits)
        builder.linear(cut, (1, allowed), (-1, wanted))
        Phi, Gamma = law.internal_model(self.tick)
        next_zeta = builder.bank("next_zeta", zeta.scale)
        # What the limits cut off is fed back, as anti-windup.
        zeta_error = builder.linear(next_zeta, (Phi, zeta), (Gamma, error), (law.unwind, cut))
        builder.linear(zeta, (1, next_zeta))
        return v_error, zeta_error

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

    def _units(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Add the spiking units. Return their thresholds, their resets, and the rounding error of their state.

        The state is the impulse w that is still owed to the plant, in spikes. The membrane potentials z are worked
        out from it exactly, so they cannot drift.
        """
        builder = self.builder
        banks = self.builder.banks
        bias = self.law.bias
        E, denominator = self._directions()
        weights = self.agent.spike_weight[self.kind]
        keeps, gains = self.units.coefficients(self.tick)
        keep = keeps[0]  # all units leak alike
        gain = gains[0]
        spikes_per_tick = min((self.ranges.command * gain / weights).max(), self.units.rounds)
        most_owed = _BACKLOG * self.units.cascade_bound() + spikes_per_tick
        # Two units' z are compared by their difference, which must fit too.
        largest_column_sum = np.abs(E).sum(axis=0).max()
        largest_entry = max(1, np.abs(E).max() / denominator)
        largest_difference = 2 * most_owed * largest_column_sum * largest_entry
        counts_per_spike = 2.0 ** np.floor(np.log2(builder.most / largest_difference))
        if counts_per_spike < 16 * denominator:
            raise WordTooShortError
        w = self._state("w", np.full(len(E), 1 / counts_per_spike))
        builder.routine = "command"
        if self.kind == "lif":
            signs = self.units.encoder
            drive = builder.bank("drive", np.tile(self.command_scale, 2))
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

    def _delivery(self) -> np.ndarray:
        """Turn the tick's spikes into a held input level. Return its rounding error."""
        builder = self.builder
        law = self.law
        banks = self.builder.banks
        owed = self._state("owed", self.command_scale)
        due = builder.bank("due", self.command_scale)
        level = banks["level"]
        builder.routine = "deliver"
        level_per_spike = self.units.directions / self.tick
        spikes_at_full_command = (self.ranges.command / np.abs(level_per_spike).max(axis=1)).max()
        # More spikes than this would saturate the level.
        most_spikes = np.minimum(self.units.rounds, 4 * spikes_at_full_command * self.units.cascade_bound() + 1)
        fired = builder.bank("fired", np.ones(self.units.count), int(most_spikes))
        builder.linear(fired, (1, banks["spikes"]))
        level_error = builder.linear(due, (level_per_spike, fired), (1, owed), constant=law.bias)
        builder.linear(level, (1, due), within=tuple(law.bounds.T))
        # What the limits held back is owed in the next tick, less the leak.
        kept = 0.0 if law.limits is None else np.exp(-law.leak * self.tick)
        level_error += builder.linear(owed, (kept, due), (-kept, level))
        # A plant that gets the spikes themselves never gets the rounded level.
        return level_error if law.holds else np.zeros_like(level_error)

    def _watchdog(self, rule: WatchdogRule, error: Bank, alarm: Bank) -> None:
        builder = self.builder
        banks = builder.banks
        change = builder.bank("level_change", 2 * self.command_scale)
        builder.linear(change, (1, banks["level"]), (-1, banks["trim"]))
        outputs = Bank(*(part[self.output_places] for part in banks["read"]))
        WatchdogRows(builder, rule, [banks["moved"], banks["chi"], change], outputs).add(error, alarm)

    def _filters(self) -> np.ndarray:
        """Update χ, and return its rounding error."""
        builder = self.builder
        banks = builder.banks
        G_m, G_u = self.law.feeds
        chi = banks["chi"]
        feeds = [(self.law.F, chi), (G_m, banks["moved"]), (G_u, banks["level"]), (-G_u, banks["trim"])]
        next_chi = builder.bank("next_chi", chi.scale)
        chi_error = builder.linear(next_chi, *feeds, constant=G_m @ self.origin)
        builder.linear(chi, (1, next_chi))
        return chi_error
