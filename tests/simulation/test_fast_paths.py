"""What only saves time must change no result."""

import subprocess
import sys

import numpy as np
import pytest
from brian2 import Network, second
from networks import formation, shallow_graph
from scipy.signal import lfilter
from support import spikes_of

import neuroctl
from brian_models import UnitGroup
from neuroctl.common import tasks as forks
from neuroctl.common.systems import first_order
from neuroctl.simulation.engines.runtime import code_target
from plant_bridge import Bridge


def test_the_first_order_filter_is_scipys():
    signals = np.random.default_rng(0).normal(size=(3, 2, 500))
    for given in (signals, signals[0, 0], signals[0].T):
        np.testing.assert_allclose(
            first_order(given, 0.3, -1.2, 0.97), lfilter([0.3, -1.2], [1, -0.97], given), atol=1e-12
        )


@pytest.mark.parametrize("units", ["lif", "coupled"])
def test_skipping_idle_steps_changes_nothing(pair, pair_design, units):
    run = neuroctl.simulate(pair_design, pair.plants(), units=units, duration=1)
    with code_target(False):
        group = UnitGroup(pair_design.units(units), dt=run.dt)
        bridge = Bridge(pair.plants(), pair_design.feedback(), group)
        Network(group, bridge).run(1 * second)
    np.testing.assert_array_equal(np.r_[bridge.y, group.z[:]], np.r_[run.y[-1], run.z[-1]])
    assert len(spikes_of(run)) > 100


def test_many_agents_get_the_interior_point_solvers_gains():
    many = formation(shallow_graph(48))
    few = many.changed({"agents": many.agents[:3]})
    for quick, solved in zip(neuroctl.design(many, jobs=1).agents, neuroctl.design(few).agents, strict=False):
        np.testing.assert_allclose(quick.K, solved.K, atol=5e-4 * np.abs(solved.K).max())


def test_the_command_lines_forks_give_the_results_of_one_process(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "neuroctl", "run", "motor", "--out", tmp_path],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        check=True,
    )
    assert done.stdout.index("Will it work?") < done.stdout.index("report ...")
    for name, run in neuroctl.run("motor").runs.items():
        with np.load(tmp_path / f"{name}.npz") as stored:
            np.testing.assert_array_equal(stored["y"], run.y)


FORKED = """
import os, warnings
from neuroctl.common import tasks as forks
forks._workers = 2
parent, steps = os.getpid(), []
def warns(progress):
    warnings.warn("from a fork")
    progress("stage", 1.0)
    return os.getpid() != parent
def dies(progress):
    return "again" if os.getpid() == parent else os._exit(1)
print(forks.all_of([warns, dies], lambda *step: steps.append(step)), steps)
forks.all_of([warns, lambda _: 1 / 0], lambda *_: None)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks are used on Linux alone")
def test_a_fork_passes_on_its_progress_its_warnings_and_its_errors():
    done = subprocess.run([sys.executable, "-c", FORKED], capture_output=True, text=True, check=False)
    assert done.stdout == "[True, 'again'] [('stage', 1.0)]\n"
    assert ("from a fork" in done.stderr, done.stderr.count("ZeroDivisionError")) == (True, 1)
    assert not forks.can_fork()


REFUSED = """
import os, warnings
from neuroctl.common import errors, tasks as forks
forks._workers = 2
parent = os.getpid()
def refuses(progress):
    warnings.warn("before the refusal")
    raise errors.refusal("too-noisy", f"in a fork: {os.getpid() != parent}", "Record again")
try:
    forks.all_of([refuses], print, lambda: None)
except errors.NoDesignError as error:
    print(error, error.cause, error.verdict)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks are used on Linux alone")
def test_a_refusal_in_a_fork_is_not_worked_out_again():
    done = subprocess.run([sys.executable, "-c", REFUSED], capture_output=True, text=True, check=True)
    assert done.stdout == "in a fork: True. Record again too-noisy <Verdict no: too-noisy>\n"
    assert done.stderr.count("UserWarning: before the refusal") == 1
