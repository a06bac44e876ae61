"""What must not change a result: stale caches, a worker's folder, preferences, and places that cannot be written."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import brian2
import nir
import numpy as np
import pandas as pd
import pytest
from support import MOTOR, record, slow_cases

import neuroctl
from brian_models import UnitGroup, lif_units
from brian_models.units import axis_combinations
from neuroctl.common.files import staged
from plant_bridge import OdePlant

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX limits, locks and devices")
params = SimpleNamespace(mass=1.0)


def cart(t, x, u):
    return np.array([x[1], (u[0] - x[1]) / params.mass])


def command(*words, before="", **keywords):
    code = f"{before}\nfrom neuroctl.__main__ import main\nmain()"
    keywords = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | keywords
    return subprocess.run([sys.executable, "-c", code, *map(str, words)], check=False, **keywords)


@pytest.mark.parametrize("kept", [True, False])
def test_a_sweep_of_the_users_own_code_is_never_stale(tmp_path, monkeypatch, kept):
    plant = OdePlant(cart, x0=[0, 0], inputs=1, C=[[1, 0]])
    agent = {"name": "cart", "target": 1, "plant": plant, "experiment": {"samples": 150, "sample_time": 0.1}}
    scenario = neuroctl.Scenario(agents=[agent], design={"decay_rate": 0.5}, simulation={"duration": 1})
    for mass in (1.0, 3.0):
        monkeypatch.setattr(params, "mass", mass)
        rows = neuroctl.sweep(scenario, {"units.leak": [0.1, 0.2]}, units="lif", jobs=2, out=tmp_path if kept else None)
        assert rows["delta"][0] == neuroctl.design(scenario.changed({"units.leak": 0.1})).certificate["lif"].delta


def test_reused_workers_read_the_present_folder(tmp_path, monkeypatch):
    for gain in (1, 4):
        (folder := tmp_path / str(gain)).mkdir()
        monkeypatch.chdir(folder)
        log = record(MOTOR.A, gain * MOTOR.B, MOTOR.C)
        pd.DataFrame(np.c_[log.t, log.u, log.x]).to_csv("log.csv", index=False, header=False)
        keys = {"file": "log.csv", "time": 1, "inputs": 2, "states": list(range(3, 3 + log.sizes[0])), "outputs": 3}
        scenario = neuroctl.Scenario(agents=[{"name": name, "target": 1, "log": keys} for name in "ab"])
        np.testing.assert_allclose(*(neuroctl.design(scenario, jobs=jobs).agents[1].K for jobs in (2, 1)), rtol=1e-6)


def test_every_set_of_directions_that_spans_is_taken():
    rng = np.random.default_rng(0)
    for _ in range(300):
        some = rng.normal(size=(size := rng.integers(2, 5), size + rng.integers(0, 4)))
        directions = np.c_[some, -some @ rng.uniform(0.2, 1, some.shape[1])]
        weights = axis_combinations(directions)
        np.testing.assert_allclose(directions @ weights, np.c_[np.eye(size), -np.eye(size)], atol=1e-7)
        assert weights.min() >= 0


@pytest.mark.parametrize("engine", ["brian2", *slow_cases("standalone")])
def test_the_users_brian2_preferences_change_nothing(tmp_path, monkeypatch, motor_design, engine):
    usual = neuroctl.simulate(motor_design, duration=2)
    (tmp_path / ".brian").mkdir()
    (tmp_path / ".brian/user_preferences").write_text("core.default_float_dtype = float32\n")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("NEUROCTL_CACHE", str(tmp_path / "cache"))
    monkeypatch.setitem(brian2.prefs, "core.default_float_dtype", np.float32)
    monkeypatch.setitem(
        brian2.prefs, "core.network.default_schedule", brian2.prefs["core.network.default_schedule"][::-1]
    )
    run = neuroctl.simulate(motor_design, duration=2, engine=engine)
    np.testing.assert_allclose(run.spike_times, usual.spike_times, atol=1e-12)
    np.testing.assert_allclose(run.y, usual.y, atol=1e-9)
    assert brian2.prefs["core.default_float_dtype"] is np.float32


def test_a_group_takes_its_step_in_plain_seconds():
    assert UnitGroup(lif_units(1.0), dt=0.002).clock.dt == 2 * brian2.ms


def test_the_exact_engine_loads_with_nowhere_to_keep_a_cache():
    code = """
from numba.core import caching
caching.CacheImpl._locator_classes = []
from neuroctl.simulation.engines.exact_kernel import first_crossing
import numpy
print(first_crossing(numpy.array([-1.0, 4.0]), 1, 1.0, 0.0, 1.0))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert float(done.stdout) == pytest.approx(0.25)


@posix
def test_an_export_that_cannot_be_written_leaves_nothing(tmp_path, motor_design):
    motor_design.save(tmp_path / "design.json")
    limit = (
        "import resource, sys; sys.dont_write_bytecode = True; resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))"
    )
    done = command("export", tmp_path / "design.json", "--to", "nir", "--out", tmp_path / "out", before=limit)
    assert (done.returncode, list((tmp_path / "out").iterdir())) == (2, [])
    assert "cannot be written" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize("fault", ["full", "closed", "pipe"])
def test_a_broken_standard_output_loses_no_work(tmp_path, fault):
    reader, writer = os.pipe()
    os.close(reader)
    with Path("/dev/full").open("w") as full:
        how = {"full": {"stdout": full}, "closed": {"preexec_fn": lambda: os.close(1)}, "pipe": {"stdout": writer}}
        done = command("init", "--out", tmp_path, **how[fault])
    os.close(writer)
    assert (tmp_path / "motor.toml").exists() and "Traceback" not in done.stderr
    assert (done.returncode, "standard output cannot be written" in done.stderr) == (
        (2, True) if fault == "full" else (0, False)
    )


@posix
def test_two_writers_never_mix_their_files(tmp_path):
    ready = threading.Barrier(2)

    def save(out, mark):
        with staged(out) as stage:
            for k in range(150) if mark == "a" else range(149, -1, -1):
                (stage / f"{k}.txt").write_text(mark)
            ready.wait()

    with ThreadPoolExecutor(2) as pool:
        for out in (tmp_path / str(k) for k in range(12)):
            list(pool.map(save, [out, out], "ab"))
            assert len({path.read_text() for path in out.glob("*.txt")}) == 1


def test_the_spinnaker_preset_keeps_its_decay_as_s16_15():
    assert neuroctl.Hardware(preset="spinnaker").leak_bits == 15


def test_a_nir_graph_says_in_which_order_to_step_it(tmp_path, motor_design):
    (path,) = neuroctl.export(motor_design, to="nir", out=tmp_path)
    assert "update the current first" in nir.read(path).metadata["time_step"]
