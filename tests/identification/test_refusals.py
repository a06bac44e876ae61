import re
import warnings

import numpy as np
import pytest
from scipy import signal
from scipy.integrate import solve_ivp
from support import MOTOR, SHARED, abscissa, needs_shared, random_input, record, response, single

import neuroctl
from neuroctl import Log, NeuroctlWarning, NoDesignError
from neuroctl.identification.states.structured import structured_sets
from neuroctl.scenario.internal_model import Exosystem

A2, B2 = np.array([[-1.0, 0.5], [0.0, -2.0]]), np.array([[1.0, 0.2], [0.3, 1.0]])


def two_input_log(change):
    rng = np.random.default_rng(0)
    u = random_input(rng, 500, 2, 10)
    u[:, 1] = change(u)
    x = response(A2, B2, u, 0.02) + 1e-5 * rng.uniform(-1, 1, (500, 2))
    return Log(sample_time=0.02, inputs=u, states=x, input_names=["pump", "valve"])


def with_bound(log, noise):
    return Log(t=log.t, inputs=log.u, states=log.x, outputs=log.y, noise=noise)


def with_feedthrough():
    log = record(A2, B2, [[1, 0]])
    return Log(t=log.t, inputs=log.u, states=log.x, outputs=log.y + 0.3 * log.u[:, :1])


def motor_log(**keys):
    return record(MOTOR.A, MOTOR.B, MOTOR.C, sample_time=0.01, **keys)


def ringing(frequency, **keys):
    return record(frequency * np.array([[-0.005, 1], [-1, -0.005]]), [[0], [1]], [[1, 0]], sample_time=0.1, **keys)


def under_feedback():
    x = response(A2 - B2 @ B2.T, B2, np.zeros((300, 2)), 0.01, [1, -2])
    return Log(sample_time=0.01, inputs=-x @ B2, states=x)


CASES = {
    "too-few-samples": (lambda: motor_log(samples=6, hold=1), "6 usable steps"),
    "input-not-excited": (lambda: two_input_log(lambda u: 3.0), "input 'valve' was not excited"),
    "input-not-excited ": (under_feedback, "feedback"),
    "inputs-collinear": (lambda: two_input_log(lambda u: 2 * u[:, 0] + 1), "'pump', 'valve' moved together"),
    "state-not-excited": (lambda: record(A2, [[1], [0]], [[1, 0]]), "state 'x2' did not move"),
    "noise-contradicted": (lambda: with_bound(motor_log(), 0.6 * motor_log(stated=True).noise), "contradict"),
    "too-noisy": (lambda: with_bound(motor_log(), 50.0), "too much noise"),
    "unstabilisable": (lambda: record([[-1, 1], [0, 0.3]], [[1], [0]], [[1, 0]], x0=[0, 0.1]), "mode at 0.3 "),
    "zero": (lambda: record([[0, 1], [-2, -3]], [[0], [1]], [[0, 1]]), "zero at the exosystem's frequency 0 "),
    "more-outputs-than-inputs": (lambda: record(A2, B2[:, :1], np.eye(2)), r"outputs \(2\) than inputs \(1\)"),
    "sampled-too-slowly": (lambda: ringing(31.0), "turns over between two rows"),
    "sampled-too-slowly ": (lambda: ringing(22.0, level=0, stated=True), "for a guarantee"),
    "feedthrough": (with_feedthrough, "responds to an input directly"),
}


@pytest.mark.parametrize("rate", [None, 0.5])
@pytest.mark.parametrize("cause", CASES)
def test_each_cause_is_told_apart(cause, rate):
    make, message = CASES[cause]
    with pytest.raises(NoDesignError, match=f"agent 'rig': .*{message}") as refusal:
        neuroctl.design(single(make(), design={"decay_rate": rate}))
    assert refusal.value.cause == cause.strip()


def test_a_zero_at_a_disturbance_frequency_is_named():
    log = record([[0, 1, 0], [0, 0, 1], [-6, -11, -6]], [[0], [0], [1]], [[4, 0, 1]], samples=1500)
    with pytest.raises(NoDesignError, match="zero at the exosystem's frequency 2 rad/s"):
        neuroctl.design(single(log).changed({"agents.rig.frequencies": [2]}))


@pytest.mark.filterwarnings("ignore::neuroctl.NeuroctlWarning")
def test_the_suggested_rate_works_and_is_near_the_largest():
    log = motor_log(level=2e-2)
    with pytest.raises(NoDesignError, match="decay_rate 500 is too high") as refusal:
        neuroctl.design(single(log, design={"decay_rate": 500}))
    rate = float(re.search(r"set decay_rate = ([\d.]+)", str(refusal.value))[1])
    assert abscissa(neuroctl.design(single(log, design={"decay_rate": rate})), [MOTOR]) < -rate
    with pytest.raises(NoDesignError, match="largest rate"):
        neuroctl.design(single(log, design={"decay_rate": 1.3 * rate}))


