"""Logs that once got a certificate for a loop that fails, and diagnoses that were not true."""

import re
import warnings

import faults
import numpy as np
import pytest
from scipy import linalg, signal
from support import (
    MOTOR,
    SHARED,
    abscissa,
    holds_on_arx,
    needs_shared,
    random_input,
    record,
    response,
    single,
    slow_cases,
)

import neuroctl
from neuroctl import Log, NoDesignError
from neuroctl.common.systems import System
from neuroctl.report.answers import answers
from neuroctl.synthesis.loop import controller_of, holds_on
from plant_bridge import LinearPlant

SERVO = LinearPlant([[0, 1], [0, -2]], [[0], [10]], [[1, 0]])
SPRING = LinearPlant([[0, 1], [-40, -4]], [[0], [40]], [[1, 0]])


def outcome(log, **tables):
    """Return the design or None, and all that was said."""
    try:
        with warnings.catch_warnings(action="ignore"):
            design = neuroctl.design(single(log, **tables))
    except NoDesignError as refusal:
        return None, str(refusal)
    return design, " ".join(design.warnings)


def state_log(u, x, h, level=1e-3, seed=0, **keys):
    x = x + level * x.std(axis=0) * np.random.default_rng(seed).normal(size=x.shape)
    return Log(sample_time=h, inputs=u, states=x, outputs=x[:, 0], **keys)


def late(u, rows):
    return np.vstack([np.zeros((rows, 1)), u[:-rows]])


def holds_with_delay(design, plant, seconds):
    return faults.Truth(plant.A, plant.B, np.eye(len(plant.A)), seconds / faults.H).is_stable_under(design.agent())


def feedback_log(seed, dither):
    rng, h, rows = np.random.default_rng(seed), 0.02, 20_000
    Phi, Gamma, *_ = signal.cont2discrete((SPRING.A, SPRING.B, np.eye(2), np.zeros((2, 1))), h)
    gain, noise = np.array([[0.5, 0.05]]), rng.uniform(-1e-3, 1e-3, (rows, 2))
    u = 0.5 * np.sin(np.pi * h * np.arange(rows))[:, None] + dither * random_input(rng, rows, 1, 5) - noise @ gain.T
    x = signal.dlsim((Phi - Gamma @ gain, Gamma, np.eye(2), np.zeros((2, 1)), h), u + rng.normal(0, 0.02, u.shape))[2]
    return Log(sample_time=h, inputs=u - x @ gain.T, states=x + noise, outputs=(x + noise)[:, 0])


@pytest.mark.parametrize("seed", [0, *slow_cases(1, 2)])
def test_a_log_under_feedback_gives_a_set_that_holds_the_truth_or_none(seed):
    design, _ = outcome(feedback_log(seed, 0.0))
    if design is not None:
        assert design.agent().models.dynamics.distance(np.c_[SPRING.A, SPRING.B]) <= 1
        assert abscissa(design, [SPRING]) < 0


def test_with_dither_a_log_under_feedback_is_still_certified():
    design, said = outcome(feedback_log(0, 0.2), target=0.4)
    assert not said
    assert design.certificate["lif"].delta > 0
    assert abscissa(design, [SPRING]) < -design.agent().decay_rate


@pytest.mark.parametrize(("plant", "hold"), [(MOTOR, 60), (SERVO, 25)], ids=["motor", "servo"])
@pytest.mark.parametrize("rate", [None, 2, 3])
def test_a_late_input_is_named_and_breaks_no_gain(plant, hold, rate):
    u = random_input(np.random.default_rng(0), 600, 1, hold)
    log = state_log(u, response(plant.A, plant.B, late(u, 3), 0.01), 0.01)
    design, said = outcome(log, design={"decay_rate": rate})
    assert "dead time of about 0.03 s (3 rows)" in said
    assert "eave `states` out" in said
    if design is None and (works := re.search(r"set decay_rate = ([\d.]+\d)", said)):
        design, _ = outcome(log, design={"decay_rate": float(works[1])})
        assert design is not None
    if design is not None:
        assert design.certificate["lif"].delta is None
        assert holds_with_delay(design, plant, 0.03)
    if rate is None:
        design, said = outcome(Log(t=log.t, inputs=u, outputs=log.y, sensors=log.x[:, 1:]))
        assert not said
        assert design.certificate["lif"].delta > 0


