"""The test of a model on rows that it was not fitted to, over the time that the loop takes to respond."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from neuroctl.base.findings import Finding
from neuroctl.models.filtered.loads import Load
from neuroctl.models.filtered.prediction import horizon_errors, root_mean_square, usable_horizon
from neuroctl.models.filtered.regression import Fit, Regression

_FOLDS = 4
_MOST_ROWS = 20_000
# The inputs must take this share off the error of a forecast that ignores them.
_LEAST_SKILL = 0.1
# Motion is unexplained if the largest errors are this many times those that the sensor's noise would cause, and this
# share of the error of a forecast that ignores the inputs. A valve that sticks shows in a few rows only.
_ABOVE_NOISE = 1.7
_NOTICEABLE = 0.05
_LARGEST = 99.5  # percentile


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """Each array holds the errors of predictions over the horizon: (rows, measured)."""

    horizon: float  # seconds
    with_inputs: np.ndarray
    without_inputs: np.ndarray  # of a forecast from the readings alone
    from_noise: np.ndarray  # that white noise on the readings would cause by itself

    @property
    def skill(self) -> np.ndarray:
        return 1 - root_mean_square(self.with_inputs) / root_mean_square(self.without_inputs)

    @property
    def unexplained(self) -> np.ndarray:
        """Whether each signal moves in ways that neither the inputs nor the sensor's noise account for."""
        usual = np.maximum(
            _ABOVE_NOISE * _largest(self.from_noise), _NOTICEABLE * root_mean_square(self.without_inputs)
        )
        return _largest(self.with_inputs) > usual

    def findings(self, output_names: tuple[str, ...]) -> Iterator[Finding]:
        for k, name in enumerate(output_names):
            if not self.skill[k] >= _LEAST_SKILL:
                yield sign_unknown(
                    f"on rows that it was not fitted to, the model predicts {name!r} over {self.horizon:.3g} s no "
                    "better than a forecast that ignores the inputs"
                )
            elif self.unexplained[k]:
                size = _largest(self.with_inputs)[k]
                yield unexplained_motion(name, size, size / _largest(self.from_noise)[k])


def sign_unknown(evidence: str) -> Finding:
    return Finding(
        "sign-unknown",
        "no",
        f"the log does not settle the sign of the gain: {evidence}",
        "Record steps of the input, each held until the output has answered, while nothing else acts on the rig",
    )


def unexplained_motion(name: str, size: float, over_noise: float) -> Finding:
    return Finding(
        "unexplained-motion",
        "only-if",
        f"{name!r} moves by up to {size:.2g} in ways that the inputs do not explain, which is {over_noise:.2g} times "
        "its noise: a load wanders, a valve sticks, or the rig is not linear. The bound leaves that out",
        "Log whatever else acts on the rig, or record while it is steady",
    )


def cross_validated(fit: Fit, horizon: float, sensor_noise: np.ndarray) -> CrossValidation:
    """Fit the same filters again without each quarter of the rows, and predict that quarter."""
    filters = fit.filters
    every = -(-sum(len(segment.t) for segment in fit.regression.segments) // _MOST_ROWS)
    segments = fit.regression.segments[::every]
    # A wandering load is part of what is to be measured, so it is left in.
    load = Load(frequencies=fit.regression.load.frequencies)
    regression = Regression(segments, filters, fit.regression.exosystem, fit.regression.at_rest, load)
    whole = regression.fit() or fit
    # Rows that were filled in have no say in a fit, but a prediction must run through them.
    unbroken = [replace(segment, known=np.ones_like(segment.known)) for segment in segments]
    rows = np.vstack([whole.regression.equations(segment)[0] for segment in unbroken])
    known = np.concatenate([segment.known[1:] & segment.known[:-1] for segment in segments])
    regressors = rows[:, whole.columns]
    following = rows[:, -filters.measured :]
    steps = usable_horizon(whole.plant(), horizon, len(rows) // (3 * _FOLDS))
    of_readings = filters.measured * (filters.measured_order + 1)

    def held_out_error(count: int) -> np.ndarray:
        """With the first so many regressors."""
        errors = []
        for held in np.array_split(np.arange(len(rows)), _FOLDS):
            seen = np.setdiff1d(np.flatnonzero(known), held)
            weights = np.zeros((regressors.shape[1], filters.measured))
            weights[:count] = linalg.lstsq(regressors[seen, :count], following[seen], lapack_driver="gelsy")[0]
            plant = replace(whole, explained=whole.triangle @ weights).plant()
            errors.append(horizon_errors(plant, following[held] - regressors[held] @ weights, steps))
        return np.vstack(errors)

    noise = sensor_noise * np.random.default_rng(0).standard_normal(segments[0].measured.shape)
    columns, _ = whole.regression.raw(replace(segments[0], measured=noise, inputs=np.zeros_like(segments[0].inputs)))
    misses = whole.misses(columns)
    return CrossValidation(
        horizon=steps * filters.step,
        with_inputs=held_out_error(regressors.shape[1]),
        without_inputs=held_out_error(of_readings),
        from_noise=horizon_errors(whole.plant(), misses - misses.mean(axis=0), steps),
    )


def _largest(errors: np.ndarray) -> np.ndarray:
    return np.percentile(np.abs(errors), _LARGEST, axis=0) + 1e-300
