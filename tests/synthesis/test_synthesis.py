from fractions import Fraction

import control
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from support import (
    MOTOR,
    SHARED,
    abscissa,
    boundary_plant,
    needs_shared,
    published_plants,
    random_plant,
    record,
    single,
    slow_cases,
)

import neuroctl
from neuroctl import Log, NeuroctlWarning, NoDesignError
from neuroctl.designs.agent import agent_logs
from neuroctl.identification.states.paper import paper_data
from neuroctl.synthesis import lmi
from neuroctl.synthesis.agent import synthesise
from plant_bridge import LinearPlant


def is_negative_definite(matrix):
    """Gaussian elimination in exact arithmetic: the printed LMI is too ill-conditioned for eigenvalues."""
    while len(matrix):
        if matrix[0, 0] >= 0:
            return False
        matrix = matrix[1:, 1:] - np.outer(matrix[1:, 0], matrix[0, 1:]) / matrix[0, 0]
    return True


def test_the_gains_satisfy_the_lmi_as_printed(spacecraft, spacecraft_design):
    exact = np.vectorize(Fraction)
    for number, (agent, designed) in enumerate(zip(spacecraft.agents, spacecraft_design.agents, strict=True)):
        data = paper_data(agent_logs(agent, spacecraft.design, 0, number)[0], agent.cost(), agent.modes())
        assert data.Z.shape == (12, 80)
        assert np.linalg.matrix_rank(data.Z) == 12
        Z, X_plus, P = exact(data.Z), exact(data.X_plus), exact(designed.P)
        Phi, Psi, Omega = Z @ Z.T, -Z @ X_plus.T, X_plus @ X_plus.T - exact(data.noise_gram)

        def printed(K, P=P, Phi=Phi, Psi=Psi, Omega=Omega):
            corner = Psi - np.vstack([P, exact(K) @ P])
            return np.block([[-Omega, corner.T], [corner, -Phi]])

        assert is_negative_definite(-P)
        assert is_negative_definite(printed(designed.K))
    assert not is_negative_definite(printed(-designed.K))


@pytest.mark.parametrize("seed", range(20))
def test_the_spacecraft_gains_hold_on_the_true_plant_and_on_the_boundary(spacecraft, seed):
    agent, rng = spacecraft.agents[seed % 7], np.random.default_rng(seed)
    plant, cost = agent.true_plant(), agent.cost()
    gain = synthesise(agent_logs(agent, spacecraft.design, seed, 0)[0], cost, agent.modes(), spacecraft.design)
    Pi, Pi_hat = agent.modes().internal_model(2)
    truth = np.block([[plant.A, np.zeros((4, 6)), plant.B], [Pi_hat @ cost.S @ plant.C, Pi, np.zeros((6, 2))]])
    assert gain.solution.solver == "clarabel"
    assert gain.models.augmented.distance(truth) <= 1
    for model in (truth, *(gain.models.augmented.boundary_sample(rng) for _ in range(50))):
        assert np.linalg.eigvals(model @ np.vstack([np.eye(10), gain.solution.K])).real.max() < -0.5


def test_a_wrong_answer_from_the_solver_is_not_returned(monkeypatch):
    optimise = lmi._optimise
    monkeypatch.setattr(lmi, "_optimise", lambda problem: (optimise(problem)[0], -optimise(problem)[1]))
    design = neuroctl.design("motor")
    assert abscissa(design, [MOTOR]) < -design.agents[0].decay_rate


@pytest.mark.filterwarnings("ignore::neuroctl.NeuroctlWarning")
@pytest.mark.parametrize("count", [8, *slow_cases(24)])
def test_no_gain_fails_under_a_true_stated_bound(count):
    designed = 0
    for seed in range(count):
        rng = np.random.default_rng(seed)
        A, B, C = random_plant(rng)
        log = record(A, B, C, level=10 ** rng.uniform(-5, -2), seed=seed, stated=True)
        try:
            design = neuroctl.design(single(log, units={"spike_weight": 1}))
        except NoDesignError as refusal:
            assert refusal.cause != "noise-contradicted"
            continue
        designed += 1
        for plant in (LinearPlant(A, B, C), *(boundary_plant(design.agents[0], rng) for _ in range(10))):
            assert abscissa(design, [plant]) < -design.agents[0].decay_rate
    assert designed >= count * 15 / 24


@settings(max_examples=25)
@given(
    seed=st.sampled_from([1, 2, 4, 7]),
    exponents=st.lists(st.sampled_from([-6, -3, 0, 2, 6]), min_size=9, max_size=9),
    stated=st.booleans(),
)
def test_rescaling_states_inputs_outputs_and_time_keeps_the_design(seed, exponents, stated):
    A, B, C = random_plant(np.random.default_rng(seed))
    log = record(A, B, C, level=1e-6, stated=stated)
    scales = 10.0 ** np.array(exponents)
    sx, su, sy, tau = scales[: len(A)], scales[4 : 4 + B.shape[1]], scales[6 : 6 + len(C)], scales[8]
    bounds = {"noise": log.noise * sx, "output_noise": log.output_noise * sy} if stated else {}
    scaled = Log(t=log.t * tau, inputs=log.u * su, states=log.x * sx, outputs=log.y * sy, **bounds)
    design = neuroctl.design(single(scaled, target=sy, design={"decay_rate": 0.1 / tau}))
    plant = LinearPlant(sx[:, None] * A / sx / tau, sx[:, None] * B / su / tau, sy[:, None] * C / sx)
    assert abscissa(design, [plant]) < -0.1 / tau
    assert design.certificate["lif"].delta > 0