@pytest.mark.parametrize("seed", [0, *slow_cases(1, 2, 3)])
def test_a_sine_or_two_give_no_loop_that_a_hidden_lag_breaks(seed):
    t, rng = 0.02 * np.arange(61)[:, None], np.random.default_rng(seed)
    one = np.sin(rng.uniform(3, 10) * t)
    design, said = outcome(state_log(one, response(MOTOR.A, MOTOR.B, late(one, 1), 0.02), 0.02, seed=seed))
    assert "sine" in said or "dead time" in said
    assert design is None or holds_with_delay(design, MOTOR, 0.02)

    two = one + np.sin(rng.uniform(11, 20) * t)
    A = np.block([[MOTOR.A, np.zeros((3, 1))], [0, 1 / 0.06, 0, -1 / 0.06]])
    truth = faults.Truth(A, np.vstack([MOTOR.B, [0]]), np.eye(4)[[0, 3, 2]])
    design, said = outcome(state_log(two, response(A, truth.B, two, 0.02) @ truth.C.T, 0.02, seed=seed))
    assert "sine" in said or "lag" in said
    assert design is None or truth.is_stable_under(design.agent())


def test_a_drift_under_a_single_step_is_said():
    u = 1.0 * (np.arange(1000)[:, None] >= 100)
    x = response(SERVO.A, SERVO.B, u + 1e-4 * np.arange(1000)[:, None], 0.01)
    _, said = outcome(state_log(u, x, 0.01, level=3e-3), units={"epsilon": 1e-5})
    assert "drift" in said


@pytest.mark.parametrize("has_states", [True, False])
def test_a_drift_is_named_or_replayed_and_leaves_a_sound_gain(has_states):
    u = random_input(np.random.default_rng(0), 1500, 1, 20)
    log = state_log(u, response(SPRING.A, SPRING.B, u + 3e-4 * np.arange(1500)[:, None], 0.02), 0.02)
    design, said = outcome(log if has_states else Log(t=log.t, inputs=u, outputs=log.y))
    assert "a drift explains" in said if has_states else design.agent().models.replay_margin < 0.5
    assert holds_with_delay(design, SPRING, 0.0)


@needs_shared
def test_a_furnace_with_its_output_as_its_state_gets_no_certificate():
    log = neuroctl.read_log(SHARED / "logs/gas_furnace.csv", inputs="InputGasRate", states="CO2", sample_time=9)
    design, said = outcome(log)
    assert "dead time" in said
    if design is not None:
        assert design.certificate["lif"].delta is None
        controller = design.agent().linear_controller().to_discrete(9)
        assert holds_on_arx(controller, [0.57], [0, 0, -0.53, -0.37, -0.51], 9)


def test_a_patterned_error_within_a_stated_bound_draws_no_warning():
    u = random_input(np.random.default_rng(0), 600, 1, 10)
    x = response(MOTOR.A, MOTOR.B, u, 0.01)
    bound = 1e-4 * x.std(axis=0)
    x = x + bound * np.sign(np.sin(0.05 * np.arange(600)[:, None] + np.arange(3)))
    design, said = outcome(Log(sample_time=0.01, inputs=u, states=x, outputs=x[:, 0], noise=bound))
    assert not said
    assert design.agent().models.dynamics.distance(np.c_[MOTOR.A, MOTOR.B]) <= 1


