"""Which signals of a log answer which, judged by their values alone."""

import numpy as np

# Rows of the past that a prediction uses.
_MEMORY = 4
# Signals are also compared in means over blocks, so many in all, since a slow rig shows little from row to row.
_BLOCKS = (2000, 300, 60)
_FEWEST_ROWS = 8 * _MEMORY
# No prediction counts as better than this share of a signal's deviation.
_FLOOR = 1e-4


def influences(signals: np.ndarray) -> np.ndarray:
    """Return, for columns a and b, how much better b is predicted with the past of a than with its own past alone.

    It is the logarithm of the ratio of the two errors' deviations, less what chance gives.
    """
    sizes = dict.fromkeys(max(1, len(signals) // blocks) for blocks in _BLOCKS)
    means = [signals[: len(signals) // size * size].reshape(-1, size, signals.shape[1]).mean(axis=1) for size in sizes]
    found = [_at_one_scale(each) for each in means if len(each) >= _FEWEST_ROWS]
    return np.mean(found, axis=0) if found else np.zeros((signals.shape[1],) * 2)


def _at_one_scale(signals: np.ndarray) -> np.ndarray:
    rows = len(signals) - _MEMORY
    scaled = (signals - signals.mean(axis=0)) / np.maximum(signals.std(axis=0), 1e-300)
    pasts = np.stack([scaled[_MEMORY - age : len(scaled) - age] for age in range(1, _MEMORY + 1)], axis=2)
    count = signals.shape[1]
    gains = np.zeros((count, count))
    for b in range(count):
        own = np.c_[np.ones(rows), pasts[:, b]]
        alone = _error(own, scaled[_MEMORY:, b])
        for a in (a for a in range(count) if a != b):
            gains[a, b] = np.log(alone / _error(np.c_[own, pasts[:, a]], scaled[_MEMORY:, b]))
    return np.maximum(gains - _MEMORY / rows, 0.0)


def _error(regressors: np.ndarray, values: np.ndarray) -> float:
    residual = values - regressors @ np.linalg.lstsq(regressors, values)[0]
    return float(np.hypot(residual.std(), _FLOOR))
