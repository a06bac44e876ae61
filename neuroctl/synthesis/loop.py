"""One agent's linear loop around any plant: its poles, its margins, and how it bears errors that no log shows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from neuroctl.common.systems import System, decay_of, pole_rates, sampled
from neuroctl.identification.consistent_set import ConsistentSet
from neuroctl.scenario.game import Cost
from neuroctl.synthesis.tuning import SPECS

_POINTS_IN_A_DECADE = 60
_RINGING = 0.35  # damping ratio
# A mode that is slower than this many time constants in a log passes for an integrator.
_SLOWEST_MODE = 5.0


@dataclass(frozen=True)
class Margins:
    """At the plant's inputs, each alone, on the central model. None means that no change of that kind is fatal."""

    gain: float | None  # the factor by which the plant's gain may grow
    least_gain: float | None  # and to which it may shrink
    phase: float | None  # degrees
    delay: float | None  # seconds of further dead time
    sensitivity: float  # its peak


def controller_of(models: ConsistentSet, cost: Cost, K: np.ndarray) -> System:
    """Return the controller from [the measured signals; the target] to the inputs, with its command delivered."""
    n, m = models.B.shape
    q = models.measured
    Pi, Pi_hat = models.internal_model(len(cost.S))
    # Rows are [χ; ζ], and columns [measured; χ; ζ].
    flow = np.block([[models.A[q:], np.zeros((n - q, len(Pi)))], [Pi_hat @ cost.S @ models.C, Pi]])
    flow[: n - q] += models.B[q:] @ K
    target = np.vstack([np.zeros((n - q, len(cost.S))), -Pi_hat @ cost.S])
    direct = np.c_[K[:, :q], np.zeros((m, len(cost.S)))]
    return System(flow[:, q:], np.c_[flow[:, :q], target], K[:, q:], direct, models.step)


def closed(plant: System, controller: System) -> System:
    """Return the loop from [an error in each input; in each measured signal; the target] to [inputs; measured].

    The one with the finer step is sampled at the other's.
    """
    step = max(plant.step, controller.step)
    (A, B), (F, G) = (sampled(part.A, part.B, step, part.step) for part in (plant, controller))
    q, m = plant.D.shape
    x, xi, upset, noise, target = np.vsplit(np.eye(len(A) + len(F) + m + G.shape[1]), np.cumsum([len(A), len(F), m, q]))
    seen = np.vstack([plant.C @ x + noise, target])
    u = controller.C @ xi + controller.D @ seen + upset
    size = len(A) + len(F)
    flow = np.vstack([A @ x + B @ u, F @ xi + G @ seen])
    watched = np.vstack([u, plant.C @ x])
    return System(flow[:, :size], flow[:, size:], watched[:, :size], watched[:, size:], step)


