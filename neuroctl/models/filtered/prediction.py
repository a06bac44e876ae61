"""The model's prediction of rows that its fit did not see."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from neuroctl.base.systems import System, decay_of
from neuroctl.logs.log import Log
from neuroctl.models.consistent_set import ConsistentSet
from neuroctl.models.filtered.grid import Segment, log_step, on_grid
from neuroctl.models.filtered.loads import Load
from neuroctl.models.filtered.regression import Regression

_SEEN = 0.7
_MOST_ROWS = 5000


@dataclass(frozen=True, eq=False)
class Prediction:
    t: np.ndarray
    measured: np.ndarray
    predicted: np.ndarray
    horizon: float  # seconds for which the model runs on the inputs alone, before it starts again from the log

    @property
    def fit(self) -> np.ndarray:
        """For each signal, the share of its deviation that the prediction accounts for."""
        return 1 - root_mean_square(self.predicted - self.measured) / (self.measured.std(axis=0) + 1e-300)


def held_out(logs: Sequence[Log], models: ConsistentSet, horizon: float) -> Prediction | None:
    """Fit this set's filters again without the end of the last log, and predict that end. None if it is too short."""
    filters = models.filters
    h = log_step(logs)
    assert filters is not None
    segments = on_grid(logs, h, max(1, round(filters.step / h)))
    if not segments or segments[0].measured.shape[1] + segments[0].inputs.shape[1] != filters.measured + filters.inputs:
        return None
    *others, last = segments
    seen = max(int(_SEEN * len(last.t)), len(last.t) - _MOST_ROWS)
    regression = Regression([*others, last.rows(slice(seen))], filters, models.exosystem, at_rest=False, load=Load())
    if (fit := regression.fit()) is None:
        return None
    columns, nuisance = regression.raw(last)
    misses = fit.misses(columns)
    misses = (misses - nuisance @ np.linalg.lstsq(nuisance[: seen - 1], misses[: seen - 1])[0])[seen - 1 :]
    return predicted(last.rows(slice(seen, None)), fit.plant(), misses, horizon)


def predicted(segment: Segment, plant: System, misses: np.ndarray, horizon: float) -> Prediction:
    """Return the prediction of these rows, given the error in predicting each from the one before it."""
    steps = usable_horizon(plant, horizon, len(misses))
    error = np.zeros(len(plant.A))
    errors = []
    # A prediction errs by the model's own answer to the one-step errors since it last started.
    for k, miss in enumerate(misses):
        carried_over = error + plant.step * plant.A @ error if k % steps else 0.0
        error = carried_over + miss @ plant.C
        errors.append(plant.C @ error)
    return Prediction(segment.t, segment.measured, segment.measured - errors, steps * plant.step)


def usable_horizon(plant: System, seconds: float, most_steps: int) -> int:
    """Return the steps to predict over. An unstable plant runs away from any prediction, so it gets fewer."""
    growth = max(-decay_of(plant.A, plant.step), 1e-300)
    return int(np.clip(min(seconds, 1 / growth) / plant.step, 1, max(most_steps, 1)))


def error_response(plant: System, steps: int) -> np.ndarray:
    """Return how an error in predicting one step shows in that step and the later ones: (steps, measured, measured)."""
    state = plant.C.T
    response = []
    for _ in range(steps):
        response.append(plant.C @ state)
        state = state + plant.step * plant.A @ state
    return np.array(response)


def horizon_errors(plant: System, misses: np.ndarray, steps: int) -> np.ndarray:
    """Return the errors of predictions over so many steps, from each row on, given those over one step."""
    response = error_response(plant, steps)
    count = len(misses) - steps + 1
    errors = np.zeros((count, misses.shape[1]))
    for age in range(steps):
        errors += misses[steps - 1 - age :][:count] @ response[age].T
    return errors


def root_mean_square(errors: np.ndarray) -> np.ndarray:
    return np.sqrt((errors**2).mean(axis=0)) + 1e-300