@needs_shared
@pytest.mark.filterwarnings("ignore:.*outside its range in the log")
@pytest.mark.filterwarnings("error::neuroctl.NeuroctlWarning")
@pytest.mark.parametrize("entry", published_plants(), ids=lambda entry: entry["name"])
def test_a_published_plant_is_controlled_from_its_log_alone(entry):
    plant = LinearPlant(entry["A"], entry["B"], entry["C"])
    design = neuroctl.design(single(record(**entry), design={"decay_rate": entry["decay_rate"]}))
    assert abscissa(design, [plant]) < -entry["decay_rate"]
    run = neuroctl.simulate(design, [plant], engine="exact" if entry["name"] == "ammonia_reactor" else "brian2")
    assert run.final(run.E_y) < 5
    assert run.audit.violated is False


@needs_shared
def test_a_real_log_of_two_heaters_gives_a_controller():
    temperatures = ["Temperature 1 (degC)", "Temperature 2 (degC)"]
    path = SHARED / "logs/tclab_steps_1s.txt"
    log = neuroctl.read_log(path, time="Time (sec)", inputs=["Heater 1 (%)", "Heater 2 (%)"], states=temperatures)
    with pytest.warns(NeuroctlWarning, match="not white"):
        result = neuroctl.run(single(log, target=[40, 35], design={"decay_rate": 0.001}))
    assert any("central model" in line for line in result.choices)
    for run in result.runs.values():
        np.testing.assert_allclose(run.y[0], [20.83, 19.93])
        np.testing.assert_allclose(run.y[-1], [40, 35], atol=1)


@pytest.mark.filterwarnings("error::neuroctl.NeuroctlWarning")
@pytest.mark.parametrize(
    "system",
    [
        control.ss(control.tf([-1, 1], [1, 3, 2])),
        control.ss(control.tf([1], [1, 0, -9])),
        control.ss([[-1e-4]], [[1e-7]], [[1e3]], 0),
        control.ss([[-1, 1], [0, -2000]], [[0], [2000]], [[1, 0]], 0),
        control.ss([[0, 1], [0, 0]], [[0, 1e-4], [1e4, 0]], [[1, 0]], 0),
        control.ss([[-1, 1], [0, -3]], [[1], [0]], [[1, 0]], 0),
    ],
    ids=["non-minimum-phase", "unstable", "slow", "stiff", "two inputs", "unreachable stable mode"],
)
def test_a_plant_with_no_log_runs_on_defaults(system):
    result = neuroctl.run(single(plant=system), units=["lif", "coupled"], engine="exact")
    for word in ("decay_rate", "window", "spike_weight", "leak", "duration", "simulated"):
        assert any(word in line for line in result.choices)
    assert all(run.final(run.E_y) < 5 for run in result.runs.values())


def test_a_periodic_disturbance_is_rejected_only_with_its_frequency():
    plant = LinearPlant([[-1]], [[1]], W=[[1, 0]], E=[[0, 3], [-3, 0]], omega0=[2, 0])
    scenario = single(plant=plant)
    run = neuroctl.run(scenario.changed({"agents.rig.frequencies": [3]}), units="analogue").runs["analogue"]
    assert run.final(run.E_y) < 0.1
    with pytest.raises(NoDesignError, match="contradict"):
        neuroctl.design(scenario)


def test_the_design_does_not_depend_on_the_plant(motor_design):
    wrong = neuroctl.load_scenario("motor").changed({"agents.motor.plant": LinearPlant(-MOTOR.A, MOTOR.B, MOTOR.C)})
    np.testing.assert_array_equal(neuroctl.design(wrong).agents[0].K, motor_design.agents[0].K)


def test_the_papers_method_takes_a_log_with_a_derivative_bound():
    log = record([[-1]], [[2]], [[1]], sample_time=0.001, samples=3000, hold=200, level=0)
    bounded = Log(t=log.t, inputs=log.u, states=log.x, derivative_noise=2e-3)
    options = {"method": "paper", "decay_rate": 0.5}
    assert abscissa(neuroctl.design(single(bounded, design=options)), [LinearPlant([[-1]], [[2]])]) < -0.5
    with pytest.raises(neuroctl.InputError, match="derivative_noise"):
        neuroctl.design(single(log, design=options))
    with pytest.raises(neuroctl.InputError, match="cannot honour `noise`"):
        neuroctl.design(single(Log(t=log.t, inputs=log.u, states=log.x, derivative_noise=1, noise=0.1), design=options))
    with pytest.raises(NoDesignError, match="contradict"):
        neuroctl.design(single(Log(t=log.t, inputs=log.u, states=log.x, derivative_noise=1e-6), design=options))


def test_parallel_design_gives_the_serial_one(pair, pair_design):
    for agent, serial in zip(neuroctl.design(pair, jobs=2).agents, pair_design.agents, strict=True):
        np.testing.assert_array_equal(agent.K, serial.K)


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_doubtful_time_unit_stays_with_the_design(tmp_path, jobs):
    scenario, path = neuroctl.init("motor", tmp_path)
    scenario.write_text(scenario.read_text().replace("time_unit =", "# "))
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    table[:, 0] = np.round(1000 * table[:, 0])
    np.savetxt(path, table, delimiter=",", header="time,voltage,angle,speed,current", comments="")
    with pytest.warns(NeuroctlWarning, match="10 seconds apart; set time_unit"):
        design = neuroctl.design(scenario, jobs=jobs)
    assert "time_unit" in design.warnings[0]
    assert (design.verdict.answer, design.verdict.findings[0].code) == ("only-if", "time-unit")
