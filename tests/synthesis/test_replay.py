"""The replay, the envelope, and logs as their owners have them."""

import flawed
import numpy as np
import pandas as pd
import physics
import pytest
import verdicts
from everyday import Process, random_steps
from scipy import signal
from support import SHARED, needs_shared, record, slow_cases

import neuroctl
from neuroctl import InputError, Log, NoDesignError, read_log
from neuroctl.common.systems import System
from neuroctl.synthesis.controller import performance_of
from neuroctl.synthesis.replay import Replay

pytestmark = [pytest.mark.filterwarnings("ignore::neuroctl.NeuroctlWarning"), pytest.mark.xdist_group("replay")]
PROCESS = Process(lag=20, delay=3)


def steps(process=PROCESS, share=1.0, rows=1200):
    inputs, readings = process.record(50 + share * (random_steps(np.random.default_rng(0), rows, 25) - 50))
    return Log(sample_time=1.0, inputs=inputs, outputs=readings)


def codes(design):
    return {finding.code for finding in design.verdict.findings if finding.effect != "yes"}


@pytest.fixture(scope="module")
def design():
    return flawed.designed(steps(), 52.0)


@pytest.mark.parametrize("error", [0.0, 0.3, 0.8])
def test_the_margin_is_the_loop_gain_about_a_known_error(design, error):
    """A rig with 1 + error times the gain has the margin error · |T|, and |T| peaks a little above one."""
    loop = performance_of(design.agent())
    found = Replay([steps(Process(lag=20, delay=3, gain=1 + error))], ()).through(loop.loop, loop.settling)
    assert error * 0.9 <= found.margin <= error * np.abs(1 - loop.loop.sensitivities).max() + 0.06


def test_the_range_is_what_the_same_load_does_to_the_true_loop(design):
    log, loop = steps(), performance_of(design.agent())
    inputs, readings = PROCESS.record(log.u[:, 0] + 6 * (log.t >= 600))
    loaded = Log(sample_time=1.0, inputs=inputs - 6 * (log.t >= 600), outputs=readings)
    true = PROCESS.close(flawed.stepping(design, 50.0), design.agent().step, 200, load=6.0) - 50
    assert Replay([loaded], ()).through(loop.loop, loop.settling).reach[0] == pytest.approx(1.5 * true.max(), rel=0.25)


def test_inputs_that_moved_within_a_coarse_step_are_no_error_of_the_model():
    """What is replayed is the rig's answer to the held means, which is all that the loop would give it."""
    fine = System(*(np.array([[value]]) for value in (-0.2, 0.2, 1.0, 0.0)), 1.0)
    inputs = np.random.default_rng(0).normal(size=(600, 1))
    log = Log(sample_time=1.0, inputs=inputs, outputs=fine.driven_by(inputs))
    (segment,) = Replay([log], (), finest=fine)._segments(1.0, 4)
    held = signal.lfilter([0.2], [1, -0.8], np.repeat(segment.inputs[:, 0], 4))
    np.testing.assert_allclose(segment.measured[1:, 0], held[3:-1:4], atol=1e-9)


def test_a_load_that_swamps_the_inputs_is_one_condition():
    found = flawed.designed(steps(Process(lag=20, delay=3, flaws={"wandering load": 9})), 52.0)
    assert found.verdict.answer != "yes" and len(codes(found)) == 1


@pytest.mark.parametrize("number", [4, 20, *slow_cases(0, 12, 28, 33, 41, 52)])
def test_a_bent_rig_gets_a_yes_that_holds_from_cold_and_at_the_edge(number):
    found = verdicts.trial(number)
    assert [found[where][0] for where in ("inside", "edge")] == ["yes", "yes"]
    assert max(found[where][2] for where in ("inside", "edge")) < 1


def test_a_loop_behind_a_rate_limit_holds_for_small_moves_too():
    """The log's large steps make the valve look slow, and at rest it is not."""
    found = flawed.flawed_trial(396)
    assert "rate limit" in found["process"].flaws
    assert found["stable"] or "not-linear" in found["codes"]


def test_a_warm_up_leaves_the_steady_input_right():
    rig = physics.rig_of(20)
    design = neuroctl.design(physics.scenario_of(rig, [40.0], log=physics.recorded(rig, 20, warm=False)))
    held = physics.Bench(rig)
    held.hold(design.agent().steady_inputs(np.array([40.0])))
    held.advance(5000)
    assert held.true[0] == pytest.approx(40, abs=3)


def test_a_yes_stays_inside_what_the_log_tested(design):
    high = steps().y.max()
    assert not codes(design.with_targets({"rig": [high - 0.5]}))
    assert codes(design.with_targets({"rig": [high + 2]})) == {"beyond-the-log"}
    quiet = Process(lag=50, delay=2, noise=0.003)
    assert codes(flawed.designed(steps(quiet, 0.2), 50.2)) == {"small-steps"}
    assert not codes(flawed.designed(steps(quiet, 1.5), 50.2))


