"""What the design expects of a run: the analogue loop on the central models. It sets dt and the duration."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from neuroctl.base.quantities import round_down
from neuroctl.designs.design import Design
from neuroctl.synthesis.controller import AgentDesign
from plant_bridge import LinearPlant, Plant
from plant_bridge.arrays import balance
from plant_bridge.stacked import Stacked, stack

_STEPS_IN_A_SPAN = 32
_MOST_STEPS_IN_A_SPAN = 4096
# The transient counts as over when it has fallen to these shares of the initial error and of δ.
_SETTLED, _QUIET = 1e-3, 0.02
# At the peak command, units may be asked to fire in this share of the steps.
_DUTY = 0.8


@dataclass(frozen=True, eq=False)
class Forecast:
    t: np.ndarray
    remaining: np.ndarray  # the largest ‖F(y)‖ from each time on
    settling: float  # when the transient is small beside the initial error
    quiet: float  # when it is also small beside the certificate
    excursion: np.ndarray  # each output's largest distance from the equilibrium
    commands: np.ndarray  # (times, all inputs)
    stable_dt: float  # the largest step at which sampling leaves the loops as designed

    def envelope(self, t: np.ndarray) -> np.ndarray:
        return self.remaining[np.searchsorted(self.t, t, side="right") - 1]

    @property
    def duration(self) -> float:
        """Long enough to settle, and then to see what the spikes leave."""
        return round_down(max(1.6 * self.settling, 1.25 * self.quiet))

    def dt(self, design: Design, controller: str) -> float:
        """Return a round step at which the units keep up with the peak command."""
        dt = min(self.stable_dt, self.settling / 500)
        if controller != "analogue":
            ends = np.cumsum([len(agent.K) for agent in design.agents])
            for agent, commands in zip(design.agents, np.hsplit(self.commands, ends[:-1]), strict=True):
                units = agent.units(controller)
                # The impulse that is owed moves the state, and through it the command.
                ripple = -agent.K[:, : len(agent.models.A)] @ agent.models.B @ np.hstack(units.owed_set())
                dt = min(dt, _DUTY / (units.peak_rate(commands.T) + 2 * units.peak_rate(ripple) + 1e-300))
        return round_step(dt)


def round_step(dt: float) -> float:
    """Return the largest step not above `dt` that divides a power of ten."""
    decade = round_down(dt, 1) / int(f"{round_down(dt, 1):e}"[0])
    return next(float(f"{m * decade:.3g}") for m in (8, 5, 4, 2.5, 2, 1.25, 1) if m * decade <= dt * (1 + 1e-9))


def forecast(design: Design, plants: Sequence[Plant]) -> Forecast:
    system = stack(
        [_expected(agent, plant) for agent, plant in zip(design.agents, plants, strict=True)], design.feedback()
    )
    loops = [_LocalLoop(agent) for agent in design.agents]
    slowest = min(agent.decay_rate for agent in design.agents)
    t, y, commands = _integrate(
        system, design, max(loop.speed for loop in loops), max(loop.ringing for loop in loops), slowest
    )
    distance = np.abs(y - design.game.equilibrium)
    remaining = _from_here_on(np.linalg.norm(design.game.pseudo_gradient(y), axis=1))
    away = _from_here_on(np.linalg.norm(distance, axis=1))
    # A run that starts at the equilibrium is measured against what a disturbance does to it.
    scales = [
        max(np.linalg.norm(start), 1e-3 * curve[0])
        for start, curve in ((design.game.pseudo_gradient(y[0]), remaining), (distance[0], away))
    ]
    settled = (remaining <= _SETTLED * scales[0]) & (away <= _SETTLED * scales[1])
    settling = max(t[settled.argmax()], 2 / slowest) if settled.any() else 10 / slowest
    delta = min(certificate.delta or np.inf for certificate in design.certificate.values())
    faded = remaining <= max(_QUIET * delta, 1e-7 * remaining[0])
    quiet = max(settling, t[faded.argmax()])
    return Forecast(
        t,
        remaining,
        float(settling),
        float(quiet),
        distance.max(axis=0),
        commands,
        min(loop.stable_dt() for loop in loops),
    )


def _from_here_on(values: np.ndarray) -> np.ndarray:
    return np.maximum.accumulate(values[::-1])[::-1]


def _expected(agent: AgentDesign, plant: Plant) -> LinearPlant:
    """Return the central model, from the plant's start and under its disturbance, where that is known."""
    central = agent.central_plant()
    source = plant if isinstance(plant, LinearPlant) else central
    return LinearPlant(
        central.A, central.B, central.C, x0=plant.x0, W=source.W, E=source.E, V=source.V, omega0=source.omega0
    )


def _integrate(
    system: Stacked, design: Design, speed: float, ringing: float, slowest: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Step the (1, 2) Padé approximant, which damps stiff modes, over spans that double in length."""
    A = system.analogue.tocsc()
    pole, weight = 2 + 1j * np.sqrt(2), 2 - 5j * np.sqrt(2)  # e^z ≈ Re(weight / (z - pole))
    state, span = system.initial, 0.5 / speed
    t, y, commands = [0.0], [system.output @ state], [system.command @ state]
    while t[-1] < 1000 / slowest:
        steps = int(np.clip(2 * span * ringing, _STEPS_IN_A_SPAN, _MOST_STEPS_IN_A_SPAN))
        solve = splu((A * (span / steps) - pole * sparse.eye_array(A.shape[0])).tocsc()).solve
        for _ in range(steps):
            state = (weight * solve(state.astype(complex))).real
            t.append(t[-1] + span / steps)
            y.append(system.output @ state)
            commands.append(system.command @ state)
        if t[-1] > 4 / slowest:
            errors = np.linalg.norm(np.array(y) - design.game.equilibrium, axis=1)
            if not errors[-steps // 2 :].max() > 1e-8 * errors.max():
                break
        span *= 2
    return np.array(t), np.array(y), np.array(commands)


class _LocalLoop:
    """One agent's central model under its own gain."""

    def __init__(self, agent: AgentDesign) -> None:
        self._agent = agent
        self.poles = np.linalg.eigvals(balance(agent.closed_loop())[0])
        exosystem = max(map(abs, agent.models.exosystem.roots))
        direct = np.abs(np.linalg.eigvals(np.abs(agent.K[:, : len(agent.models.A)] @ agent.models.B))).max()
        # What the controller itself does quickly. A stiff pole that it leaves alone is stepped exactly.
        self.speed = max(direct, exosystem, 5 * agent.decay_rate)
        lasting = self.poles[self.poles.real > -20 * agent.decay_rate]
        self.ringing = max(exosystem, np.abs(lasting.imag).max(initial=0.0))

    def stable_dt(self) -> float:
        wanted = 0.9 * min(-self.poles.real.max(), 2 * self._agent.decay_rate)
        dt = 0.05 / self.speed
        for _ in range(20 if wanted > 0 else 0):
            if np.abs(np.linalg.eigvals(self._agent.closed_loop(dt))).max() <= np.exp(-wanted * dt):
                break
            dt /= 2
        return float(dt)
