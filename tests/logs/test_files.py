"""Files that can be read in more than one way, and the guesses of `init`."""

import os
import subprocess
import sys
import tomllib

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat
from scipy.signal import lfilter
from support import SHARED, cli, needs_shared

import neuroctl
from neuroctl import InputError, NeuroctlWarning, read_log

pytestmark = pytest.mark.filterwarnings("error::neuroctl.NeuroctlWarning")
ROWS = 300
T = 0.02 * np.arange(ROWS)
U = np.repeat(np.random.default_rng(0).uniform(-1, 1, ROWS // 10), 10).round(1)
Y = (28.155 + lfilter([0, 0.2], [1, -0.85], U) + 2e-3 * np.random.default_rng(1).normal(size=ROWS)).round(3)
KEYS = {"inputs": "u", "outputs": "y"}
SECONDS = {"time_unit": "s"}


def with_commas(values):
    return [str(value).replace(".", ",") for value in values]


def assert_read(log):
    np.testing.assert_allclose(np.c_[log.t - log.t[0], log.u, log.y], np.c_[T, U, Y], atol=1e-9)


def test_a_workbooks_numbers_stay_numbers_beside_text_with_decimal_commas(tmp_path):
    book = openpyxl.Workbook()
    for row in [("time", "u", "y"), *zip(T.tolist(), with_commas(U), Y.tolist(), strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    assert_read(read_log(tmp_path / "log.xlsx", time="time", **KEYS, **SECONDS))


def test_a_mark_that_is_taken_for_thousands_is_named(tmp_path):
    rows = (f"{u};{y:.3f}" for u, y in zip(with_commas(U), Y, strict=True))
    (tmp_path / "log.csv").write_text("\n".join(["u;y", *rows]))
    with pytest.warns(NeuroctlWarning, match="column 'y'.* taken for thousands"):
        read_log(tmp_path / "log.csv", sample_time=0.02, **KEYS)
    assert read_log(tmp_path / "log.csv", sample_time=0.02, decimal=",", **KEYS).y[0] == round(1000 * Y[0])


def two_clocks(path):
    stamps = pd.Timestamp("2025-01-01") + pd.to_timedelta(T, "s")
    if path.suffix == ".parquet":
        pytest.importorskip("pyarrow")
        pd.DataFrame({"stored": stamps + pd.to_timedelta(T, "s"), "sampled": stamps, "u": U, "y": Y}).to_parquet(path)
        return "stored", "sampled"
    if path.suffix == ".npz":
        np.savez(path, time=2 * T, t=T, u=U, y=Y)
        return "time", "t"
    path.write_text(
        "".join(f"09:00:{2 * t:06.3f} -> time:{t:.2f}, u:{u}, y:{y}\n" for t, u, y in zip(T, U, Y, strict=True))
    )
    return "received", "time"


@pytest.mark.parametrize("name", ["log.parquet", "log.npz", "log.txt"])
def test_the_choice_between_two_clocks_is_named(tmp_path, name):
    taken, other = two_clocks(tmp_path / name)
    with pytest.warns(NeuroctlWarning, match=f"'{taken}' is taken as the time, though '{other}'"):
        read_log(tmp_path / name, **KEYS, **SECONDS)
    assert_read(read_log(tmp_path / name, time=other, **KEYS, **SECONDS))


@pytest.mark.parametrize("name", ["run.signals.values", "signals.values", "run", "RUN.signals.values"])
def test_a_files_only_structure_is_read_with_or_without_its_name(tmp_path, name):
    savemat(tmp_path / "log.mat", {"run": {"time": T, "signals": {"values": np.c_[U, Y]}}})
    assert_read(read_log(tmp_path / "log.mat", inputs=f"{name}[1]", outputs=f"{name}[2]", **SECONDS))


@pytest.mark.parametrize("spelling", ["run.signals[{}].values", "run.signals({}).values", "signals[{}].values"])
def test_an_array_of_structures_in_a_v73_file_is_read(tmp_path, spelling):
    with h5py.File(tmp_path / "log.mat", "w", userblock_size=512) as file:
        for name, values in {"run/time": T, "#refs#/a": U, "#refs#/b": Y}.items():
            file.create_dataset(name, data=values[None]).attrs["MATLAB_class"] = np.bytes_("double")
        signals = file.create_group("run/signals")
        signals.create_dataset("values", data=[[file["#refs#/a"].ref], [file["#refs#/b"].ref]], dtype=h5py.ref_dtype)
        signals.create_dataset(
            "parent", data=[[signals.ref]], dtype=h5py.ref_dtype
        )  # which must not be followed for ever
    assert_read(read_log(tmp_path / "log.mat", inputs=spelling.format(1), outputs=spelling.format(2), **SECONDS))


def guessed(files, out):
    (path,) = neuroctl.init(files, out)
    return tomllib.loads(path.read_text(encoding="utf-8"))["agents"][0]["log"], path


def test_init_writes_a_scenario_that_runs_for_a_single_matrix(tmp_path):
    savemat(tmp_path / "log.mat", {"data": np.c_[T, Y, U]})
    keys, path = guessed(tmp_path / "log.mat", tmp_path)
    assert (keys["time"], keys["inputs"], keys["outputs"]) == ("data[1]", ["data[3]"], ["data[2]"])
    with pytest.warns(NeuroctlWarning, match="remove the question mark"):
        assert neuroctl.design(path).verdict.answer == "only-if"
    path.write_text(path.read_text().replace("s?", "s"))
    assert neuroctl.design(path).verdict.answer == "yes"


@pytest.mark.parametrize("seed", range(12))
def test_init_tells_the_input_from_the_output_with_no_names_in_any_order(tmp_path, seed):
    """The input is smooth in half of these, and there is a signal that has nothing to do with either."""
    rng = np.random.default_rng(seed)
    u = lfilter([1], [1, -0.8], rng.normal(size=600)) if seed % 2 else np.repeat(rng.normal(size=40), 15)
    y = lfilter([0] * rng.integers(1, 4) + [1], [1, -rng.uniform(0.5, 0.95)], u)
    signals = np.c_[u, y + 0.02 * y.std() * rng.normal(size=600), np.cumsum(rng.normal(size=600))]
    order = rng.permutation(3)
    np.savetxt(tmp_path / "log.txt", signals[:, order])
    keys, path = guessed(tmp_path / "log.txt", tmp_path)
    assert [order[keys[role][0] - 1] for role in ("inputs", "outputs")] == [0, 1]
    assert "Not sure of the columns" not in path.read_text()


def test_init_says_when_it_is_not_sure(tmp_path):
    np.savetxt(tmp_path / "log.txt", np.random.default_rng(0).normal(size=(400, 3)))
    assert "Not sure of the columns" in cli("init", tmp_path / "log.txt", "--out", tmp_path).stdout


def test_init_recognises_a_step_test_that_begins_with_the_step(tmp_path):
    speed = 40 * (1 - np.exp(-T)) + 0.05 * np.random.default_rng(0).normal(size=ROWS)
    pd.DataFrame({"time": T, "pwm": 120, "rpm": speed}).to_csv(tmp_path / "step.csv", index=False)
    keys, path = guessed(tmp_path / "step.csv", tmp_path)
    assert (keys["inputs"], keys["inputs_before"], "step test" in path.read_text()) == (["pwm"], [0], True)
    with pytest.warns(NeuroctlWarning):
        assert neuroctl.design(path).verdict.answer == "only-if"


TIMES = {
    "epoch milliseconds": ("stamp", 1_700_000_000_000 + 20 * np.arange(ROWS), 0.02),
    "an Arduino's milliseconds": ("t", 3000 + 21 * np.arange(ROWS), 0.021),
    "an unknown unit": ("time (ticks)", T, 0.02),
    "a clock that steps back": ("time", T - 0.03 * (np.arange(ROWS) == 100), 0.02),
}


@pytest.mark.parametrize("case", TIMES)
def test_init_never_writes_a_scenario_whose_log_cannot_be_read(tmp_path, case):
    name, stamps, step = TIMES[case]
    pd.DataFrame({name: stamps, "u": U, "y": Y}).to_csv(tmp_path / "log.csv", index=False)
    (log,) = neuroctl.load_scenario(guessed(tmp_path / "log.csv", tmp_path)[1]).agents[0].recorded_logs()
    assert log.sample_time == pytest.approx(step)
    assert ["a guess" in warning for warning in log.warnings] == [True] * (case != "epoch milliseconds")


def test_init_writes_nothing_for_a_file_with_one_signal(tmp_path):
    pd.DataFrame({"time": T, "y": Y}).to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(InputError, match="If another file has the rest"):
        neuroctl.init(tmp_path / "log.csv", tmp_path)
    assert not list(tmp_path.glob("*.toml"))


OUTSIDE = {
    "logs/ballbeam.dat": (1, 2),
    "logs/cascaded_tanks.csv": ("uEst", "yEst"),
    "logs/dryer.dat": (1, 2),
    "logs/emps.mat": ("vir", "qm"),
    "logs/espresso.csv": (10, 9),
    "logs/gas_furnace.csv": ("InputGasRate", "CO2"),
    "logs/pendulum.csv": ("torque", "position"),
    "logs/reflow_profile.log": ("PWM controller (percent)", "Oven temperature (C)"),
    "logs/reflow_pulse.log": ("PWM controller (percent)", "Oven temperature (C)"),
    "logs/reflow_step.log": ("pwm_controller (percent)", "Temperature (C)"),
    "logs/robot_arm.dat": (1, 2),
    "logs/servo.csv": ("inputSignal(8bits)", "enconder(steps)"),
    "logs/shooter.csv": (2, 3),
    "logs/tclab_steps_1s.txt": ("Heater 1 (%)", "Temperature 1 (degC)"),
    "logs/two_tanks.mat": ("u", "y[2]"),
    "layouts/clean.csv": ("u", "y"),
    "layouts/labview.lvm": ("u", "y"),
    "layouts/plotjuggler.csv": ("/cmd/data", "/sensor/data"),
    "layouts/rows.mat": ("u", "y[2]"),
    "layouts/scope.csv": ("CH1", "CH2"),
    "layouts/serial_monitor.txt": ("u", "y"),
    "layouts/simulink.mat": ("u.signals.values", "y.signals.values"),
    "layouts/topic_actuator.csv layouts/topic_sensor.csv": ("control[0]", "xyz[0]"),
    "layouts/workspace.mat": ("u", "y"),
}


@needs_shared
def test_init_picks_the_columns_of_real_logs_or_says_that_it_is_not_sure(tmp_path):
    wrong = []
    for names, right in OUTSIDE.items():
        keys, path = guessed([SHARED / name for name in names.split()], tmp_path)
        if (keys["inputs"][0], keys["outputs"][0]) != right:
            wrong.append(names)
            assert "Not sure of the columns" in path.read_text(), names
    assert len(wrong) <= 0.15 * len(OUTSIDE), wrong


def test_names_outside_ascii_work_in_an_ascii_locale(tmp_path):
    scenario, log = neuroctl.init("motor", tmp_path)
    log.rename(tmp_path / "mötor.csv")
    text = scenario.read_text().replace('"motor"', '"Mötor 机"').replace('"motor.csv"', '"mötor.csv"')
    scenario.write_text(
        text + "[agents.plant]\nA = [[0, 1, 0], [0, -2, 40], [0, -1.5, -25]]\nB = [[0], [0], [10]]\nC = [[1, 0, 0]]\n",
        encoding="utf-8",
    )
    ascii_locale = os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    program = (
        "import neuroctl; neuroctl.design('motor.toml', out='.');"
        "neuroctl.drive('motor.toml', design='.', duration=0.1, out='.');"
        "neuroctl.load_scenario(neuroctl.record('motor.toml', out='again').files[-1]).agents[0].recorded_logs()"
    )
    for words in (["-c", program], ["-m", "neuroctl", "export", ".", "--to", "c", "--agent", "Mötor 机"]):
        subprocess.run([sys.executable, *words], cwd=tmp_path, env=ascii_locale, check=True, capture_output=True)
    assert (tmp_path / "mötor-driven.csv").exists()


@pytest.mark.parametrize("form", ["%d.%m.%Y %H:%M:%S", "%m/%d/%Y %H:%M:%S", "%d/%m/%Y %H:%M:%S"])
def test_a_log_that_runs_past_midnight_shows_the_order_of_its_dates(tmp_path, form):
    stamps = pd.date_range("2026-12-03 23:59", periods=100, freq="2s").strftime(form)
    pd.DataFrame({"when": stamps, "u": np.arange(100) // 10, "y": np.arange(100)}).to_csv(tmp_path / "night.csv")
    log = neuroctl.read_log(tmp_path / "night.csv", time="when", inputs="u", outputs="y")
    assert np.diff(log.t) == pytest.approx(2)
