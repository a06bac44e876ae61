import os
import signal
import threading
from dataclasses import replace

import brian2
import numpy as np
import pytest
from baselines import dense_loop, event_simulation
from scipy.linalg import block_diag, expm
from support import MOTOR, needs_compiler, slow, slow_cases, spikes_of

import neuroctl
from neuroctl import DivergenceError, InputError, NeuroctlWarning
from neuroctl.simulation.engines import runtime, standalone as standalone_cache
from neuroctl.simulation.engines.exact_kernel import first_crossing
from neuroctl.simulation.known_model import state_box
from plant_bridge import LinearPlant, OdePlant

ENGINES = ["brian2", pytest.param("standalone", marks=[needs_compiler, slow]), "exact"]
TIGHT = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-13, "max_step": 0.01}
builds = pytest.mark.xdist_group("builds")


def flat_units(run):
    return run.spike_agents * run.design.units(run.units)[0].count + run.spike_units


@builds
@pytest.mark.filterwarnings("error::neuroctl.NeuroctlWarning")
@pytest.mark.parametrize(("units", "limit"), [("analogue", 0.1), ("lif", 1.0), ("coupled", 2.0)])
@pytest.mark.parametrize("engine", ENGINES)
def test_the_spacecraft_reach_the_equilibrium(spacecraft, spacecraft_design, engine, units, limit):
    run = neuroctl.simulate(spacecraft_design, spacecraft.plants(), units=units, engine=engine, duration=20)
    assert (run.t[0], run.t[-1]) == pytest.approx((0, 20))
    assert len(run.t) <= 4001
    assert run.gradient_norm[0] == pytest.approx(105.8, abs=0.05)
    assert run.E_F[run.t >= 18].max() < limit
    if units == "analogue":
        assert run.spikes == 0
        return
    assert run.audit.violated is False
    assert 0 < run.audit.nash_time < 18
    assert run.audit.longest_cascade <= run.audit.cascade_bound
    assert (np.diff(run.spike_times) >= 0).all()
    low, high = (np.concatenate(side) for side in zip(*map(state_box, spacecraft_design.units(units)), strict=True))
    # The paper's box is for the state after a cascade, which on a clock takes one step for each spike.
    settled = (run.z < high).all(axis=1)
    assert settled.all() if units == "lif" or engine == "exact" else settled.mean() > 0.95
    assert (run.z[settled] >= low - 1e-9).all()
    if units == "lif":
        assert run.audit.least_interval >= run.audit.interval_bound * (1 - 1e-9)


@builds
@needs_compiler
@pytest.mark.filterwarnings("ignore::neuroctl.NeuroctlWarning")
@pytest.mark.parametrize("units", ["lif", *slow_cases("coupled")])
def test_the_brian2_engines_agree_and_new_numbers_need_no_new_build(spacecraft, spacecraft_design, units, monkeypatch):
    other = neuroctl.design(spacecraft.changed({"design.decay_rate": 0.4, "units.leak": 0.1}), seed=1)
    for design, dt, duration in ((spacecraft_design, 1.25e-3, 2), (other, 5e-4, 1.2345)):
        first, second = (
            neuroctl.simulate(design, spacecraft.plants(), units=units, engine=engine, dt=dt, duration=duration)
            for engine in ("standalone", "brian2")
        )
        assert spikes_of(first) == spikes_of(second)
        assert (first.backlog, first.audit.longest_cascade) == pytest.approx(
            (second.backlog, second.audit.longest_cascade)
        )
        for key in "txyz":
            np.testing.assert_allclose(getattr(first, key), getattr(second, key), atol=1e-7)
        monkeypatch.setattr(standalone_cache, "_build", lambda *_: pytest.fail("it compiled again"))


