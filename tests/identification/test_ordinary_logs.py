"""Logs as people have them: with a logger's flaws, loads, single steps, and real rigs."""

import faults
import flawed
import numpy as np
import pytest
from everyday import REST, Process, random_steps
from scipy import signal
from support import SHARED, abscissa, cli, needs_shared, record, single, slow_cases

import neuroctl
from neuroctl import Log, NoDesignError
from neuroctl.designs.display import verdict_lines
from neuroctl.report.loads import disturbed_run
from plant_bridge import LinearPlant

pytestmark = pytest.mark.filterwarnings("ignore::neuroctl.NeuroctlWarning")


def codes(design):
    return {finding.code for finding in design.verdict.findings}


def flawed_design(name, target=55.0):
    log = neuroctl.read_log(SHARED / "flawed" / f"{name}.csv", time="t", time_unit="s", inputs="u", outputs="y")
    return flawed.designed(log, target)


def stepped_log(process, seed=0, rows=1000, hold=8):
    inputs, readings = process.record(random_steps(np.random.default_rng(seed), rows, hold), seed)
    return Log(sample_time=1.0, inputs=inputs, outputs=readings)


@needs_shared
@pytest.mark.parametrize(
    ("name", "flaws", "answer", "code", "slowest"),
    [
        ("clean", {}, "yes", None, 1.3),
        ("smoothed", {}, "only-if", "processed-readings", 3),
        ("interpolated", {}, "only-if", "processed-readings", 3),
        ("rate_limit", {"rate limit": 4}, "yes", None, 3),
        ("backlash", {"backlash": 3}, "only-if", "two-levels", np.inf),
        ("wandering_load", {"wandering load": 3}, "yes", None, 2),
        ("periodic_load", {"periodic load": 125}, "yes", "periodic-load", 2),
    ],
)
def test_a_flawed_log_gets_a_loop_that_settles_and_a_true_finding(name, flaws, answer, code, slowest):
    design = flawed_design(name)
    found = flawed.closed_on(Process(flaws=flaws), design, 55.0)
    assert design.verdict.answer == answer
    assert code in codes(design) if code else not codes(design)
    assert found["stable"]
    assert found["settling"] <= slowest
    assert found["bound"] < 2
    assert answer != "yes" or found["error"] <= min(found["promise"], 2)


@needs_shared
def test_a_quiet_log_gives_a_loop_that_bears_a_row_of_dead_time():
    design = flawed_design("one_row")
    assert design.verdict.findings == ()
    for rows in (-1, 0, 1):
        assert Process(lag=3, delay=2).is_stable_under(design.agent().linear_controller(), more_delay=rows)


@needs_shared
def test_a_steep_sensor_gets_a_loop_that_is_stable_at_the_target():
    design = flawed_design("steep_middle", 50.5)
    assert design.verdict.answer == "yes"
    assert Process(gain=3).is_stable_under(design.agent().linear_controller(), gain=1.2)


@needs_shared
def test_a_periodic_load_is_named_and_can_then_be_rejected():
    log = neuroctl.read_log(SHARED / "flawed/periodic_load.csv", time="t", time_unit="s", inputs="u", outputs="y")
    (finding,) = flawed.designed(log, 55.0).findings
    frequency = float(finding.remedy.split("[")[1].rstrip("]"))
    assert 2 * np.pi / frequency == pytest.approx(125, rel=0.01)
    agent = neuroctl.Agent(name="rig", target=55, log=log, frequencies=[frequency])
    assert neuroctl.design(neuroctl.Scenario(agents=[agent])).verdict.answer == "yes"


@needs_shared
def test_a_log_with_almost_no_noise_gets_a_yes():
    assert flawed_design("quiet", 0.52).verdict.findings == ()


@pytest.mark.parametrize("seed", range(6))
def test_logs_like_the_quiet_one_get_a_yes(seed):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(0, 1, 60), 10)
    y = signal.lfilter([0, 0.1], [1, -0.9], u) + 0.002 * rng.normal(size=600)
    assert neuroctl.design(single(Log(sample_time=0.05, inputs=u, outputs=y), target=0.52)).verdict.findings == ()


def test_a_target_far_outside_the_log_is_a_condition_also_when_it_is_set_later():
    design = flawed.designed(stepped_log(Process()), 55.0)
    assert design.verdict.answer == "yes"
    far = design.with_targets({"rig": [90.0]})
    assert (far.verdict.answer, codes(far)) == ("only-if", {"beyond-the-log"})
    assert far.with_targets({"rig": [52.0]}).verdict.answer == "yes"


@pytest.mark.parametrize("flaw", [{"logged on change": 0.5}, {"held readings": 3}, {"centred mean": 5}])
def test_processed_readings_get_no_plain_yes(flaw):
    design = flawed.designed(stepped_log(Process(flaws=flaw)), 55.0)
    assert "processed-readings" in codes(design)
    assert flawed.closed_on(Process(), design, 55.0)["settling"] <= 3