class Loop:
    """A gain of this set, closed around a plant: by default, the set's central model."""

    def __init__(self, models: ConsistentSet, cost: Cost, K: np.ndarray, plant: System | None = None) -> None:
        self.models = models
        self._inputs = len(K)
        self.system = closed(plant or models.plant(), controller_of(models, cost, K))

    @cached_property
    def poles(self) -> np.ndarray:
        return pole_rates(self.system.A, self.system.step)

    @property
    def decay(self) -> float:
        return float(-self.poles.real.max())

    @cached_property
    def frequencies(self) -> np.ndarray:
        sizes = np.abs(self.poles)
        step = self.system.step
        low = max(sizes.min(), 1e-9 * sizes.max()) / 10
        high = np.pi / step if step else 30 * sizes.max()
        grid = np.geomspace(low, high, 2 + int(_POINTS_IN_A_DECADE * np.log10(high / low)))
        ringing = self.poles.imag[self.poles.imag > -self.poles.real]
        return np.unique(np.r_[grid, ringing, np.linspace(high / 64, high, 64)])

    def _sensitivities_at(self, frequencies: np.ndarray) -> np.ndarray:
        """Return (I - controller · plant)⁻¹ at each frequency."""
        m = self._inputs
        system = self.system
        return replace(system, B=system.B[:, :m], C=system.C[:m], D=system.D[:m, :m]).response(frequencies)

    @cached_property
    def sensitivities(self) -> np.ndarray:
        return self._sensitivities_at(self.frequencies)

    def distance_to(self, other: "Loop") -> float:
        """Return the most by which the two loops' sensitivities differ. Infinite if the other is unstable."""
        if not other.decay > 0:
            return np.inf
        scale = self.models.point.input_scale
        return float(
            np.abs((other._sensitivities_at(self.frequencies) - self.sensitivities) * scale / scale[:, None]).max()
        )

    @cached_property
    def sensitivity(self) -> float:
        """The peak of the sensitivity, with the inputs in whatever units make it least. Infinite if unstable."""
        if not self.decay > 0:
            return np.inf
        sizes = np.abs(self.sensitivities)
        if self._inputs == 1:
            return float(sizes.max())
        scale = linalg.matrix_balance(sizes.max(axis=0), permute=False, separate=True)[1][0]
        return float(np.linalg.norm(self.sensitivities * scale / scale[:, None], 2, axis=(1, 2)).max())

    def margins(self) -> Margins:
        gains = []
        lags = []
        delays = []
        for sensitivity in np.diagonal(self.sensitivities, axis1=1, axis2=2).T:
            loop = 1 / sensitivity - 1
            real = _crossings(
                np.r_[loop.imag, -loop.imag[-1] if self.system.step else loop.imag[-1]], np.r_[loop, loop[-1]]
            ).real
            gains += list(-1 / real[real < -1e-9])
            level = np.log(np.abs(loop) + 1e-300)
            lag = np.angle(-_crossings(level, loop)) % (2 * np.pi)
            lags += list(np.minimum(lag, 2 * np.pi - lag))
            delays += list(lag / _crossings(level, self.frequencies))
        return Margins(
            gain=min((float(gain) for gain in gains if gain > 1), default=None),
            least_gain=max((float(gain) for gain in gains if 1e-3 < gain < 1), default=None),
            phase=float(np.degrees(min(lags))) if lags else None,
            delay=float(min(delays)) if delays else None,
            sensitivity=self.sensitivity,
        )

    def moves(self, duration: float, count: int = 1000) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return (times, inputs, outputs) after a unit step of each target, which is the last axis."""
        m = self._inputs
        q = self.models.measured
        system = self.system
        t, values = replace(system, B=system.B[:, m + q :], D=system.D[:, m + q :]).steps(duration, count)
        return t, values[:, :m], self.models.C[:, :q] @ values[:, m:]

    def noise_sensitivity(self, frequencies: np.ndarray) -> np.ndarray:
        """Return K S: the inputs' response to errors in the measured signals."""
        inputs = slice(self._inputs)
        errors = slice(self._inputs, self._inputs + self.models.measured)
        system = self.system
        return replace(system, B=system.B[:, errors], C=system.C[inputs], D=system.D[inputs, errors]).response(
            frequencies
        )

    def load_steps(self, duration: float, count: int = 1000) -> tuple[np.ndarray, np.ndarray]:
        """Return (times, outputs) after a unit step of a load on each input, which is the last axis."""
        m = self._inputs
        t, values = replace(self.system, B=self.system.B[:, :m], D=self.system.D[:, :m]).steps(duration, count)
        return t, self.models.C[:, : self.models.measured] @ values[:, m:]


def holds_on(plant: System, controller: System, growth: float = 0.0) -> bool:
    """Whether the loop is stable, but for modes that grow more slowly than `growth`, in 1/s."""
    loop = closed(plant, controller)
    return decay_of(loop.A, loop.step) > -growth