@pytest.mark.parametrize("level", [1e-6, 1e-4, 1e-3])
def test_sines_that_are_not_held_are_not_called_nonlinear(level):
    t = 0.001 * np.arange(6000)
    u = np.sin(3 * t) + np.sin(11 * t)
    x = signal.lsim((MOTOR.A, MOTOR.B, np.eye(3), np.zeros((3, 1))), u, t)[2]
    design, said = outcome(state_log(u[::10, None], x[::10], 0.01, level))
    assert "linear" not in said
    assert "2 sines" in said
    assert abscissa(design, [MOTOR]) < 0


@pytest.mark.parametrize("has_states", [True, False])
def test_an_input_that_is_logged_late_is_moved_back(has_states):
    u = random_input(np.random.default_rng(0), 1000, 1, 25)
    plant = LinearPlant([[-5, 2], [0, -20]], [[4], [20]], [[1, 0]])
    log = state_log(late(u, 1), response(plant.A, plant.B, u, 0.02), 0.02)
    design, said = outcome(log if has_states else Log(t=log.t, inputs=log.u, outputs=log.y))
    assert "logged one row late" in said
    assert not re.search("linear|glitch", said)
    assert holds_with_delay(design, plant, 0.0)


def test_a_sensor_that_updates_every_fourth_row_is_named():
    log = record(MOTOR.A, MOTOR.B, MOTOR.C, sample_time=0.01, hold=40, level=1e-3)
    x = log.x.copy()
    x[:, 1] = np.repeat(x[::4, 1], 4)[: len(x)]
    _, said = outcome(Log(t=log.t, inputs=log.u, states=x, outputs=x[:, 0]))
    assert "'x2' updates only every 4 rows" in said
    assert "empty the cell" not in said


@pytest.mark.parametrize(
    ("fault", "named", "unsaid"),
    [
        ("delay", "dead time of about", "linear"),
        ("actuator lag", "hidden state|dead time", "linear"),
        ("filtered sensor", "is measured through a lag", "linear"),
        ("deadband", "deadband or saturation", "lacks a state"),
        ("saturation", "deadband or saturation", "lacks a state"),
    ],
)
def test_each_fault_gets_its_own_name(fault, named, unsaid):
    rng = np.random.default_rng(3)
    u, x = faults.record(rng, faults.random_truth(rng, {fault}), {fault}, "random steps")
    _, said = outcome(Log(sample_time=faults.H, inputs=u, states=x, outputs=x[:, 0]))
    assert re.search(named, said)
    assert unsaid not in said


@needs_shared
def test_a_linear_arm_with_hidden_states_is_not_called_nonlinear():
    _, said = outcome(neuroctl.read_log(SHARED / "logs/robot_arm.dat", inputs=1, states=2, sample_time=0.01))
    assert "eave `states` out" in said
    assert not re.search("nonlinear|small moves", said)


@pytest.mark.parametrize("seed", [*range(0, 14, 2), *slow_cases(*range(14, 24, 2))])
def test_a_slice_of_the_campaign_has_no_certified_loop_that_fails(seed):
    found = faults.trial(seed)
    if found["outcome"] in ("quiet", "warned", "conditional"):
        assert found["stable"]
        # One step into a saturation gives the wrong gain, which is the condition that the answer names.
        condition_broken = found["outcome"] == "conditional" and "saturation" in found["faults"]
        assert condition_broken or not found["exceeded"]
    if (found["fault"], found["excitation"]) == ("clean", "random steps"):
        assert found["outcome"] == "quiet"


def behind_a_resonance(frequency, damping):
    """A lag whose actuator rings. Only the lag's state is logged."""
    A = [[-2, 2, 0], [0, 0, frequency], [0, -frequency, -2 * damping * frequency]]
    return LinearPlant(A, [[0], [0], [frequency]], [[1, 0, 0]])


