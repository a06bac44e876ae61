"""Plants and logs that the tests share. They are made with SciPy, not with the code under test."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from neuroctl.data.log import Log

SHARED = Path(__file__).parents[2] / "shared"
needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the folder ../shared with outside data is absent"
)


def published_plants():
    path = SHARED / "plants.json"
    return json.loads(path.read_text()) if path.exists() else []


def response(A, B, u, h, x0=None):
    """The states under an input that is held over each step."""
    n, m = B.shape
    discrete = signal.cont2discrete((A, B, np.eye(n), np.zeros((n, m))), h)
    return signal.dlsim(discrete, u, x0=x0)[2]


def random_input(rng, rows, inputs, hold):
    return np.repeat(rng.uniform(-1, 1, (rows // hold + 1, inputs)), hold, axis=0)[:rows]


def record(
    A, B, C, *, sample_time=0.02, samples=600, hold=10, level=1e-4, seed=0, stated=False, x0=None, **_
):
    """The experiment of the published plants, with uniform noise of `level` times each signal's spread."""
    A, B, C = (np.array(matrix, dtype=float) for matrix in (A, B, C))
    rng = np.random.default_rng(seed)
    u = random_input(rng, samples + 1, B.shape[1], hold)
    x = response(A, B, u, sample_time, x0)
    y = x @ C.T
    noise, output_noise = level * x.std(axis=0), level * y.std(axis=0)
    x = x + noise * rng.uniform(-1, 1, x.shape)
    y = y + output_noise * rng.uniform(-1, 1, y.shape)
    for k, row in enumerate(C):
        if np.count_nonzero(row) == 1 and row.sum() == 1:
            y[:, k] = x[:, row.argmax()]
    bounds = {"noise": noise, "output_noise": output_noise} if stated else {}
    return Log(sample_time=sample_time, inputs=u, states=x, outputs=y, **bounds)


def random_plant(rng, outputs=None):
    """A plant with rates near one, at most mildly unstable, with no more outputs than inputs."""
    p = outputs or int(rng.integers(1, 3))
    m = int(rng.integers(p, 3))
    n = int(rng.integers(m, 5))
    A = rng.normal(size=(n, n))
    A -= (np.linalg.eigvals(A).real.max() - rng.uniform(-0.5, 0.2)) * np.eye(n)
    return A, rng.normal(size=(n, m)), rng.normal(size=(p, n)) if rng.random() < 0.5 else np.eye(p, n)
