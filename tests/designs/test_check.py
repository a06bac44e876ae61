"""`check`: later logs of the same rig, and of one that has changed."""

import json
from dataclasses import replace

import flawed
import guarding
import numpy as np
import pandas as pd
import pytest
from everyday import REST, Process, random_steps
from support import MOTOR, SHARED, cli, needs_shared, record, single, slow_cases

import neuroctl
from neuroctl import InputError, Log
from neuroctl.designs.comparison import Comparison

pytestmark = pytest.mark.filterwarnings("ignore::neuroctl.NeuroctlWarning")
HOSTILE = "<script>alert(1)</script> $a_{$"
RIG = Process(lag=12, delay=2)


def table(process, seed=1, rows=600):
    inputs, readings = process.record(random_steps(np.random.default_rng(seed), rows, 12), seed)
    return pd.DataFrame({"stamp": 1000 * np.arange(rows), "power": inputs, HOSTILE: readings})


@pytest.fixture(scope="module")
def design():
    log = neuroctl.read_log(table(RIG, 0, 1000), time="stamp", time_unit="ms", inputs="power", outputs=HOSTILE)
    return neuroctl.design(single(log, target=55))


@pytest.mark.parametrize("seed", [3, *slow_cases(0, 1, 2)])
def test_a_random_rig_passes_and_a_changed_one_never_does(seed):
    for name, answer in guarding.check_trial(seed + 10).items():
        assert answer in (("yes", "only-if") if "the same rig" in name else ("no",)), name


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"gain": -1}, "the other way round"),
        ({"gain": 2.5}, "about 2.5 times as strongly"),
        ({"gain": 0.01}, "hardly answers 'power'"),
        ({"delay": 8}, "about 6 s later"),
        ({"lag": 30}, "more slowly"),
        ({"lag": 6}, "faster"),
        ({"second_lag": 8}, "the rig answers"),
    ],
)
def test_a_change_is_told_in_the_rigs_terms(design, change, words):
    verdict = neuroctl.check(design, table(replace(RIG, **change)))
    assert (verdict.answer, verdict.findings[0].code) == ("no", "rig-changed")
    assert words in verdict.findings[0].message


@pytest.mark.parametrize("flaws", [{}, {"wandering load": 2}, {"bad readings": 3}, {"lost rows": 0.05}])
def test_loads_and_lost_readings_are_no_change(design, flaws):
    assert neuroctl.check(design, table(replace(RIG, flaws=flaws))).answer == "yes"


@pytest.mark.parametrize("rows", [10, 600])
def test_a_log_that_hardly_moves_cannot_tell(design, rows):
    inputs, readings = RIG.record(np.full(rows, REST))
    verdict = neuroctl.check(design, Log(sample_time=1, inputs=inputs, outputs=readings))
    assert (verdict.answer, verdict.findings[0].code) == ("only-if", "too-little-motion")


def test_a_slower_rig_gets_no_yes_from_times_that_were_guessed(design):
    slower = table(RIG).assign(stamp=lambda rows: 2 * rows["stamp"] / 1000)
    verdict = neuroctl.check(design, slower.rename(columns={"stamp": "Zeit (s)"}))
    assert (verdict.answer, [finding.code for finding in verdict.findings]) == ("only-if", ["assumed-step"])
    in_milliseconds = neuroctl.read_log(table(RIG), time="stamp", inputs="power", outputs=HOSTILE)
    assert "time-unit" in [finding.code for finding in neuroctl.check(design, in_milliseconds).findings]


@pytest.mark.parametrize("more", [0, 15])
def test_a_rig_that_needs_more_input_to_stay_where_it_was_is_pointed_out(design, more):
    inputs, readings = RIG.record(np.full(300, REST))
    verdict = neuroctl.check(design, Log(sample_time=1, inputs=inputs + more, outputs=readings))
    said = [finding.message for finding in verdict.findings if finding.code == "rest-moved"]
    assert verdict.answer == "only-if"
    assert said == (["the rig rests with 'power' at 65, where the design expects 50"] if more else [])


def test_a_log_with_coarser_rows_never_gets_a_yes(design):
    assert neuroctl.check(design, table(RIG, rows=1500)[::3]).answer == "only-if"


