"""Certified loops on independent true plants, with delays, limits and periodic loads."""

import json
from dataclasses import replace

import numpy as np
import pytest
from rigs import Rig
from scipy import signal
from support import single, slow_cases

import neuroctl
from neuroctl import Hardware, Log, SteppingController
from neuroctl.certificates.conditions import owed_groups, unit_utilisation
from neuroctl.designs.certifying import may_stick
from plant_bridge import LinearPlant

pytestmark = pytest.mark.filterwarnings("ignore::neuroctl.NeuroctlWarning")


def codes(verdict):
    return {finding.code for finding in verdict.findings}


def test_a_part_of_a_steps_delay_gets_no_bound_and_is_simulated_truly(tmp_path):
    A, B, C = [[-1, 0, 0], [0, 0, 1], [0, -900, -1.2]], [[1], [0], [900]], [[1, 1, 0]]
    rig = Rig(A, B, C, [0], [0.0], 0.1, 2000, 2)
    hardware = Hardware(tick=0.025, delay=0.05)
    design = neuroctl.design(rig.scenario(hardware=hardware))
    assert (design.verdict.answer, design.certificate["lif"].delta) == ("no", None)
    assert "no whole multiple" in design.certificate["lif"].reason
    # The simulator's delay is that of a plant that has the same dead time itself.
    keys = {"units": "analogue", "duration": 3}
    with_hardware = neuroctl.simulate(design, [LinearPlant(A, B, C)], hardware=hardware, **keys)
    in_the_plant = neuroctl.simulate(design, [LinearPlant(A, B, C, delay=0.05)], hardware=Hardware(tick=0.025), **keys)
    np.testing.assert_allclose(with_hardware.y, in_the_plant.y, atol=0.01 * np.abs(in_the_plant.y).max())
    # A file of the last release that holds such a bound loses it.
    stored = json.loads(design.under(Hardware(delay=0.1)).save(tmp_path / "design.json").read_text())
    assert stored["certificate"]["lif"]["delta"]
    stored["agents"][0]["models"] |= {"warnings": [], "doubt": None}
    stored |= {"format": 2, "warnings": [], "conditions": stored["conditions"] | {"delay": 0.05}}
    (tmp_path / "design.json").write_text(json.dumps(stored))
    assert neuroctl.load_design(tmp_path).verdict.answer == "no"


def swinging(amplitude, measure):
    plant = LinearPlant([[-1]], [[1]], W=[[amplitude, 0]], E=[[0, 0.3], [-0.3, 0]], omega0=[1, 0])
    experiment = {"measure": measure, "sample_time": 0.1, "samples": 600}
    keys = {"frequencies": [0.3], "input_limits": [-1, 1], "experiment": experiment}
    return neuroctl.Scenario(agents=[neuroctl.Agent(name="rig", target=0.5, plant=plant, **keys)])


@pytest.mark.parametrize("measure", ["states", "outputs"])
def test_a_periodic_load_counts_against_the_limits(measure):
    design = neuroctl.design(swinging(2.0, measure))
    assert design.verdict.answer == "no"
    assert "to cancel the periodic load" in design.certificate["lif"].reason
    design = neuroctl.design(swinging(0.2, measure))
    assert design.verdict.answer == "yes"
    assert design.agent().input_swing == pytest.approx(0.22, rel=0.1)


@pytest.mark.parametrize("measure", ["outputs", *slow_cases("states")])
def test_a_verdict_is_never_yes_above_a_run_that_contradicts_it(measure):
    design = neuroctl.design(swinging(0.2, measure))
    result = neuroctl.run(swinging(2.0, measure), design=design, units="lif", duration=150)
    assert (result.verdict.answer, bool({"above-certificate", "stopped"} & set(codes(result.verdict)))) == ("no", True)


def test_a_log_that_is_short_beside_a_period_makes_that_a_condition():
    design = neuroctl.design(swinging(0.2, "states").changed({"agents.rig.experiment.samples": 60}))
    assert (design.verdict.answer, codes(design.verdict)) == ("only-if", {"unknown-swing"})


def test_limits_are_checked_over_the_set():
    """The target needs an input of 95. The central model often says less than the limit of 94.5."""
    fooled = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        u = np.repeat(rng.uniform(60, 90, 20), 8)
        y = 75 + signal.lfilter([0, 0.2], [1, -0.8], u - 75) + rng.normal(size=len(u))
        agent = neuroctl.Agent(
            name="rig", target=95, input_limits=[0, 94.5], log=Log(sample_time=1, inputs=u, outputs=y)
        )
        design = neuroctl.design(neuroctl.Scenario(agents=[agent], units={"spike_weight": 0.01}))
        fooled += design.agent().steady_inputs(np.array([95.0])).item() < 94.4
        assert design.verdict.answer == "no"
    assert fooled


def test_every_sensor_is_checked_against_its_range():
    rig = Rig([[-1, 0], [0.5, -0.5]], [[1], [0]], [[0, 1], [5, 0]], [0], [0.2], 0.1, 1000, 10)
    u, y = rig.record()
    design = neuroctl.design(single(Log(sample_time=0.1, inputs=u, outputs=y[:, 0], sensors=y[:, 1]), target=0.5))
    assert design.under(Hardware(sensor_ranges=[[-2, 2], [-9, 9]])).certificate["lif"].delta
    reason = design.under(Hardware(sensor_ranges=[[-2, 2], [-2, 2]])).certificate["lif"].reason
    assert repr(design.agent().state_names[1]) in reason