def test_a_sensor_that_rounds_is_not_taken_for_a_logger_that_repeats():
    design = flawed.designed(stepped_log(Process(lag=20, flaws={"rounded readings": 0.25}), hold=25), 55.0)
    assert design.verdict.answer == "yes"


def test_bad_readings_are_skipped_and_counted():
    log = stepped_log(Process())
    readings = log.y.copy()
    readings[[0, 200, 500, 777]] += [[-40], [3], [900], [-2]]
    design = flawed.designed(Log(sample_time=1.0, inputs=log.u, outputs=readings), 55.0)
    (finding,) = design.findings
    assert (finding.code, finding.effect) == ("bad-readings", "yes")
    assert "skipped 4 bad readings" in finding.message


def test_a_slow_rig_rejects_a_load_about_as_well_as_the_pi():
    process = Process(lag=300, delay=2, noise=0.01)
    design = flawed.designed(stepped_log(process, rows=3000, hold=100), 52.0)
    controllers = (flawed.stepping(design, REST), design.agent().step), (process.pi(REST), 1)
    ours, of_the_pi = (np.abs(process.close(*pair, 300, load=10.0) - REST).sum() for pair in controllers)
    assert ours < 1.5 * of_the_pi


@pytest.mark.parametrize("rest", range(1, 11))
def test_a_rounded_step_after_a_few_rows_of_rest_gets_a_stable_loop(rest):
    process = Process(lag=20, delay=3, flaws={"rounded readings": 0.25})
    inputs, readings = process.record(np.r_[np.full(rest, REST), np.full(150, REST + 10)], rest)
    design = flawed.designed(Log(sample_time=1.0, inputs=inputs, outputs=readings), 55.0)
    assert (design.verdict.answer, "single-step" in codes(design)) == ("only-if", True)
    assert sum("several steps" in line for line in verdict_lines(design, design.verdict)) == 1
    assert process.is_stable_under(design.agent().linear_controller())


@pytest.mark.parametrize("integrates", [False, True])
def test_a_step_in_the_first_row_needs_inputs_before(integrates):
    process = Process(lag=12, delay=1.5, integrates=integrates)
    inputs, readings = process.record(np.full(80, REST + 10))
    with pytest.raises(NoDesignError, match="inputs_before"):
        flawed.designed(Log(sample_time=1.0, inputs=inputs, outputs=readings), 55.0)
    design = flawed.designed(Log(sample_time=1.0, inputs=inputs, outputs=readings, inputs_before=[REST]), 55.0)
    assert design.verdict.answer == "only-if"
    assert flawed.closed_on(process, design, 55.0)["settling"] <= 3


def test_several_steps_pooled_earn_a_yes():
    process = Process(lag=20, delay=3)
    logs = []
    for seed, size in enumerate((10, -8, 4, -3)):
        inputs, readings = process.record(np.r_[np.full(10, REST), np.full(120, REST + size)], seed)
        logs.append(Log(sample_time=1.0, inputs=inputs, outputs=readings))
    design = flawed.designed(logs, 55.0)
    found = flawed.closed_on(process, design, 55.0)
    assert design.verdict.answer == "yes"
    assert found["error"] <= found["promise"]


@pytest.mark.parametrize("seed", range(4))
def test_feedback_is_not_taken_for_inputs_that_were_logged_late(seed):
    design = flawed.designed(stepped_log(Process(noise=0.2, flaws={"under feedback": 0.8}), seed), 55.0)
    assert "inputs-logged-late" not in codes(design)
    assert Process().is_stable_under(design.agent().linear_controller())


def test_feedback_with_no_dither_is_refused_for_that():
    inputs, readings = Process(noise=0.2, flaws={"under feedback": 0.8, "wandering load": 2}).record(
        np.full(1000, REST)
    )
    with pytest.raises(NoDesignError, match="feedback alone"):
        flawed.designed(Log(sample_time=1.0, inputs=inputs, outputs=readings), 55.0)