@pytest.mark.parametrize("frequency", [40, 65, 90, 120])
def test_a_resonance_that_the_log_shows_holds_the_gain_back(frequency):
    plant, u = behind_a_resonance(frequency, 0.004), np.repeat(np.random.default_rng(1).uniform(-1, 1, (60, 1)), 13, 0)
    log = state_log(u, response(plant.A, plant.B, u, 0.02)[:, :1], 0.02)
    for rate in (None, 6):
        design, said = outcome(log, design={"decay_rate": rate})
        assert re.search("not white|hidden states|lacks a state", said)
        if design and design.certificate["lif"].delta:
            sensed = System(plant.A, plant.B, plant.C, np.zeros((1, 1)))
            assert holds_on(sensed, controller_of(design.agent().models, design.agent().cost, design.agent().K))


@pytest.mark.parametrize("seed", range(2))
def test_a_fast_loop_that_a_faint_resonance_breaks_gets_no_yes(seed):
    """The position's sensor sits on a mast, whose sway is lost in the noise."""
    A = linalg.block_diag([[0, 1], [0, -1]], [[0, 110], [-110, -3]])
    B, C = np.array([[0], [1], [0], [110]]), np.array([[1, 0, -0.001, 0], [0, 1, 0, 0]])
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, (40, 1)), 20, 0)
    x = response(A, B, u, 0.02) @ C.T
    x += 0.015 * x.std(axis=0) * rng.normal(size=x.shape)
    outcomes = []
    for rate in (None, 1, 3, 6):
        design, said = outcome(Log(sample_time=0.02, inputs=u, states=x, outputs=x[:, 0]), design={"decay_rate": rate})
        if design:
            own = controller_of(design.agent().models, design.agent().cost, design.agent().K)
            outcomes.append(
                (
                    design.verdict.answer == "yes",
                    holds_on(System(A, B, C, np.zeros((2, 1))), own),
                )
            )
    assert set(outcomes) == {(True, True), (False, False)}
    assert "as faint as the noise" in said


def test_a_smooth_input_says_what_it_cannot_vouch_for():
    u = signal.lfilter(*signal.butter(4, 0.03), np.random.default_rng(0).normal(size=(900, 1)), axis=0)
    log = state_log(u, response(SPRING.A, SPRING.B, u, 0.02), 0.02)
    assert re.search("almost no power above .* Record random steps", outcome(log)[1])
    design, _ = outcome(log, design={"decay_rate": 12})
    assert design is None or design.certificate["lif"].delta is None


def test_a_smooth_input_gets_no_plain_yes(tmp_path):
    u = signal.lfilter(*signal.butter(4, 0.03), np.random.default_rng(0).normal(size=(900, 1)), axis=0)
    y = response(SPRING.A, SPRING.B, u, 0.02)[:, 0]
    design, _ = outcome(
        Log(sample_time=0.02, inputs=u, outputs=y + 0.01 * y.std() * np.random.default_rng(1).normal(size=900))
    )
    stored = neuroctl.load_design(design.save(tmp_path / "design.json"))
    assert answers(stored, {}, stored.verdict)[0][1][0].startswith("Only if the rig has no sharp resonance")
    assert "sharp resonance" in " ".join(stored.assumptions)


def test_a_tick_that_does_not_divide_the_step_has_no_bound():
    u = np.repeat(np.random.default_rng(1).uniform(-1, 1, (60, 1)), 10, 0)
    y = response(SPRING.A, SPRING.B, u, 0.02)[:, 0] + 1e-3 * np.random.default_rng(2).normal(size=600)
    design, _ = outcome(Log(sample_time=0.02, inputs=u, outputs=y))
    assert design.under(neuroctl.Hardware(tick=0.005)).certificate["lif"].delta
    assert "does not divide" in design.under(neuroctl.Hardware(tick=5)).certificate["lif"].reason


def test_a_sensor_that_is_out_of_step_with_the_rows_is_named():
    log = record([[-0.05]], [[0.05]], [[1]], sample_time=1, samples=1500, hold=40, level=1e-2)
    fresh = (np.arange(len(log.t)) // 5.5 * 5.5).astype(int)
    assert "updates only every" in outcome(Log(t=log.t, inputs=log.u, outputs=log.y[fresh]))[1]