def test_ringing_that_a_quicker_mode_could_fake_is_a_condition():
    ringing = [[0, 1], [-1600, -0.8]], [[0], [1600]], [[1, 0]]
    for sample_time, expected in ((0.1, True), (0.005, False)):
        log = record(*ringing, sample_time=sample_time, samples=1000, hold=5, level=1e-3)
        design = neuroctl.design(neuroctl.Scenario(agents=[neuroctl.Agent(name="rig", target=0.3, log=log)]))
        assert ("sampled-too-slowly" in codes(design)) == expected


def test_a_run_of_error_readings_is_skipped():
    log = steps()
    readings = np.where((log.t >= 300) & (log.t < 309), -127, log.y[:, 0])
    found = flawed.designed(Log(t=log.t, inputs=log.u, outputs=readings), 52.0)
    assert found.verdict.answer == "yes" and "skipped 9 bad readings" in found.warnings[0]


@pytest.mark.parametrize("turn", [360, 2 * np.pi, 4096])
def test_an_angle_that_wraps_gives_the_same_gain_and_a_condition(turn):
    log = physics.recorded(physics.rig_of(8), 8)
    angle = log.y * turn / 60
    designs = [
        neuroctl.design(physics.scenario_of(physics.rig_of(8), [turn / 4], log=Log(t=log.t, inputs=log.u, outputs=y)))
        for y in (angle, angle % turn)
    ]
    assert codes(designs[1]) - codes(designs[0]) == {"wraps"}
    np.testing.assert_allclose(designs[1].agent().K, designs[0].agent().K, rtol=1e-3, atol=1e-6)


def test_a_part_where_something_else_happened_is_named_and_its_remedy_works():
    log = steps()
    door = signal.lfilter([0.05], [1, -0.95], (log.t > 850) * np.repeat(np.random.default_rng(1).normal(0, 90, 30), 40))
    table = {"time (s)": log.t, "u": log.u[:, 0], "y": log.y[:, 0] + door}
    keys = {"time": "time (s)", "inputs": "u", "outputs": "y"}
    (finding,) = flawed.designed(read_log(table, **keys), 52.0).verdict.findings
    span = [float(each) for each in finding.remedy.split("[")[1].rstrip("]").split(",")]
    assert finding.code == "part-left-out" and 700 < span[1] <= 860
    assert flawed.designed(read_log(table, span=span, **keys), 52.0).verdict.answer == "yes"
    with pytest.raises(InputError, match="holds no rows"):
        read_log(table, span=[5000, 6000], **keys)


def test_a_ramp_is_not_called_feedback():
    ramp = np.linspace(20, 80, 1000)
    with pytest.raises(NoDesignError, match="a ramp"):
        flawed.designed(Log(sample_time=1.0, inputs=ramp, outputs=PROCESS.record(ramp)[1]), 52.0)


def test_a_log_under_a_pi_whose_set_point_moved_gets_a_yes():
    advance, rng, total, rows, true = PROCESS.start(), np.random.default_rng(0), 0.0, [], 50.0
    for wanted in np.repeat(rng.uniform(45, 55, 15), 100):
        reading = PROCESS.read(true, rng)
        total += wanted - reading
        rows.append([wanted, 50 + 2 * (wanted - reading) + total / 10, reading])
        true = advance(rows[-1][1])
    table = pd.DataFrame(rows, columns=["set", "u", "y"])
    design = flawed.designed(read_log(table, sample_time=1, inputs="u", outputs="y", set_points="set"), 52.0)
    assert design.verdict.answer == "yes" and PROCESS.is_stable_under(design.agent().linear_controller())


def test_a_sensor_that_is_logged_on_change_is_held_between_its_rows(tmp_path):
    log = steps(Process(lag=60, delay=3, noise=0.0))
    signals = {"u": log.u[:, 0], "y": np.round(log.y[:, 0] * 4) / 4}
    rows = [f"{k},{name},{v[k]}" for k in range(1200) for name, v in signals.items() if not k or v[k] != v[k - 1]]
    (tmp_path / "events.csv").write_text("\n".join(["time (s),name,value", *rows]))
    read = read_log(tmp_path / "events.csv", inputs="u", outputs="y")
    assert read.usable.all()
    np.testing.assert_array_equal(read.y[:, 0], signals["y"][read.t.astype(int)])


@needs_shared
@pytest.mark.parametrize(
    ("name", "keys", "target", "high", "with_a_pi"),
    [
        ("peltier", {"inputs": "output", "outputs": "oven_c", "sample_time": 1}, 26, 205, 13.0),
        ("tacho", {"inputs": "u", "outputs": "y", "sample_time": 0.1}, 3, 5, 0.69),
        ("lamp", {"inputs": 2, "outputs": 3, "time": 5, "time_unit": "ms"}, 55, 1, 0.16),
    ],
)
def test_real_rigs_settle_within_twice_a_pis_time(name, keys, target, high, with_a_pi):
    agent = neuroctl.Agent(
        name="rig", target=target, input_limits=[0, high], log=read_log(SHARED / "logs" / f"{name}.csv", **keys)
    )
    design = neuroctl.design(neuroctl.Scenario(agents=[agent]))
    assert performance_of(design.agent()).settling + design.move_time / 4 < 2 * with_a_pi