def test_a_slow_mode_out_of_reach_limits_the_rate():
    log = record([[-1, 1], [0, -0.3]], [[1], [0]], [[1, 0]], x0=[0, 1])
    with pytest.raises(NoDesignError, match=r"mode at -0.3 .*decay_rate = 0.2"):
        neuroctl.design(single(log, design={"decay_rate": 1}))


def assert_no_quiet_certificate(scenario, message="a linear model does not explain this log"):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            assert neuroctl.design(scenario).certificate["lif"].delta is None
            said = " ".join(str(warning.message) for warning in caught)
        except NoDesignError as refusal:
            said = str(refusal)
    assert re.search(message, said)


@needs_shared
@pytest.mark.parametrize("rate", [None, 0.01, 1.0])
def test_a_real_pendulum_swing_gets_no_quiet_certificate(rate):
    columns = {"inputs": "torque", "states": ["position", "velocity"], "outputs": "position"}
    log = neuroctl.read_log(SHARED / "logs/pendulum.csv", time="time", **columns)
    assert_no_quiet_certificate(single(log, design={"decay_rate": rate}))


def test_a_clean_log_of_wide_swings_gets_no_quiet_certificate():
    u, x = 4 * random_input(np.random.default_rng(0), 800, 1, 25), [np.zeros(2)]
    for held in u[:-1, 0]:
        x.append(
            solve_ivp(lambda _, s, u=held: [s[1], u - 5 * np.sin(s[0]) - s[1] / 2], (0, 0.02), x[-1], rtol=1e-9).y[
                :, -1
            ]
        )
    assert_no_quiet_certificate(single(Log(sample_time=0.02, inputs=u, states=x, outputs=np.array(x)[:, 0])))


@pytest.mark.parametrize("value", [-9999, 50, 0])
def test_one_bad_cell_is_named_and_skipped(value):
    log = motor_log()
    x = log.x.copy()
    row = np.abs(x[:500, 0]).argmax()
    x[row, 0] = value
    scenario = single(Log(t=log.t, inputs=log.u, states=x, outputs=x[:, 0]))
    with pytest.warns(neuroctl.NeuroctlWarning, match=f"skipped 1 bad reading.*'x1'.*data row {row + 1} "):
        design = neuroctl.design(scenario)
    assert design.agent().models.dynamics.distance(np.c_[MOTOR.A, MOTOR.B]) <= 1


@pytest.mark.parametrize("before", [None, 0.0])
def test_a_longer_glitch_is_placed_by_the_rows_of_the_file(before):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.normal(size=50), 40)
    x = signal.lfilter([0, 0.05], [1, -0.95], u) + 1e-4 * rng.normal(size=len(u))
    x[1000:1004] += 5
    with pytest.raises(NoDesignError, match=r"at 100 s from the start \(data row 1001\)"):
        neuroctl.design(single(Log(inputs=u, states=x, sample_time=0.1, inputs_before=before)))


@pytest.mark.filterwarnings("ignore:.*not white")
@pytest.mark.parametrize("seed", range(4))
def test_a_plain_step_test_is_neither_nonlinear_nor_a_glitch(seed):
    u = (np.arange(3000) >= 300)[:, None] * 1.0
    noisy = response(np.array([[-5.0]]), np.array([[5.0]]), u, 0.05) + np.random.default_rng(seed).normal(
        0, 0.01, u.shape
    )
    rounded = np.round(response(np.array([[0, 1], [-50, -12.0]]), np.array([[0], [50.0]]), u, 0.05), 2)
    for x in (noisy, rounded):
        log = Log(sample_time=0.05, inputs=u, states=x, outputs=x[:, 0])
        assert structured_sets([log], Exosystem())[0].objection is None


def test_a_missing_state_is_warned_of():
    log = motor_log()
    with pytest.warns(NeuroctlWarning, match="state"):
        design = neuroctl.design(single(Log(t=log.t, inputs=log.u, states=log.x[:, :2], outputs=log.y)))
    assert "doubt" in design.assumptions[-1]


def test_a_mode_too_fast_for_the_log_gives_a_gain_but_no_bound():
    plant = neuroctl.Agent(
        name="a", target=1, plant={"A": [[-1, 1], [0, -5000]], "B": [[0], [5000]], "C": [[1, 0]]}
    ).true_plant()
    with pytest.warns(NeuroctlWarning, match="sampled too slowly"):
        design = neuroctl.design(single(record(plant.A, plant.B, plant.C)))
    assert design.certificate["lif"].delta is None
    assert abscissa(design, [plant]) < 0
