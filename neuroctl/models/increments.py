"""Each reading's change from row to row, split into what the inputs explain and the rest.

The fit is a long, free impulse response. It takes nothing from earlier readings, so it cannot mistake a fault of the
sensor or a load for dynamics. The checks of the readings all start from it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from neuroctl.logs.log import Log
from neuroctl.models.filters import stages
from neuroctl.models.signals import filled, longest_head

# Pairs of a pole and a number of stages. They remember the last rows exactly, and older ones ever more roughly.
_MEMORIES = ((0.0, 16), (0.8, 12), (0.96, 8))
_ROWS_AHEAD = 5


@dataclass(frozen=True, eq=False)
class Increments:
    """Row k is about the change from reading k to reading k + 1."""

    explained: np.ndarray  # (steps, measured)
    unexplained: np.ndarray  # zero where the step is not known
    known: np.ndarray  # (steps,)

    @cached_property
    def scatter(self) -> np.ndarray:
        """Each signal's standard deviation of the unexplained change, which a few bad readings do not sway."""
        return np.percentile(np.abs(self.unexplained[self.known]), 80, axis=0) / 1.28

    def autocorrelation(self, lag: int) -> np.ndarray:
        """Of the unexplained changes. They are clipped, so that a few large ones do not decide it."""
        clipped = np.clip(self.unexplained, -3 * self.scatter, 3 * self.scatter)
        return (clipped[lag:] * clipped[:-lag]).sum(axis=0) / ((clipped**2).sum(axis=0) + 1e-300)


def increments_of(log: Log, *, looking_ahead: bool = False, leaving_out: np.ndarray | None = None) -> Increments:
    """With `looking_ahead`, a few later inputs count too, as they do behind a logger that smooths.

    `leaving_out` marks steps that are to have no say in the fit.
    """
    inputs = filled(log.u)
    inputs = inputs - inputs[0]
    if looking_ahead:
        inputs = np.vstack([inputs, np.tile(inputs[-1], (_ROWS_AHEAD, 1))])[_ROWS_AHEAD:]
    steps = len(inputs) - 1
    known = log.usable
    # A short log gets fewer stages, or they would fit anything.
    room = known.sum() / (4 * inputs.shape[1] * sum(count for _, count in _MEMORIES))
    columns = [np.ones((1, steps))]
    for pole, count in _MEMORIES:
        order = int(count * min(room, 1.0))
        columns.append(stages(inputs[:-1].T, pole, order)[1 if pole else 0 :].reshape(-1, steps))
        columns.append(np.maximum(pole, 0.5) ** np.minimum(np.arange(steps), 500)[None])  # the start, fading
    regressors = np.vstack(columns).T
    regressors /= np.linalg.norm(regressors, axis=0) + 1e-300
    changes = np.diff(filled(log.x), axis=0)
    fitted = known if leaving_out is None else known & ~leaving_out
    gram = regressors[fitted].T @ regressors[fitted] + 1e-11 * np.eye(regressors.shape[1])
    explained = regressors @ linalg.cho_solve(linalg.cho_factor(gram), regressors[fitted].T @ changes[fitted])
    return Increments(explained, np.where(known[:, None], changes - explained, 0.0), known)


def sensor_noise(logs: Sequence[Log]) -> np.ndarray:
    """Return the deviation of each measured signal's white noise, at most. A change holds that of two readings."""
    increments = increments_of(longest_head(logs))
    return increments.unexplained[increments.known].std(axis=0) / np.sqrt(2)