@pytest.mark.parametrize("units", ["lif", "coupled"])
def test_the_exact_engine_gives_scipys_first_thousand_spikes(spacecraft, spacecraft_design, units):
    reference = event_simulation(spacecraft_design, spacecraft.plants(), units, 1.0, **TIGHT)
    run = neuroctl.simulate(spacecraft_design, spacecraft.plants(), units=units, engine="exact", duration=1.0)
    assert run.spikes == len(reference["times"]) > 1000
    np.testing.assert_array_equal(flat_units(run), reference["units"])
    np.testing.assert_allclose(run.spike_times, reference["times"], atol=1e-6, rtol=0)
    np.testing.assert_allclose(run.y[-1], reference["y"], atol=1e-6)


def test_the_exact_analogue_run_is_a_matrix_exponential(spacecraft, spacecraft_design):
    loop = dense_loop(spacecraft_design, spacecraft.plants())
    run = neuroctl.simulate(spacecraft_design, spacecraft.plants(), units="analogue", engine="exact", duration=3)
    np.testing.assert_allclose(run.y[-1], loop.C @ expm(3 * (loop.A + loop.B @ loop.K)) @ loop.start, atol=1e-9)


def test_a_grazing_crossing_is_found_and_a_near_miss_is_not():
    bump = np.polynomial.Polynomial.fromroots([0.37, 0.37]) * np.polynomial.Polynomial([-1, -0.5])
    assert first_crossing((bump + 1e-12).coef, 3, 1.0, 0.0, 1.0) == pytest.approx(
        0.37 - (1e-12 / 1.185) ** 0.5, abs=1e-8
    )
    assert first_crossing((bump - 1e-12).coef, 3, 1.0, 0.0, 1.0) == np.inf


@pytest.mark.parametrize("units", ["lif", "coupled"])
def test_brian2_converges_to_scipys_event_simulation(pair, pair_design, units):
    reference = event_simulation(pair_design, pair.plants(), units, 0.4, **TIGHT)
    errors = []
    for dt in (2e-4, 4e-5, 8e-6):
        run = neuroctl.simulate(pair_design, pair.plants(), units=units, dt=dt, duration=0.4)
        errors.append(np.abs(run.y[-1] - reference["y"]).max())
    assert errors[0] > 2.5 * errors[1] > 6 * errors[2]
    assert errors[2] < 1e-3
    assert run.spikes == len(reference["times"])


@pytest.mark.parametrize("engine", ["brian2", "exact"])
@pytest.mark.parametrize("units", ["lif", "coupled"])
def test_the_auxiliary_coordinate_is_continuous_across_spikes(pair, pair_design, engine, units):
    run = neuroctl.simulate(pair_design, pair.plants(), units=units, engine=engine, dt=1e-5, duration=0.04)
    owed = block_diag(
        *(plant.B @ own.readout for plant, own in zip(pair.plants(), pair_design.units(units), strict=True))
    )
    assert run.spikes > 20
    assert np.abs(np.diff(run.x, axis=0)).max() > 0.35  # one spike is 4 N s on 11 kg
    assert np.abs(np.diff(run.x + run.z @ owed.T, axis=0)).max() < 0.005


def test_a_coarse_step_is_reported_as_a_backlog_or_a_divergence(spacecraft, spacecraft_design):
    with pytest.warns(NeuroctlWarning, match=r"backlog of up to .* use --dt"):
        assert neuroctl.simulate(spacecraft_design, spacecraft.plants(), dt=0.002, duration=20).backlog > 1
    with pytest.raises(DivergenceError, match=r"dt = 0\.02 s is too coarse") as failure:
        neuroctl.simulate(spacecraft_design, spacecraft.plants(), dt=0.02, duration=20)
    assert failure.value.result.diverged
    assert failure.value.result.t[-1] < 20


@builds
@pytest.mark.parametrize("engine", ENGINES)
def test_the_wrong_plants_diverge_on_every_engine(spacecraft, spacecraft_design, engine):
    plants = [LinearPlant(p.A, -p.B, p.C, x0=p.x0, W=p.W, E=p.E, omega0=p.omega0) for p in spacecraft.plants()]
    with pytest.raises(DivergenceError, match="may not be the one that the log shows"):
        neuroctl.simulate(spacecraft_design, plants, units="analogue", engine=engine)


