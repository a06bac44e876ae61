"""One agent's whole controller as an integer program, with the bounds on its rounding."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from neuroctl.base.errors import InputError
from neuroctl.certificates.conditions import Rounding
from neuroctl.integers.formats import Formats
from neuroctl.synthesis.controller import AgentDesign
from spiking_controller.arrays import zero_order_hold
from spiking_controller.program import Bank, Counts, IntegerProgram, ProgramBuilder, WordTooShortError

# Spikes that a unit can owe beyond those of one tick, before its state saturates.
_BACKLOG = 8
_FINEST_DIRECTION = 64
# A target beyond the sensor's range is held one part in so many inside it.
_MARGIN = 64
# A move's progress must be counted this finely, or it would take another time than it should.
_LEAST_PACE = 25


def integer_forms(
    agents: Sequence[AgentDesign], kind: str, dt: float, formats: Formats, only: str | None = None
) -> list[tuple[IntegerProgram, Rounding]]:
    """Return the program of each agent, or of the one that is named, with its rounding."""
    order = {agent.name: k for k, agent in enumerate(agents)}

    def heard(agent: AgentDesign) -> dict[int, Counts]:
        return {order[other]: formats.counts(agents[order[other]])[1] for other in agent.cost.R_ij}

    wanted = agents if only is None else [agents[order[only]]]
    return [_Compiler(agent, kind, agent.step or dt, formats, heard(agent)).compiled() for agent in wanted]


class _Compiler:
    def __init__(
        self, agent: AgentDesign, kind: str, tick: float, formats: Formats, heard: Mapping[int, Counts]
    ) -> None:
        self.agent = agent
        self.kind = kind
        self.tick = tick
        self.formats = formats
        self.heard = heard
        self.law = agent.law()
        self.units = agent.units(kind)
        self.ranges = formats.ranges[agent.name]
        local_samples, self.outputs, self.places = formats.counts(agent)
        self.samples = Counts.joined([local_samples, *heard.values()])
        self.code = code = ProgramBuilder(formats.word_bits)
        # Counts are moved to the top of the word, so that all factors are of one size.
        self.fine = 2.0 ** (formats.sensor_bits + 2 - formats.word_bits)
        self.unit = self.ranges.command / code.most
        # The banks that a chip loads and shows come first.
        for name, scale in (
            ("samples", self.samples.step),
            ("target", self.outputs.step),
            ("applied", self.unit),
            ("level", self.unit),
        ):
            code.bank(name, scale)
        code.bank("spikes", np.ones(self.units.count), self.units.rounds)
        code.bank("again", [1.0], 1)

    def compiled(self) -> tuple[IntegerProgram, Rounding]:
        agent = self.agent
        law = self.law
        code = self.code
        error, e_error = self._pseudo_gradient()
        v_error, zeta_error = self._command(error)
        thresholds, resets, w_error = self._units()
        level_error, chi_error = self._delivery()
        program = IntegerProgram(
            code.word,
            code.banks,
            code.routines,
            self.samples,
            self.outputs,
            self.places,
            tuple(self.heard),
            thresholds,
            resets,
        )
        # As steady inputs to the loop that the certificate has.
        held = zero_order_hold(law.Pi, np.eye(len(law.Pi)), self.tick)[1]
        per_tick = np.eye(len(held)) / self.tick if agent.step else np.abs(np.linalg.inv(held))
        zeta_rate = per_tick @ zeta_error + np.abs(agent.models.internal_model(law.outputs)[1]) @ e_error
        command = v_error + (w_error + level_error * self.tick) / self.units.coefficients(self.tick)[1][0]
        return program, Rounding(0.50001 * self.samples.step[: law.measured], command, chi_error / self.tick, zeta_rate)

    def _state(self, name: str, scale: np.ndarray | list[float], first: np.ndarray | float = 0.0) -> Bank:
        """Return registers that last from tick to tick, with their first value."""
        code = self.code
        routine = self.code.routine
        code.routine = "reset"
        code.linear(bank := code.bank(name, scale), constant=first)
        code.routine = routine
        return bank

    def _pseudo_gradient(self) -> tuple[Bank, np.ndarray]:
        code = self.code
        cost = self.agent.cost
        samples = self.samples
        top = 2**self.formats.sensor_bits
        blocks = [np.zeros((len(cost.S), 0)), *cost.R_ij.values()]
        selector = np.eye(len(samples.low) - sum(block.shape[1] for block in blocks))[self.places]
        gain = np.hstack([cost.S @ selector, *blocks])
        base = gain @ samples.low
        aimed = base - cost.target_gain @ self.outputs.low
        span = np.abs(gain) @ samples.step * top + 2 * np.abs(cost.target_gain) @ self.outputs.step * top
        scale = 2 * (span + np.abs(aimed)) / code.most
        offset = self._state("offset", scale, base + cost.Q_ii)

        code.routine = "sense"
        read = code.bank("read", samples.step * self.fine, round(top / self.fine))
        code.linear(read, (1, code.banks["samples"]), within=(0.0, samples.step * (top - 1)), fault=True)
        raw = code.bank("raw", scale)
        e_error = code.linear(raw, (gain, read), (1, offset))

        code.routine = "retarget"
        aim = self._aim()
        before = code.bank("before", scale)
        code.linear(before, (1, offset))
        aim_error = code.linear(offset, (-cost.target_gain, aim), constant=aimed)
        e_error += scale + aim_error + 0.50001 * np.abs(cost.target_gain) @ self.outputs.step
        return self._moved(raw, before, offset) if self.agent.move_time else raw, e_error

    def _aim(self) -> Bank:
        """Return the target. A lone agent would chase one that its sensor cannot show, so that is a fault."""
        code = self.code
        step = self.outputs.step
        top = 2**self.formats.sensor_bits
        target = code.banks["target"]
        aim = code.bank("aim", step * self.fine)
        inside = code.bank("inside", step)
        side = code.bank("side", step, 1)
        shown = (-np.inf, np.inf) if self.heard else (0.0, step * (top - 1))
        code.linear(inside, (1, target), within=shown, fault=not self.heard)
        code.linear(side, (1, target), (-1, inside), within=(-step, step))
        # It is moved a little further in, since the integrator must see errors of both signs.
        code.linear(aim, (1, inside), (-max(1, top // _MARGIN), side))
        return aim

    def _moved(self, raw: Bank, before: Bank, offset: Bank) -> Bank:
        """Add the soft move, which fades to exactly nothing."""
        code = self.code
        one = [2.0 ** (2 - self.code.word)]
        pace = self.tick / (self.agent.move_time or 0.0)
        if pace < _LEAST_PACE * one[0] and code.word < 32:
            raise WordTooShortError
        progress = self._state("progress", one)
        shift = self._state("shift", raw.scale)
        fading = self._state("fading", raw.scale)
        for routine, parts in (("retarget", [(1, fading), (1, before), (-1, offset)]), ("start", [(-1, raw)])):
            code.routine = routine
            code.linear(shift, *parts)
            code.linear(fading, (1, shift))
            code.linear(progress)
        code.routine = "command"
        error = code.bank("error", raw.scale)
        code.linear(error, (1, raw), (1, fading))
        square, cube, left = (code.bank(name, one) for name in ("square", "cube", "left"))
        code.linear(progress, (1, progress), constant=float(np.clip(pace, one[0], 1.0)), within=(0.0, 1.0))
        code.product(square, progress, progress)
        code.product(cube, square, progress)
        rest = code.bank("rest", [16 * one[0]])
        code.linear(rest, (15, progress), (-6, square), constant=-10.0)
        code.product(left, cube, rest, constant=1.0)
        code.product(fading, shift, left)
        return error

    def _command(self, error: Bank) -> tuple[np.ndarray, np.ndarray]:
        code = self.code
        law = self.law
        banks = self.code.banks
        q = self.law.measured
        read = Bank(*(field[:q] for field in banks["read"]))
        first = code.bank("first", read.scale)
        trim = code.bank("trim", self.unit)
        limits = tuple(law.bounds.T)
        chi = self._state("chi", self.ranges.filters / code.most)
        zeta = self._state("zeta", self.ranges.internal_model / code.most, law.zeta0)
        code.routine = "start"
        code.linear(first, (law.from_rest, read))
        code.linear(banks["level"], (1, banks["applied"]), within=limits)
        code.linear(trim, (law.from_rest, banks["level"]))

        code.routine = "command"
        moved = code.bank("moved", read.scale, int(read.most[0]))
        K_m, K_chi, K_zeta = law.gains
        code.linear(moved, (1, read), (-1, first))
        self.origin = np.zeros(q) if law.from_rest else self.samples.low[:q]
        wanted, allowed, cut = (code.bank(name, self.unit) for name in ("wanted", "allowed", "cut"))
        v_error = code.linear(wanted, (K_m, moved), (K_chi, chi), (K_zeta, zeta), (1, trim), constant=K_m @ self.origin)
        code.linear(allowed, (1, wanted), within=limits)
        code.linear(cut, (1, allowed), (-1, wanted))
        step, feed = law.internal_model(self.tick)
        ahead = code.bank("next_zeta", zeta.scale)
        zeta_error = code.linear(ahead, (step, zeta), (feed, error), (law.unwind, cut))
        code.linear(zeta, (1, ahead))
        return v_error, zeta_error

    def _directions(self) -> tuple[np.ndarray, int]:
        """Return E and d, where a spike of unit p takes E[:, p] / d spikes from what is owed."""
        if self.kind == "lif":
            return np.eye(self.units.count), 1
        shape = self.units.directions / self.agent.spike_weight["coupled"][:, None]
        for parts in 2 ** np.arange(_FINEST_DIRECTION.bit_length()):
            if np.allclose(shape * parts, np.round(shape * parts), rtol=0, atol=1e-9):
                return np.round(shape * parts), int(parts)
        raise InputError(
            f"units.directions: must be multiples of 1/{_FINEST_DIRECTION} for integer arithmetic; round them"
        )

    def _units(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The state is the owed impulse w, in spikes, and z is worked out from it exactly. So z cannot drift."""
        code = self.code
        banks = self.code.banks
        bias = self.law.bias
        E, parts = self._directions()
        weights = self.agent.spike_weight[self.kind]
        keep, gain = (coefficient[0] for coefficient in self.units.coefficients(self.tick))
        owing = _BACKLOG * self.units.cascade_bound() + min(
            (self.ranges.command * gain / weights).max(), self.units.rounds
        )
        # Two units' z are compared by their difference, which must fit too.
        spike = 2.0 ** np.floor(
            np.log2(code.most / (2 * owing * np.abs(E).sum(axis=0).max() * max(1, np.abs(E).max() / parts)))
        )
        if spike < 16 * parts:
            raise WordTooShortError
        w = self._state("w", np.full(len(E), 1 / spike))
        code.routine = "command"
        if self.kind == "lif":
            signs = self.units.encoder
            drive = code.bank("drive", np.tile(self.unit, 2))
            errors = code.linear(drive, (signs, banks["allowed"]), constant=-signs @ bias, within=(0.0, np.inf)) * gain
            errors += code.linear(w, (keep, w), (gain / np.tile(weights, 2), drive)) * np.tile(weights, 2)
            w_error = errors.reshape(2, -1).sum(axis=0)
        else:
            w_error = weights * code.linear(
                w, (keep, w), (gain / weights, banks["allowed"]), constant=-gain * bias / weights
            )
        z = code.bank("z", np.ones(self.units.count))
        resets = E.T @ E * spike / parts
        code.linear(z, (E.T * spike, w))
        self._firing(z, resets)
        code.routine = "deliver"
        code.linear(w, (1, w), (-E / parts, banks["spikes"]))
        return np.diag(resets).copy(), resets, w_error

    def _firing(self, z: Bank, resets: np.ndarray) -> None:
        """What the Brian2 group does, as rows for a chip. The routine is run for as long as it asks `again`."""
        code = self.code
        spikes = self.code.banks["spikes"]
        again = self.code.banks["again"]
        count = len(resets)
        thresholds = np.diag(resets)
        bit = (0.0, 1.0)
        if self.kind == "lif":
            code.routine = "fire"
            code.linear(spikes, (1 / thresholds, z), within=(0.0, self.units.rounds), down=True)
            code.linear(again)
            return
        code.linear(spikes)
        rounds = code.bank("rounds", [1.0])
        code.linear(rounds, constant=self.units.rounds)
        code.routine = "fire"
        pairs = np.array([np.eye(count)[p] - np.eye(count)[q] for p, q in combinations(range(count), 2)])
        tests = np.vstack([np.eye(count), pairs])
        # A unit wins if it has reached its threshold and outranks each other one. The first wins a tie.
        passed, wins, more = (
            code.bank(name, np.ones(size), 1) for name, size in (("passed", len(tests)), ("wins", count), ("more", 1))
        )
        code.linear(passed, (tests, z), constant=1 - tests @ thresholds, within=bit)
        code.linear(wins, (tests.T, passed), constant=(tests < 0).sum(axis=0) + 1 - count, within=bit)
        code.linear(z, (1, z), (-resets, wins))
        code.linear(spikes, (1, spikes), (1, wins))
        code.linear(rounds, (1, rounds), constant=-1.0)
        code.linear(more, (1, rounds), within=bit)
        code.linear(again, (np.ones((1, count)), wins), (1, more), constant=-1.0, within=bit)

    def _delivery(self) -> tuple[np.ndarray, np.ndarray]:
        code = self.code
        law = self.law
        banks = self.code.banks
        owed = self._state("owed", self.unit)
        due = code.bank("due", self.unit)
        level = banks["level"]
        code.routine = "deliver"
        quanta = self.units.directions / self.tick
        # More spikes than this would saturate the level.
        most = np.minimum(
            self.units.rounds,
            4 * (self.ranges.command / np.abs(quanta).max(axis=1)).max() * self.units.cascade_bound() + 1,
        )
        fired = code.bank("fired", np.ones(self.units.count), int(most))
        code.linear(fired, (1, banks["spikes"]))
        level_error = code.linear(due, (quanta, fired), (1, owed), constant=law.bias)
        code.linear(level, (1, due), within=tuple(law.bounds.T))
        kept = 0.0 if law.limits is None else np.exp(-law.leak * self.tick)
        level_error += code.linear(owed, (kept, due), (-kept, level))
        G_m, G_u = law.feeds
        chi = banks["chi"]
        feeds = [(law.F, chi), (G_m, banks["moved"]), (G_u, level), (-G_u, banks["trim"])]
        ahead = code.bank("next_chi", chi.scale)
        chi_error = code.linear(ahead, *feeds, constant=G_m @ self.origin)
        code.linear(chi, (1, ahead))
        return level_error if law.holds else np.zeros_like(level_error), chi_error