def _crossings(level: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the values, interpolated, where `level` changes its sign."""
    k = np.flatnonzero(level[:-1] * level[1:] < 0)
    return values[k] + (values[k + 1] - values[k]) * level[k] / (level[k] - level[k + 1])


@dataclass(frozen=True)
class Tolerance:
    """The loop must stay stable with this factor more or less gain, and with this much more or less dead time."""

    gain: float
    delay: float  # seconds
    steepest: float = 1.0  # the highest gain in any part of the rig's range, over the model's


def tolerance_usage(loop: Loop, tolerance: Tolerance) -> float:
    """Return the largest loop gain about such an error. Below one, the small-gain theorem rules out instability."""
    turn = np.exp(-1j * np.minimum(loop.frequencies * tolerance.delay, np.pi))
    error = np.maximum(np.abs(tolerance.gain * turn - 1), np.abs(turn / tolerance.gain - 1))
    identity = np.eye(loop.sensitivities.shape[1])
    usage = (error * _spectral_radius(identity - loop.sensitivities)).max()
    if tolerance.steepest > 1:
        # Raising the gain in small stages, each within the margin of the last, keeps the loop stable throughout.
        loop_gain = np.linalg.inv(loop.sensitivities) - identity
        stages = int(np.ceil(np.log(tolerance.steepest) / np.log(SPECS.steepest_margin)))
        for factor in np.geomspace(1.0, tolerance.steepest, stages + 1)[1:]:
            peak = _spectral_radius(identity - np.linalg.inv(identity + factor * loop_gain)).max()
            usage = max(usage, peak * (SPECS.steepest_margin - 1))
    return float(usage * (SPECS.margins_with_lead if _is_unstable(loop) else 1.0))


def crossover_index(loop: Loop) -> int:
    """Return the place, among the loop's frequencies, at which its gain first falls below one."""
    loop_gain = np.linalg.inv(loop.sensitivities) - np.eye(loop.sensitivities.shape[1])
    above = np.abs(np.linalg.eigvals(loop_gain)).max(axis=1) >= 1
    falls = np.flatnonzero(above[:-1] & ~above[1:])
    return int(falls[0]) + 1 if len(falls) else 0


def roll_off_usage(loop: Loop) -> float:
    """Return how far the gain inverts the model above its crossover, over what is allowed.

    Below one, the loop bears an additive error there that is a fixed share of the plant's gain at the crossover.
    """
    crossover = crossover_index(loop)
    frequencies = loop.frequencies[crossover:]
    plant = loop.models.plant()
    to_inputs = np.abs(loop.noise_sensitivity(frequencies))
    usage = _spectral_radius(to_inputs @ np.abs(plant.response(frequencies[:1])[0])).max()
    return float(usage / (SPECS.roll_off_with_lead if needs_lead(loop) else SPECS.roll_off))


def needs_lead(loop: Loop) -> bool:
    return _is_unstable(loop) or _rings(loop, loop.frequencies[crossover_index(loop)])


def _is_unstable(loop: Loop) -> bool:
    """Whether the plant has a growing mode, or integrates twice, as far as a log of its length can tell."""
    poles = loop.models.poles
    slowest = _SLOWEST_MODE / loop.models.point.duration
    # Filters and short logs have slow poles too, but the crossover is not far above those.
    crossover = loop.frequencies[crossover_index(loop)]
    integrators = np.count_nonzero(np.abs(poles) < min(3 * slowest, crossover / 4))
    return bool((poles.real > slowest).any() or integrators > 1)


def _rings(loop: Loop, crossover: float) -> bool:
    poles = loop.models.poles
    sizes = np.abs(poles)
    in_reach = (sizes > _SLOWEST_MODE / loop.models.point.duration) & (sizes < 10 * crossover)
    return bool((in_reach & (np.abs(poles.real) < _RINGING * sizes)).any())


def _spectral_radius(matrices: np.ndarray) -> np.ndarray:
    """Of each matrix's absolute values, which does not depend on the signals' units."""
    if matrices.shape[1] == 1:
        return np.abs(matrices[:, 0, 0])
    return np.abs(np.linalg.eigvals(np.abs(matrices))).max(axis=1)
