"""A set's central model as a predictor of the next readings. A later log is held against it."""

from dataclasses import dataclass

import numpy as np

from neuroctl.base.systems import System, sampled
from neuroctl.models.consistent_set import ConsistentSet
from neuroctl.models.filtered.grid import Segment
from neuroctl.models.filters import Filters, stages


@dataclass(frozen=True, eq=False)
class Predictor:
    """measured⁺ = Θ [measured; χ; u] + a constant, with χ the states of the filters."""

    filters: Filters  # of order zero, if the whole state is measured
    plant: System  # at the filters' step

    @classmethod
    def of(cls, models: ConsistentSet, step: float) -> "Predictor":
        """A set that has a step of its own ignores `step`."""
        plant = models.plant()
        if models.filters is not None:
            return cls(models.filters, plant)
        filters = Filters(step, 0.0, models.measured, models.B.shape[1], 0, 0)
        return cls(filters, System(*sampled(plant.A, plant.B, step), plant.C, plant.D, step))

    @property
    def theta(self) -> np.ndarray:
        plant = self.plant
        flow = np.c_[plant.A, plant.B]
        return (np.eye(*flow.shape) + plant.step * flow)[: self.filters.measured]

    @property
    def sources(self) -> np.ndarray:
        """For each column of Θ, its signal's place in [measured; inputs]."""
        filters = self.filters
        return np.r_[: filters.measured, filters.sources, filters.measured + np.arange(filters.inputs)]

    def regressors(self, segment: Segment) -> np.ndarray:
        """Return [measured; χ; u] for each step, counted from the first row as if the rig rested there."""
        filters = self.filters
        measured = (segment.measured - segment.measured[0])[:-1]
        inputs = (segment.inputs - segment.inputs[0])[:-1]
        behind = [
            stages(signals.T, filters.pole, order)[1:].transpose(2, 1, 0).reshape(len(signals), -1)
            for signals, order in ((measured, filters.measured_order), (inputs, filters.input_order))
        ]
        return np.hstack([measured, *behind, inputs])

    def split(self, segment: Segment) -> tuple[np.ndarray, np.ndarray]:
        """Return what each next reading shows beyond the earlier ones, and what each input should have caused.

        Their shapes are (steps, measured) and (inputs, steps, measured). On the model, the inputs' parts add up to
        what is shown.
        """
        regressors = self.regressors(segment)
        theta = self.theta
        q = self.filters.measured

        def part(columns: np.ndarray) -> np.ndarray:
            return regressors[:, columns] @ theta[:, columns].T

        shown = segment.measured[1:] - segment.measured[0] - part(self.sources < q)
        return shown, np.array([part(self.sources == q + k) for k in range(self.filters.inputs)])

    def step_responses(self, steps: int) -> np.ndarray:
        """Return what a unit step of each input causes, from the step in which it is applied, shaped as in `split`."""
        rows = steps + 2
        inputs = np.ones((rows, self.filters.inputs))
        inputs[0] = 0
        at_rest = np.zeros((rows, self.filters.measured))
        return self.split(Segment(self.filters.step * np.arange(rows), inputs, at_rest, np.ones(rows, bool)))[1][:, 1:]

    def misses(self, segment: Segment) -> np.ndarray:
        """Return the error in predicting each step: (steps, measured)."""
        shown, caused = self.split(segment)
        return shown - caused.sum(axis=0)
