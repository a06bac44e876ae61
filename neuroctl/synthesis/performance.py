"""How a gain performs on the central model, beside the limits that a default gain must keep."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from neuroctl.common.systems import System
from neuroctl.identification.blind_spots import BlindSpots
from neuroctl.identification.challenge import AlternativeModel
from neuroctl.identification.consistent_set import ConsistentSet
from neuroctl.scenario.game import Cost
from neuroctl.synthesis.loop import Loop, Tolerance, controller_of, holds_on, roll_off_usage, tolerance_usage
from neuroctl.synthesis.replay import Replay
from neuroctl.synthesis.tuning import SPECS

_SETTLED = 0.05
_FAR_SLOWER = 0.05


@dataclass(frozen=True, eq=False)
class LoopPerformance:
    """A gain on the central model. Each figure is worked out when it is first asked for."""

    models: ConsistentSet
    cost: Cost
    K: np.ndarray
    effort: float = 1.0
    delay_rows: float = 0.0  # of further dead time, which a sound loop must bear
    tolerance: Tolerance | None = None  # for a loop with a step, which must also roll off
    replay: Replay | None = None  # whose margin it must keep

    @cached_property
    def loop(self) -> Loop:
        return Loop(self.models, self.cost, self.K)

    @cached_property
    def _moves(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Times, inputs and errors for a step of each output by its deviation: finely at first, then to the end."""
        point = self.models.point
        loop = self.loop
        end = 6 / loop.decay
        t, u, y = map(np.concatenate, zip(*(loop.moves(span, 250) for span in (end / 400, end / 20, end)), strict=True))
        scale = point.output_scale
        return t, u * scale / point.input_scale[:, None], (y - np.eye(len(scale))) * scale / scale[:, None]

    @cached_property
    def settling(self) -> float:
        """Seconds until the outputs stay within 5% of a step of any one of them."""
        if not self.loop.decay > 0:
            return np.inf
        t, _, errors = self._moves
        return float(t[np.abs(errors).max(axis=(1, 2)) > _SETTLED].max() + self.models.step)

    @cached_property
    def load_error(self) -> float:
        """The error that a load of one input deviation leaves, in output deviations, integrated over time."""
        point = self.models.point
        t, outputs = self.loop.load_steps(min(6 / self.loop.decay, 10 * self.settling), 400)
        return float(np.abs(outputs * point.input_scale / point.output_scale[:, None]).sum() * t[1])

    @cached_property
    def slowness(self) -> float:
        """What the default speed makes least, for one plant. With a step, loads count as much as targets."""
        if self.tolerance is None or not np.isfinite(self.settling):
            return self.settling
        return float(np.sqrt(self.settling * self.load_error))

    @cached_property
    def input_usage(self) -> float:
        """What the loop asks of the actuator, over what the log suggests."""
        if not self.loop.decay > 0:
            return np.inf
        u = np.abs(self._moves[1])
        allowed = np.maximum(SPECS.peak_input / np.sqrt(self.effort), SPECS.over_steady * u[-1].max(axis=0))
        if self.tolerance is not None and self.effort <= 1:
            allowed *= SPECS.with_soft_moves
        return float((u.max(axis=(0, 1)) / allowed).max())

    @cached_property
    def resonance_loop_gain(self) -> float:
        """The loop gain about the largest resonance that the log could have missed. Below one, none is fatal."""
        return self.loop_gain_about(self.models.blind)

    def loop_gain_about(self, blind: BlindSpots | None) -> float:
        if blind is None:
            return 0.0
        to_inputs = np.abs(self.loop.noise_sensitivity(blind.frequencies))
        to_inputs *= (blind.frequencies * self.models.step <= 1.001 * np.pi)[:, None, None]
        return float(np.abs(np.linalg.eigvals(to_inputs @ blind.gains)).max())

    def _usages(self) -> Iterator[float]:
        """Yield each figure over its limit. Those that are quick to work out come first."""
        yield self.loop.sensitivity / SPECS.max_sensitivity
        if not self.loop.decay > 0:
            return
        if self.tolerance is not None:
            yield tolerance_usage(self.loop, self.tolerance)
            yield roll_off_usage(self.loop)
        yield (
            noise_spread(self.models, self.cost, self.K)[0] / self.models.point.input_scale
        ).max() / SPECS.noisy_input
        yield self.input_usage
        if self.tolerance is not None:
            # A log says nothing about motion that is far slower than it is long.
            yield self.settling / (SPECS.log_lengths * self.models.point.duration)
        yield self.resonance_loop_gain
        if self.replay is not None:
            yield self.replay.through(self.loop, self.settling).margin / self.replay.sound

    @cached_property
    def limit_usage(self) -> float:
        """The worst of the figures that a default gain must keep, each over its limit."""
        return float(max(self._usages()))

    @cached_property
    def meets_specs(self) -> bool:
        if any(usage > 1 for usage in self._usages()):
            return False
        return not self.delay_rows or self.bears_delay(self.delay_rows)

    @property
    def at_its_limits(self) -> bool:
        """Whether the loop is sound, and it is these limits that hold it back, and not its set of models."""
        return 0.75 < self.limit_usage <= 1

    def bears_delay(self, rows: float) -> bool:
        """Whether the loop stays stable with a further dead time of so many of the log's rows."""
        delay = self.loop.margins().delay
        return delay is None or delay >= rows * self.models.point.sample_time

    def broken_by(self, alternatives: Iterable[AlternativeModel]) -> AlternativeModel | None:
        """Return the first of these models on which the loop is not stable."""
        controller = controller_of(self.models, self.cost, self.K)
        # A long fit can hold a pole and a zero that nearly cancel, and are too slow for the log to show or to rule out.
        spurious = min(1 / self.models.point.duration, _FAR_SLOWER / self.settling) if self.tolerance else 0.0
        for model in alternatives:
            if not holds_on(model.plant, controller, spurious) or self.loop_gain_about(model.resonances) >= 1:
                return model
        return None


def noise_spread(models: ConsistentSet, cost: Cost, K: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the deviations of the inputs and of the measured outputs in closed loop, under the log's noise."""
    n = len(models.A)
    Pi, Pi_hat = models.internal_model(len(cost.S))
    if models.sensor_noise is not None:
        return _spread_from_sensors(models, cost, K, models.sensor_noise)
    if models.innovation is None:
        return np.zeros(len(K)), np.zeros(len(cost.S))
    A = np.block([[models.A, np.zeros((n, len(Pi)))], [Pi_hat @ cost.S @ models.C, Pi]])
    A[:n] += models.B @ K
    B = np.eye(len(A), models.measured) @ models.innovation / np.sqrt(models.step)
    watched = np.vstack([K, models.C @ np.eye(n, len(A))])
    covariance = System(A, B, watched, watched @ B, models.step).covariance()
    inputs, outputs = np.split(np.sqrt(np.abs((watched @ covariance * watched).sum(axis=1))), [len(K)])
    return inputs, outputs


def _spread_from_sensors(
    models: ConsistentSet, cost: Cost, K: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    system = Loop(models, cost, K).system
    m = len(K)
    errors = slice(m, m + models.measured)
    driven = replace(system, B=system.B[:, errors] * noise * np.sqrt(models.step), D=system.D[:, errors] * noise)
    variances = np.abs((system.C @ driven.covariance() * system.C).sum(axis=1)) + (driven.D**2).sum(axis=1)
    return np.sqrt(variances[:m]), np.sqrt(variances[m:] + noise**2)[: len(cost.S)]