@pytest.mark.parametrize("count", [3, 6, *slow_cases(4, 8)])
def test_coupled_units_that_are_said_to_keep_up_do(pair_design, count):
    angles, rng = 2 * np.pi * np.arange(count) / count, np.random.default_rng(count)
    agent = replace(pair_design.agents[0], directions=np.array([np.cos(angles), np.sin(angles)]), leak=0.0)
    units, weights = agent.units("coupled"), agent.spike_weight["coupled"]
    ((columns, is_ball),) = owed_groups(agent, "coupled", True, False)
    owed = np.zeros(2)
    for heading in np.repeat(rng.uniform(0, 2 * np.pi, 60), 40):
        command = weights * [np.cos(heading), np.sin(heading)]
        owed = owed + command / unit_utilisation(agent, "coupled", np.abs(command), 1.0)
        beyond = units.encoder @ owed - units.thresholds
        owed = owed - units.directions[:, beyond.argmax()] * (beyond.max() >= 0)
        assert is_ball
        assert np.linalg.norm(np.linalg.solve(columns, owed)) <= 1 + 1e-9


def last_errors(design, rig, rows, load=lambda t: 0.0):
    """Return the largest errors over the last quarter of a run on the true rig, which starts at rest."""
    controller = SteppingController(design)
    Phi, Gamma, C = rig.stepped(controller.dt)
    x, outputs = np.zeros(len(Phi)), []
    for row in range(rows):
        outputs.append(C @ x)
        x = Phi @ x + Gamma @ (controller.step(outputs[-1]).level + load(row * controller.dt))
    return np.abs(np.array(outputs[3 * rows // 4 :]) - design.game.equilibrium).max(axis=0)


def random_loop(seed):
    """Return a design for a rig with a resonance, limits, a periodic load and a delay; the true rig; and that load."""
    rng = np.random.default_rng([seed, 30])
    ringing, lag, frequency = rng.uniform(0.3, 3.0), rng.uniform(4, 15), rng.uniform(0.02, 0.08)
    A = [[-1 / lag, 0, 0], [0, 0, 1], [0, -(ringing**2), -2 * rng.uniform(0.05, 0.5) * ringing]]
    rig = Rig(A, [[1 / lag], [0], [ringing**2]], [[1, rng.uniform(0, 0.1), 0]], [0], [rng.uniform(0, 3)], 1.0, 1200, 6)
    amplitude, delay = rng.choice([0.0, 0.1, 0.3, 0.6]), rng.choice([0.0, 0.5, 1.0, 1.0])
    inputs = np.repeat(rng.uniform(-1, 1, 200), 6)
    Phi, Gamma, C = rig.stepped(1.0)
    outputs = signal.dlsim((Phi, Gamma, C, 0, 1), inputs + amplitude * np.cos(frequency * np.arange(1200)))[1]
    log = Log(sample_time=1, inputs=inputs, outputs=outputs + 0.003 * rng.normal(size=outputs.shape))
    keys = {"frequencies": [frequency] if amplitude else [], "input_limits": [-1, rng.uniform(0.55, 1.2)]}
    agent = neuroctl.Agent(name="rig", target=0.5, log=log, **keys)
    design = neuroctl.design(neuroctl.Scenario(agents=[agent])).under(Hardware(delay=delay))
    return design, replace(rig, delay=[rig.delay[0] + delay]), lambda t: amplitude * np.cos(frequency * t)


@pytest.mark.parametrize("count", [4, *slow_cases(16)])
def test_no_certified_loop_leaves_its_bound(count):
    certified = 0
    for seed in range(count):
        design, rig, periodic = random_loop(seed)
        if bounds := design.certificate["lif"].output_bounds:
            certified += 1
            assert (last_errors(design, rig, 2000, periodic) <= bounds["rig"]).all(), seed
    assert count / 4 <= certified < count


def test_a_loop_that_can_stay_at_a_limit_gets_no_yes():
    """Gains whose integrators cross over are tried from every corner of the limits, on the central model."""
    plant = LinearPlant(-np.eye(2), np.eye(2))
    design = neuroctl.design(single(plant=plant, target=[-0.5, 0.9]).changed({"agents.rig.input_limits": [-1, 1]}))
    rng, stuck = np.random.default_rng(0), 0
    for _ in range(12):
        integral = rng.normal(0, 0.1, (2, 2)) - [[-0.1, 0.7], [-0.7, 0.7]]
        agent = replace(design.agent(), K=np.c_[-np.eye(2), integral], move_time=0.0)
        if np.linalg.eigvals(agent.closed_loop()).real.max() > -0.05:
            continue
        ends = []
        for corner in ([1, 1], [1, -1], [-1, 1], [-1, -1]):
            x, zeta = np.array(corner, float), np.linalg.solve(integral, 2 * np.array(corner))
            for _ in range(3000):
                wanted = agent.K @ np.r_[x, zeta]
                u = np.clip(wanted, -1, 1)
                x, zeta = x + 0.05 * (u - x), zeta + 0.1 * (x - [-0.5, 0.9]) + np.linalg.solve(integral, u - wanted)
            ends.append(np.abs(x - [-0.5, 0.9]).max() > 0.05)
        stuck += any(ends)
        assert (may_stick(agent, np.array([-0.5, 0.9])) is not None) == any(ends)
    assert 0 < stuck < 12
