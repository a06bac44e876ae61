"""How a gain performs on the central model, beside the limits that a default gain must keep."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neuroctl.base.systems import System
from neuroctl.models.alternatives import AlternativeModel
from neuroctl.models.blind_spots import BlindSpots
from neuroctl.models.consistent_set import ConsistentSet
from neuroctl.scenario.game import Cost
from neuroctl.synthesis.loop import Loop, controller_of, holds_on

SOUND_SENSITIVITY = 2.0
# In the log's input deviations: the peak for a step of one output deviation, and the spread that noise causes.
PEAK_INPUT = 3.0
_NOISY_INPUT = 0.7
# An input that must go further than that to hold the step may overshoot by this factor.
OVER_STEADY = 1.5
_SETTLED = 0.05


@dataclass(frozen=True, eq=False)
class LoopPerformance:
    """A gain on the central model. Each figure is worked out when it is first asked for."""

    models: ConsistentSet
    cost: Cost
    K: np.ndarray
    effort: float = 1.0
    delay_rows: float = 0.0  # of further dead time, which a sound loop must bear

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
    def input_usage(self) -> float:
        """What the loop asks of the actuator, over what the log suggests."""
        if not self.loop.decay > 0:
            return np.inf
        u = np.abs(self._moves[1])
        allowed = np.maximum(PEAK_INPUT / np.sqrt(self.effort), OVER_STEADY * u[-1].max(axis=0))
        return float((u.max(axis=(0, 1)) / allowed).max())

    @cached_property
    def resonance_loop_gain(self) -> float:
        """The loop gain about the largest resonance that the log could have missed. Below one, none is fatal."""
        return self.loop_gain_about(self.models.blind)

    def loop_gain_about(self, blind: BlindSpots | None) -> float:
        if blind is None:
            return 0.0
        m = len(self.K)
        q = self.models.measured
        reaction = np.abs(self.loop.system.response(blind.frequencies)[:, :m, m : m + q])
        reaction *= (blind.frequencies * self.models.step <= 1.001 * np.pi)[:, None, None]
        return float(np.abs(np.linalg.eigvals(reaction @ blind.gains)).max())

    @cached_property
    def limit_usage(self) -> float:
        """The worst of the input, the sensitivity, the inputs' noise and an unseen resonance, each over its limit."""
        if not self.loop.decay > 0:
            return np.inf
        noise = (noise_spread(self.models, self.cost, self.K)[0] / self.models.point.input_scale).max()
        return max(
            self.input_usage, self.loop.sensitivity / SOUND_SENSITIVITY, noise / _NOISY_INPUT, self.resonance_loop_gain
        )

    @property
    def sound(self) -> bool:
        if self.input_usage > 1 or self.limit_usage > 1:
            return False
        return not self.delay_rows or self.bears_delay(self.delay_rows)

    def bears_delay(self, rows: float) -> bool:
        """Whether the loop stays stable with a further dead time of so many of the log's rows."""
        delay = self.loop.margins().delay
        return delay is None or delay >= rows * self.models.point.sample_time

    def broken_by(self, alternatives: Iterable[AlternativeModel]) -> AlternativeModel | None:
        """Return the first of these models on which the loop is not stable."""
        controller = controller_of(self.models, self.cost, self.K)
        for model in alternatives:
            if not holds_on(model.plant, controller) or self.loop_gain_about(model.resonances) >= 1:
                return model
        return None


def noise_spread(models: ConsistentSet, cost: Cost, K: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the deviations of the inputs and of the measured outputs in closed loop, under the log's noise."""
    n = len(models.A)
    Pi, Pi_hat = models.internal_model(len(cost.S))
    if models.innovation is None:
        return np.zeros(len(K)), np.zeros(len(cost.S))
    A = np.block([[models.A, np.zeros((n, len(Pi)))], [Pi_hat @ cost.S @ models.C, Pi]])
    A[:n] += models.B @ K
    B = np.eye(len(A), models.measured) @ models.innovation / np.sqrt(models.step)
    watched = np.vstack([K, models.C @ np.eye(n, len(A))])
    covariance = System(A, B, watched, watched @ B, models.step).covariance()
    inputs, outputs = np.split(np.sqrt(np.abs((watched @ covariance * watched).sum(axis=1))), [len(K)])
    return inputs, outputs