def test_the_command_reads_by_name_writes_a_report_and_exits_with_three(design, tmp_path):
    stored = design.save(tmp_path / "design.json")
    for name, process in (("same", RIG), ("flipped", replace(RIG, gain=-1))):
        table(process).iloc[:, ::-1].to_csv(tmp_path / f"{name}.csv", index=False)
    assert cli("check", stored, tmp_path / "same.csv", tmp_path / "same.csv").exit_code == 0
    result = cli("check", stored, tmp_path / "flipped.csv", "--out", tmp_path)
    assert result.exit_code == 3
    assert "the other way round" in result.stdout
    page = (tmp_path / "check.html").read_text()
    assert "<script>" not in page
    assert page.count("<img") == 2
    assert json.loads((tmp_path / "check.json").read_text())["inputs"][0]["gain"] == pytest.approx(-1, abs=0.05)
    table(RIG).drop(columns="power").to_csv(tmp_path / "lacking.csv", index=False)
    assert "'power' cannot be told apart" in cli("check", stored, tmp_path / "lacking.csv").stderr


def test_a_design_from_states_is_checked_too():
    design = neuroctl.design(single(record(MOTOR.A, MOTOR.B, MOTOR.C, level=1e-3)))
    assert neuroctl.check(design, record(MOTOR.A, MOTOR.B, MOTOR.C, level=1e-3, seed=5)).answer == "yes"
    assert neuroctl.check(design, record(MOTOR.A, 2.5 * MOTOR.B, MOTOR.C, level=1e-3, seed=5)).answer == "no"
    with pytest.raises(InputError, match="cannot be told apart"):
        neuroctl.check(design, Log(sample_time=1, inputs=np.arange(9), outputs=np.arange(9)))


def test_what_drive_wrote_can_be_checked(tmp_path):
    plant = {"A": [[-0.1]], "B": [[0.1]], "delay": 2.0}
    scenario = neuroctl.Scenario(agents=[{"name": "rig", "target": 1, "plant": plant}])
    design = neuroctl.design(scenario)
    assert neuroctl.check(design, neuroctl.drive(scenario, design=design, out=tmp_path).files[0]).answer == "yes"


@pytest.mark.parametrize("gain", [1 / 3, 2])
def test_the_feedback_in_a_driven_log_does_not_hide_a_change_of_gain(design, gain):
    controller = flawed.stepping(design, 55)
    every = round(design.agent().step)
    rows = []

    def logged(reading):
        rows.append((reading, controller(reading)))
        return rows[-1][1]

    RIG.close(logged, every, 400)
    readings, inputs = np.array(rows).T
    log = Log(sample_time=every, inputs=inputs / gain, outputs=readings)
    assert Comparison(design.agent(), [log]).likeliest.gains == pytest.approx([gain], rel=0.1)
    assert neuroctl.check(design, log).answer == "no"


@needs_shared
def test_a_reflow_ovens_other_logs_are_set_beside_its_design(tmp_path):
    log = neuroctl.read_log(SHARED / "logs/reflow_pulse.log", inputs=5, outputs=3, time="Time (ms)")
    design = neuroctl.design(single(log, target=150))
    assert neuroctl.check(design, SHARED / "logs/reflow_pulse.log").answer != "no"
    for name in ("reflow_step", "reflow_profile"):
        neuroctl.check(design, SHARED / f"logs/{name}.log", out=tmp_path / name)
        assert 0.2 < json.loads((tmp_path / name / "check.json").read_text())["inputs"][0]["gain"] < 2


@pytest.mark.parametrize(("lag", "words"), [(100, "faster"), (400, "more slowly")])
def test_a_lag_far_slower_than_the_loop_is_not_averaged_with_the_steady_gain(lag, words):
    def log(process):
        inputs, readings = process.record(np.repeat(REST + np.array([0, 30, -10, 20]), [20, 500, 500, 500]))
        return Log(sample_time=1, inputs=inputs, outputs=readings)

    bath = Process(lag=200, second_lag=10, delay=4, noise=0.03)
    verdict = neuroctl.check(neuroctl.design(single(log(bath), target=60)), log(replace(bath, lag=lag)))
    assert verdict.answer == "no"
    assert words in verdict.findings[0].message
