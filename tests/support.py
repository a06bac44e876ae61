"""Plants and logs that the tests share. They are made with SciPy, not with the code under test."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from baselines import dense_loop
from scipy import signal
from typer.testing import CliRunner

import neuroctl
from neuroctl import Log
from neuroctl.cli import app
from plant_bridge import LinearPlant

SHARED = Path(__file__).parents[2] / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the folder ../shared with outside data is absent")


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


def record(A, B, C, *, sample_time=0.02, samples=600, hold=10, level=1e-4, seed=0, stated=False, x0=None, **_):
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


def single(log=None, plant=None, target=None, **tables):
    """A scenario with one agent."""
    logs = [] if log is None else log
    outputs = len(plant.C) if log is None else np.ravel([log])[0].sizes[2]
    agent = neuroctl.Agent(name="rig", target=np.ones(outputs) if target is None else target, log=logs, plant=plant)
    return neuroctl.Scenario(agents=[agent], **tables)


def abscissa(design, plants):
    """The largest real part of the true closed loop's poles, from matrices that are assembled independently."""
    loop = dense_loop(design, [LinearPlant(plant.A, plant.B, plant.C) for plant in plants])
    return np.linalg.eigvals((loop.A + loop.B @ loop.K)[:-1, :-1]).real.max()


def boundary_plant(agent, rng):
    n = len(agent.state_names)
    G = agent.models.dynamics.boundary_sample(rng)
    return LinearPlant(G[:, :n], G[:, n:], agent.models.outputs.boundary_sample(rng))


def cli(*arguments):
    """Run the command line in this process. An exception that would print a traceback fails the test."""
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


def spikes_of(run):
    return list(zip(np.round(run.spike_times / run.dt).astype(int), run.spike_agents, run.spike_units, strict=True))


MOTOR = LinearPlant([[0, 1, 0], [0, -2, 40], [0, -1.5, -25]], [[0], [0], [10]], [[1, 0, 0]])
HOSTILE = "\"'*/ <script>alert(1)</script> ../../x ??/ $a_{$ [red]\\\n\x1b[2J"
needs_compiler = pytest.mark.skipif(not (shutil.which("g++") and shutil.which("make")), reason="no C++ compiler")
slow = pytest.mark.slow


def slow_cases(*cases):
    """Further cases for `parametrize`, which run with `pytest -m slow`."""
    return [pytest.param(*case if isinstance(case, tuple) else (case,), marks=slow) for case in cases]