def test_a_nan_is_a_divergence(motor_design):
    plant = OdePlant(
        lambda t, x, u: MOTOR.A @ x + MOTOR.B @ u + (np.nan if t > 1 else 0), np.zeros(3), inputs=1, C=MOTOR.C
    )
    with pytest.raises(DivergenceError, match="NaN"):
        neuroctl.simulate(motor_design, [plant])


def test_a_chosen_step_is_halved_when_the_plant_asks_for_more(motor_design):
    fine = motor_design.scaled({"lif": 0.02})
    weak = LinearPlant(MOTOR.A, MOTOR.B / 2.5, MOTOR.C)
    expected, actual = (neuroctl.simulate(fine, [plant], duration=3) for plant in (MOTOR, weak))
    assert actual.dt < expected.dt
    assert not actual.backlog


def test_an_interrupt_is_not_a_result(motor_design):
    def press_ctrl_c(stage, share):
        if 0 < share < 1:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        neuroctl.simulate(motor_design, progress=press_ctrl_c)


def test_brian2s_global_state_is_left_alone(motor_design):
    before = dict(brian2.prefs), brian2.defaultclock.dt_, brian2.get_device()
    neuroctl.simulate(motor_design, duration=1)
    assert (dict(brian2.prefs), brian2.defaultclock.dt_, brian2.get_device()) == before


def test_a_run_works_in_a_thread(motor_design):
    runs = []
    thread = threading.Thread(target=lambda: runs.append(neuroctl.simulate(motor_design, duration=2)))
    thread.start()
    thread.join()
    assert spikes_of(runs[0]) == spikes_of(neuroctl.simulate(motor_design, duration=2))


@slow
@needs_compiler
def test_the_compiled_target_gives_the_same_spikes(pair, pair_design, monkeypatch):
    plain = neuroctl.simulate(pair_design, pair.plants(), duration=2)
    monkeypatch.setattr(runtime, "COMPILE_FROM_STEPS", 0)
    assert spikes_of(neuroctl.simulate(pair_design, pair.plants(), duration=2)) == spikes_of(plain)


@pytest.mark.skipif(os.name == "nt", reason="Windows finds its compiler another way")
def test_an_engine_says_what_it_cannot_do(motor_design, monkeypatch, tmp_path):
    python_plant = OdePlant(lambda t, x, u: MOTOR.B @ u, np.zeros(3), inputs=1, C=MOTOR.C)
    for engine in ("standalone", "exact"):
        with pytest.raises(InputError, match="needs Python; use --engine brian2"):
            neuroctl.simulate(motor_design, [python_plant], engine=engine)
    monkeypatch.setenv("NEUROCTL_CACHE", str(tmp_path))
    monkeypatch.setenv("CXX", "no-such-compiler")
    with pytest.raises(InputError, match=r"needs a C\+\+ compiler .* use --engine brian2"):
        neuroctl.simulate(motor_design, engine="standalone")
    with pytest.raises(InputError, match="steps, over the brian2 engine's limit"):
        neuroctl.simulate(motor_design, dt=1e-12)


def test_spikes_of_the_wrong_size_are_named(motor_design):
    with pytest.raises(InputError, match="raise spike_weight"):
        neuroctl.simulate(motor_design.scaled({"lif": 1e-9}), engine="exact")
    with pytest.warns(NeuroctlWarning, match="Lower spike_weight"):
        neuroctl.simulate(motor_design.scaled({"lif": 1e6}), engine="exact")


def test_a_run_may_start_at_the_equilibrium(motor_design):
    agent = motor_design.agents[0]
    resting = replace(motor_design, agents=(replace(agent, cost=neuroctl.Cost.from_target([0.0])),))
    for engine in ("brian2", "exact"):
        run = neuroctl.simulate(resting, [MOTOR], engine=engine)
        assert run.spikes == 0
        assert not run.y.any()
