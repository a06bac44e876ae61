"""Plants and logs that the tests share. They are made with SciPy, not with the code under test."""

import itertools
import json
import shutil
from pathlib import Path

import brian2
import numpy as np
import pytest
from baselines import dense_loop
from rigs import Rig
from scipy import signal
from scipy.linalg import expm
from typer.testing import CliRunner

import neuroctl
from brian_models import UnitGroup
from neuroctl import Log
from neuroctl.cli import app
from neuroctl.simulation.engines.runtime import code_target
from plant_bridge import LinearPlant

ROOT = Path(__file__).parents[1]
RELEASED = ROOT / "tests" / "released"
SHARED = ROOT.parent / "shared"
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


def drive_group(units, command, duration, **keywords):
    with code_target(False):
        group = UnitGroup(units, dt=1 * brian2.ms, **keywords)
        group.drive_ = units.drive(np.array(command, dtype=float))
        spikes, states = brian2.SpikeMonitor(group), brian2.StateMonitor(group, "z", record=True, when="end")
        brian2.Network(group, spikes, states).run(duration * brian2.second, namespace={})
    return spikes, states.z[:]


def assert_certificate_holds(design, plants):
    for kind, certificate in design.certificate.items():
        peaks, norm, regrets = worst_case(design, plants, kind)
        assert norm <= np.linalg.norm(peaks) * (1 + 1e-12) <= certificate.delta
        assert all(regret <= certificate.agent_epsilon[name] <= certificate.epsilon for name, regret in regrets.items())


LAGS = Rig([[-0.2, 0], [0.5, -0.5]], [[0.2], [0]], [[0, 1]], [0], [1.7], 0.5, 1200, 10)


def holds_on_arx(controller, a, b, step):
    """Whether the loop with y[k] = Σ a_j y[k-j] + Σ b_j u[k-j] is stable, at the controller's multiple of `step`."""
    size = max(len(a), len(b))
    A, B, C, _ = signal.tf2ss(
        np.trim_zeros(np.r_[b, np.zeros(size - len(b))], "f"), np.r_[1, -np.r_[a, np.zeros(size - len(a))]]
    )
    powers = [np.linalg.matrix_power(A, k) for k in range(round(controller.dt / step) + 1)]
    A, B = powers[-1], sum(powers[:-1]) @ B
    loop = np.block([[A + B @ controller.D @ C, B @ controller.C], [controller.B @ C, controller.A]])
    return np.abs(np.linalg.eigvals(loop)).max() < 1


def worst_case(design, plants, kind):
    """Drive the true loop with the w that maximises each entry of e, in place of the neurons.

    Return each entry's peak, and the largest ‖e‖ and regrets that any of those signals reaches.
    """
    loop = dense_loop(design, [LinearPlant(plant.A, plant.B, plant.C) for plant in plants])
    A, B, C = (loop.A + loop.B @ loop.K)[:-1, :-1], loop.B[:-1], design.game.matrix @ loop.C[:, :-1]
    leak = np.concatenate([np.full(len(agent.K), agent.leak) for agent in design.agents])
    poles = np.linalg.eigvals(A)
    assert poles.real.max() < 0
    # The response to w held over each interval, exactly; the last jump of w reaches e directly.
    responses, state, inverse = [-C @ B], -A @ B - B * leak, np.linalg.inv(A)
    for h in np.geomspace(0.05 / np.abs(poles).max(), 0.05 / -poles.real.max(), 8):
        step = expm(A * h)
        for _ in range(150):
            responses.append(C @ inverse @ (step @ state - state))
            state = step @ state
    ends = np.cumsum([len(agent.K) for agent in design.agents])[:-1]
    errors = np.zeros((2, len(C), len(C)))
    for agent, part in zip(design.agents, np.split(np.array(responses), ends, axis=2), strict=True):
        effects = part @ corners(agent, kind).T
        for side, pick in enumerate((np.argmax, np.argmin)):
            chosen = corners(agent, kind)[pick(effects, axis=2)]
            errors[side] += np.einsum("tem,tsm->se", part, chosen)
    errors = errors.reshape(-1, len(C))
    parts = design.game.split(errors)
    regrets = {
        a.name: (parts[a.name] @ np.linalg.inv(a.cost.S) * parts[a.name]).sum(axis=1).max() / 2 for a in design.agents
    }
    return np.abs(errors).max(axis=0), np.linalg.norm(errors, axis=1).max(), regrets


def corners(agent, kind):
    """The corners of the set that holds w, for the default directions, worked out by hand."""
    gamma, m = agent.spike_weight[kind], len(agent.K)
    if kind == "lif":
        return gamma * np.array(list(itertools.product((-1, 1), repeat=m)))
    return gamma * np.vstack([np.ones(m), np.ones((m, m)) - 2 * m * np.eye(m)])
