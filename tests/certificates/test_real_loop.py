"""The certificate for a tick, a delay and a sensor's error; and what a stored design says of other logs and plants."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from networks import platoon
from rigs import true_loop
from scipy.linalg import expm
from support import LAGS, MOTOR, RELEASED, assert_certificate_holds, cli, record, single

import neuroctl
from neuroctl import Hardware, NeuroctlWarning
from neuroctl.certificates import peak_gain
from plant_bridge import LinearPlant

SERVO = LinearPlant([[0, 1], [0, -1]], [[0], [1]], [[1, 0]])


def peak(A, inputs, C, steps):
    """The ℓ1 gain of x⁺ = A x + inputs · q, over |q| ≤ 1."""
    assert np.abs(np.linalg.eigvals(A)).max() < 1
    total = 0.0
    for _ in range(steps):
        total, inputs = total + np.abs(C @ inputs).sum(), A @ inputs
    return total


def worst_error(agent, plant, tick, delay, error):
    """The most that |F(y)| can be on the true clocked loop, over all owed impulses and sensor errors."""
    n, late, gamma = len(plant.A), round(delay / tick), agent.spike_weight["lif"][0]
    keep = np.exp(-agent.leak * tick)
    x, zeta, w, line, w_next, x_error, y_error = np.vsplit(np.eye(2 * n + late + 4), np.cumsum([n, 1, 1, late, 1, n]))
    fired = (1 - keep) / agent.leak * agent.K @ np.vstack([x + error * x_error, zeta]) + keep * w - gamma * w_next
    *waiting, landing = np.vstack([fired, line])
    y = plant.C @ x
    moved = expm(plant.A * tick) @ x + plant.B * landing
    step = np.vstack([moved, zeta + 2 * tick * (y + error * y_error), gamma * w_next, *waiting])
    return peak(step[:, : len(step)], step[:, len(step) :], 2 * y[:, : len(step)], round(25 / tick))


@pytest.fixture(scope="module")
def servo_design():
    log = record(SERVO.A, SERVO.B, SERVO.C, level=1e-5)
    return neuroctl.design(single(log, design={"decay_rate": 0.5}, units={"spike_weight": 0.5, "leak": 0.2}))


@pytest.mark.parametrize(
    ("stated", "left_out"),
    [
        ({"tick": 0.002, "delay": 0.02}, None),
        ({"tick": 0.002, "delay": 0.1}, "delay"),
        ({"tick": 0.002, "sensor_error": 0.2}, "sensor_error"),
        ({"tick": 0.004, "delay": 0.02, "sensor_error": 0.05}, None),
    ],
)
def test_the_bound_covers_the_worst_case_and_each_term_is_needed(servo_design, stated, left_out):
    worst = worst_error(
        servo_design.agent(), SERVO, stated["tick"], stated.get("delay", 0), stated.get("sensor_error", 0)
    )
    design = servo_design.under(Hardware(**stated))
    assert worst <= design.certificate["lif"].delta < 4 * worst
    assert design.ideal_certificate["lif"].delta == servo_design.certificate["lif"].delta
    if left_out:
        others = {key: value for key, value in stated.items() if key != left_out}
        assert servo_design.under(Hardware(**others)).certificate["lif"].delta < worst


def test_the_tick_is_needed_in_the_bound():
    """An unstable plant moves on within a tick, which the ideal certificate does not know."""
    plant = LinearPlant([[2.0]], [[1.0]])
    log = record(plant.A, plant.B, plant.C, samples=100, level=1e-7)
    design = neuroctl.design(
        single(log, target=0, design={"decay_rate": 0.3}, units={"spike_weight": 1, "leak": 0.001})
    )
    worst = worst_error(design.agent(), plant, 0.01, 0, 0)
    assert design.certificate["lif"].delta < worst <= design.under(Hardware(tick=0.01)).certificate["lif"].delta


@pytest.mark.parametrize(("delay", "error"), [(0.0, 0.02), (1.0, 0.0), (1.5, 0.01)])
def test_a_design_with_a_step_is_covered_too(delay, error):
    design = neuroctl.design(LAGS.scenario())
    agent = design.agent()
    (own, law), h = (agent.linear_controller(), agent.law()), agent.step
    A, Gamma, C = true_loop(replace(LAGS, delay=[LAGS.delay[0] + delay]), own)
    owed = np.vstack([Gamma, law.feeds[1], [0]]) * agent.spike_weight["lif"] / h
    inputs = np.c_[A @ owed - np.exp(-agent.leak * h) * owed, error * np.vstack([Gamma @ own.D, own.B])]
    worst = peak(A, inputs, C, 3000)
    assert (
        worst
        <= design.under(Hardware(delay=delay, sensor_error=error)).certificate["lif"].output_bounds["rig"]
        < 12 * worst
    )


@pytest.mark.filterwarnings("error::neuroctl.NeuroctlWarning")
@pytest.mark.parametrize("units", ["lif", "coupled"])
def test_the_spacecraft_keep_their_bound_with_a_tick_and_a_delay(pair, pair_design, units, tmp_path):
    hardware = Hardware(tick=2.5e-4, delay=0.01)
    design = neuroctl.load_design(pair_design.under(hardware).save(tmp_path / "design.json"))
    assert (
        design.certificate[units].delta > design.ideal_certificate[units].delta == pair_design.certificate[units].delta
    )
    assert "a tick of 0.00025 s and a delay of 0.01 s" in " ".join(design.assumptions)
    if units == "lif":
        run = neuroctl.simulate(design, pair.plants(), hardware=hardware, duration=16)
        assert run.audit.violated is False


def test_a_delay_that_leaves_no_bound_gives_the_rate_that_has_one(pair):
    scenario = pair.changed({"tick": 2.5e-4, "delay": 0.125})
    with pytest.warns(NeuroctlWarning, match="no bound can be proved with the stated limits and hardware") as caught:
        design = neuroctl.design(scenario)
    assert design.certificate["lif"].delta is None
    assert design.ideal_certificate["lif"].delta > 0
    rate = float(re.search(r"decay_rate = ([\d.]+) it has one", str(caught[0].message))[1])
    slower = neuroctl.design(scenario.changed({"decay_rate": rate}))
    assert all(own.delta for own in slower.certificate.values())
    assert min(agent.margins.delay for agent in slower.agents) > 0.125


def test_units_that_cannot_keep_up_on_the_tick_have_no_bound(servo_design):
    design = servo_design.scaled({"lif": 1e-4}).under(Hardware(tick=0.002, sensor_error=0.1))
    assert "fall behind" in design.certificate["lif"].reason


def test_epsilon_is_met_on_the_stated_hardware():
    design = neuroctl.design(neuroctl.load_scenario("motor").changed({"epsilon": 0.01, "delay": 0.004}))
    assert 0.009 < design.certificate["lif"].epsilon <= 0.01


def test_a_stored_design_says_when_its_log_has_changed_or_gone(tmp_path):
    scenario, log = neuroctl.init("motor", tmp_path)
    stored = ["run", scenario, "--design", neuroctl.design(scenario).save(tmp_path / "d.json")]
    stored += ["--units", "lif", "--no-report", "--duration", 0.5, "--out", tmp_path / "out"]
    assert "warning" not in cli(*stored).stderr
    table = np.loadtxt(log, delimiter=",", skiprows=1) * [1, -1, 1, 1, 1]
    np.savetxt(log, table, delimiter=",", header="time,voltage,angle,speed,current", comments="")
    assert "not the one that the design was made from" in cli(*stored).stderr
    content = json.loads((tmp_path / "d.json").read_text())
    content["agents"][0]["log_digest"] = None  # as in format 1
    (tmp_path / "d.json").write_text(json.dumps(content))
    assert "not the one that the design was made from" in cli(*stored).stderr
    log.unlink()
    result = cli(*stored, "--verbose")
    assert "no such file" in result.stderr
    assert "when it was designed, agent 'motor': read 601 rows" in result.stdout


@pytest.mark.parametrize("has_states", [True, False])
def test_a_stored_design_says_when_the_plant_is_outside_its_set(has_states, motor_design):
    scenario = neuroctl.load_scenario("motor") if has_states else LAGS.scenario()
    design, name = motor_design if has_states else neuroctl.design(scenario), scenario.agents[0].name
    true = MOTOR if has_states else LinearPlant(LAGS.A, LAGS.B, LAGS.C, delay=LAGS.delay)
    for gain, outside in ((1.0, False), (1.5, True)):
        plant = LinearPlant(true.A, gain * true.B, true.C, delay=true.delay)
        result = neuroctl.run(
            scenario.changed({f"agents.{name}.plant": plant}), design=design, units="analogue", duration=1
        )
        assert any("outside the set" in line for line in result.warnings) is outside


@pytest.mark.filterwarnings("error::neuroctl.NeuroctlWarning")
def test_the_released_design_draws_no_warning_in_its_own_scenario():
    result = neuroctl.run(RELEASED / "scenario-1.toml", design=RELEASED / "design-1.json", units="lif", duration=1)
    assert not result.warnings


def test_a_deep_platoon_needs_no_finer_quadrature_than_a_short_one(monkeypatch):
    points, integrate = [], peak_gain._integrate
    monkeypatch.setattr(peak_gain, "_integrate", lambda *given: points.append(given[-1]) or integrate(*given))
    scenario = platoon(18)
    design = neuroctl.design(scenario)
    assert max(points) <= 128
    assert_certificate_holds(replace(design, certificate={"lif": design.certificate["lif"]}), scenario.plants())
