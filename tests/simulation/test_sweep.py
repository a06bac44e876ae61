import csv
import subprocess
import sys

import pandas as pd
import pytest
from support import MOTOR, cli, slow

import neuroctl
from neuroctl import sweeping as work
from neuroctl.simulation.sweep_points import parse_settings
from plant_bridge import LinearPlant, OdePlant

pytestmark = pytest.mark.xdist_group("sweep")
VALUES = {"units.spike_weight": [0.01, 0.04], "hardware.spike_loss": [0.0, 0.2]}
SMALL = {"seeds": 2, "units": "lif", "duration": 5}


@pytest.fixture(scope="module")
def local():
    return neuroctl.sweep("motor", VALUES, jobs=1, **SMALL)


@pytest.mark.filterwarnings("ignore::neuroctl.NeuroctlWarning")
def test_a_row_is_the_run_that_it_names(local):
    row = local.iloc[-1]
    scenario = neuroctl.load_scenario("motor").changed({key: row[key] for key in VALUES})
    run = neuroctl.run(scenario, units="lif", duration=5, seed=row["seed"]).runs["lif"]
    assert (len(local), row["seed"], row["spikes"], row["final_E_F"]) == (8, 1, run.spikes, run.final(run.E_F))
    assert local.iloc[-2]["final_E_F"] != row["final_E_F"]


@pytest.mark.filterwarnings("ignore::neuroctl.NeuroctlWarning")
@pytest.mark.parametrize("key", ["hardware.delay", "hardware.sensor_error"])
def test_each_point_has_the_design_that_it_would_get_alone(key):
    """The delay decides the controller's step, and a stated epsilon is met on the hardware."""
    plant = LinearPlant([[-0.05, 0], [0.03, -0.03]], [[0.05], [0]], [[0, 1]], delay=8.0)
    experiment = {"measure": "outputs", "sample_time": 0.5, "samples": 1500, "hold": 60}
    agent = neuroctl.Agent(name="rig", target=1, plant=plant, experiment=experiment)
    scenario = neuroctl.Scenario(agents=[agent], units={"epsilon": 1e-3})
    values = [0, 0.5 if key == "hardware.delay" else 0.005]
    rows = neuroctl.sweep(scenario, {key: values}, units="lif", duration=5, jobs=1)
    assert rows["delta"][1] == neuroctl.design(scenario.changed({key: values[1]})).certificate["lif"].delta


def test_the_table_does_not_depend_on_the_workers(local):
    pd.testing.assert_frame_equal(neuroctl.sweep("motor", VALUES, jobs=2, **SMALL), local, check_exact=True)


def test_an_interrupted_sweep_resumes_and_a_changed_one_does_not(local, tmp_path, monkeypatch):
    def interrupt(stage, share):
        if share >= 3 / 8:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        neuroctl.sweep("motor", VALUES, jobs=1, out=tmp_path, progress=interrupt, **SMALL)
    assert not (tmp_path / "sweep.csv").exists()
    ran, run_task = [], work.run_task
    monkeypatch.setattr(work, "run_task", lambda key, task: ran.append(key) or run_task(key, task))
    pd.testing.assert_frame_equal(
        neuroctl.sweep("motor", VALUES, jobs=1, out=tmp_path, **SMALL), local, check_exact=True
    )
    assert len(ran) == 5
    moved = neuroctl.load_scenario("motor").changed({"agents.motor.target": 2})
    neuroctl.sweep(moved, {"units.spike_weight": [0.01]}, jobs=1, out=tmp_path, **SMALL)
    assert len(ran) == 7


def test_a_failed_point_is_a_row_with_its_reason(tmp_path):
    settings = ["--set", "design.decay_rate=0.5,-1,5000", "--set", "simulation.dt=none,2", "--set", "name==1+1"]
    result = cli("sweep", "motor", *settings, "--units", "analogue", "--duration", 50, "--jobs", 1, "--out", tmp_path)
    assert result.exit_code == 0
    with (tmp_path / "sweep.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["status"] for row in rows] == ["ok", "diverged", "bad input", "bad input", "no design", "no design"]
    assert "largest rate" in rows[-1]["reason"]
    assert (rows[2]["name"], float(rows[2]["design.decay_rate"])) == ("'=1+1", -1)
    assert (tmp_path / "sweep.png").exists()


def test_a_plant_that_raises_ends_only_its_own_point():
    broken = OdePlant(lambda t, x, u: MOTOR.B @ u / int(t < 1) if t < 1 else 1 / 0, [0, 0, 0], inputs=1, C=MOTOR.C)
    rows = neuroctl.sweep("motor", {"agents.motor.plant": [broken, MOTOR]}, units="lif", jobs=1)
    assert rows["status"].tolist() == ["error", "ok"]
    assert "ZeroDivisionError" in rows["reason"][0]


def test_settings_are_read_as_toml_values():
    parsed = parse_settings(["a=1e-3, 2", "b=[1,2],[3,4]", "c=loihi,none", "d=true"])
    assert parsed == {"a": [0.001, 2], "b": [[1, 2], [3, 4]], "c": ["loihi", None], "d": [True]}


@slow
def test_a_dask_cluster_gives_the_local_table_though_a_worker_dies(local, tmp_path):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with distributed.LocalCluster(n_workers=0, processes=True, **loopback) as cluster:
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            cluster.scheduler_address,
            "--no-nanny",
            "--nthreads",
            "1",
        ]
        command += [
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
            "--local-directory",
            tmp_path,
        ]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            with distributed.Client(cluster, set_as_default=False) as client:
                client.wait_for_workers(2, timeout=60)

            def end_a_worker(stage, share):
                if share > 0:
                    workers[0].kill()

            table = neuroctl.sweep("motor", VALUES, scheduler=cluster.scheduler_address, progress=end_a_worker, **SMALL)
            assert workers[0].wait(10) != 0
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    pd.testing.assert_frame_equal(table, local, check_exact=True)