def test_a_heater_whose_states_are_not_the_whole_state_is_told_to_leave_them_out():
    A = np.array([[-0.03, 0.005, 0, 0], [0.005, -0.03, 0, 0], [0.05, 0, -0.05, 0], [0, 0.05, 0, -0.05]])
    exact = record(A, 0.02 * np.eye(4, 2), np.eye(4)[2:], sample_time=1.0, samples=1200, hold=60, level=0.0)
    readings = exact.y + 0.004 * np.random.default_rng(0).normal(size=exact.y.shape)
    try:
        verdict = neuroctl.design(single(Log(t=exact.t, inputs=exact.u, states=readings), target=[0.1, 0.1])).verdict
    except NoDesignError as refusal:
        verdict = refusal.verdict
    said = " ".join(map(str, verdict.findings))
    assert "Leave `states` out" in said
    assert "too much noise" not in said
    assert (
        neuroctl.design(single(Log(t=exact.t, inputs=exact.u, outputs=readings), target=[0.1, 0.1])).verdict.answer
        != "no"
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_motor_whose_current_settles_within_a_row_has_no_dead_time(seed):
    A, B, C = [[0, 1, 0], [0, -1.0865, 8487.18], [0, -9963.64, -1454545.45]], [[0], [0], [363636.36]], [[1, 0, 0]]
    log = record(A, B, C, sample_time=0.0002, samples=2000, hold=20, seed=seed)
    design = neuroctl.design(single(log, design={"decay_rate": 5}))
    assert codes(design) == {"sampled-too-slowly"}
    assert abscissa(design, [LinearPlant(A, B, C)]) < -5


@pytest.mark.parametrize("seed", [*range(0, 25, 4), *slow_cases(*range(28, 57, 4))])
def test_no_yes_is_false_on_a_random_flawed_rig(seed):
    found = flawed.flawed_trial(seed)
    assert not found["false"]
    assert found["answer"] != "refused"


@pytest.mark.parametrize("seed", range(4))
def test_a_clean_log_gets_a_plain_yes_with_margins(seed):
    found = flawed.clean_trial(seed)
    assert (found["answer"], found["codes"], found["robust"], found["false"]) == ("yes", [], True, False)


def test_the_reports_load_step_is_that_of_the_true_rig():
    process = Process(lag=10, delay=2)
    design = flawed.designed(stepped_log(process), REST)
    run = disturbed_run(design.guards["rig"], np.array([REST]))
    true = process.close(flawed.stepping(design, REST), design.agent().step, 100, load=run.load) - REST
    assert run.errors.max() == pytest.approx(true.max(), rel=0.2)
    assert run.errors[: len(run.t) // 2].std() == pytest.approx(process.noise, rel=0.6)
    assert run.resting_spike_rate > 0


def real_design(name, target, **columns):
    log = neuroctl.read_log(SHARED / "logs" / name, **columns)
    return neuroctl.design(single(log, target=target))


def holds_on(design, gain, lags, delay):
    """Whether the loop is stable on gain e^(-delay s) / Π (lag s + 1). A lag of None is an integrator."""
    from rigs import Rig

    denominator = np.ones(1)
    for lag in lags:
        denominator = np.polymul(denominator, [1, 0] if lag is None else [lag, 1])
    A, B, C, _ = signal.tf2ss([gain], denominator)
    return Rig(A, B, C, [0], [delay], design.agent().step, 0, 1).radius(design.agent().linear_controller()) < 1


@needs_shared
@pytest.mark.parametrize(("name", "column"), [("reflow_step", 4), ("reflow_pulse", 5), ("reflow_profile", 5)])
def test_each_test_of_a_reflow_oven_gives_a_loop_that_holds_on_the_fits_to_the_others(name, column):
    design = real_design(f"{name}.log", 150, inputs=column, outputs=3, time="Time (ms)")
    assert design.verdict.answer != "no"
    assert ("bad-readings" in codes(design)) == (name == "reflow_step")
    assert holds_on(design, 5.09, [176, 176], 0.0)
    assert holds_on(design, 6.14, [429, 11.8], 20.2)


@needs_shared
def test_a_flywheel_gets_a_design_for_its_angle():
    design = real_design("shooter.csv", 2700, inputs=2, outputs=3, sample_time=0.02)
    assert design.verdict.answer == "only-if"
    assert holds_on(design, 45.8, [0.41, None], 0.01)


@needs_shared
def test_a_boiler_under_on_off_control_gets_a_no():
    design = real_design("espresso.csv", 95, inputs=10, outputs=9, time=1, time_unit="ms")
    assert design.verdict.answer == "no"
    assert "sign-unknown" in codes(design)
    assert design.certificate["lif"].delta is None


def test_a_scenario_file_takes_inputs_before_and_its_report_shows_a_load(tmp_path):
    inputs, readings = Process(lag=12).record(np.full(80, REST + 10))
    np.savetxt(
        tmp_path / "step.csv", np.c_[np.arange(80), inputs, readings], delimiter=",", header="t,u,y", comments=""
    )
    log = 'log = { file = "step.csv", time = "t", inputs = ["u"], outputs = ["y"], inputs_before = [50] }'
    (tmp_path / "step.toml").write_text(f'[[agents]]\nname = "rig"\ntarget = [55.0]\n{log}\n')
    result = cli("run", tmp_path / "step.toml", "--out", tmp_path, "--units", "lif")
    assert result.exit_code == 0
    assert "Only if" in result.stdout
    assert "spikes a second" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("seed", [140, 461, *slow_cases(137, 164)])
def test_a_rig_that_rings_is_not_taken_for_a_simple_one_or_for_a_loggers_filter(seed):
    found = faults.trial(seed, faults.resonant_case)
    assert found["stable"]
    assert "smoothed" not in found["said"]
