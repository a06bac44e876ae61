import tracemalloc

import brian2
import control
import numpy as np
import pytest
from networks import formation, shallow_graph
from scipy.integrate import solve_ivp
from support import MOTOR, spikes_of

import neuroctl
from brian_models import UnitGroup, general_lif_units
from neuroctl.simulation.engines.runtime import code_target
from plant_bridge import Bridge, Feedback, LinearPlant, OdePlant, clohessy_wiltshire


def test_clohessy_wiltshire_follows_its_closed_form():
    n, t = 1.1e-3, 1000.0
    stepper = clohessy_wiltshire(10.0, n, x0=[5, 0, 0, 0]).start(10.0)
    stepper.kick(np.array([0.0, 0.2]))
    for _ in range(100):
        stepper.step(np.zeros(2))
    c, s, v = np.cos(n * t), np.sin(n * t), 0.02
    expected = [5 * (4 - 3 * c) + 2 * v / n * (1 - c), 30 * (s - n * t) + v / n * (4 * s - 3 * n * t)]
    np.testing.assert_allclose(stepper.y, expected, rtol=1e-10)


def test_an_ode_plant_follows_scipy_and_takes_an_impulse_as_a_short_pulse():
    def f(t, x, u):
        return [x[1] + 0.2 * x[0] * u[0], -np.sin(x[0]) + np.cos(x[0]) * u[0] + t]

    stepper = OdePlant(f, [0.5, 0.0], inputs=1).start(0.1)
    stepper.kick(np.array([0.3]))
    for _ in range(10):
        stepper.step(np.array([0.4]))
    kicked = solve_ivp(f, (0, 1e-9), [0.5, 0.0], args=([0.3e9],), rtol=1e-11, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(
        stepper.x, solve_ivp(f, (0, 1), kicked, args=([0.4],), rtol=1e-11, atol=1e-12).y[:, -1], atol=1e-6
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: LinearPlant(np.eye(2), [[1.0]]), r"B: must have shape 2 × any \(got 1 × 1\)"),
        (lambda: LinearPlant([[np.nan]], [[1]]), "A: must be finite"),
        (lambda: LinearPlant.from_control(control.ss(-1, 1, 1, 1)), "D must be zero"),
        (lambda: LinearPlant.from_control(control.ss(-1, 1, 1, 0, 0.1)), "continuous time"),
        (lambda: LinearPlant.from_control(control.tf(1, [1, 1])), "state-space"),
        (lambda: OdePlant(lambda t, x, u: np.tanh(u), [0.0], inputs=1), "affine in u"),
    ],
)
def test_a_bad_plant_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def as_ode(plant):
    return OdePlant(lambda t, x, u: plant.A @ x + plant.B @ u, plant.x0, inputs=1, C=plant.C, max_step=1e-3)


@pytest.mark.parametrize("units", ["analogue", "lif", "coupled"])
def test_the_staged_loop_gives_the_fused_one(motor_design, units):
    fused, staged = (neuroctl.simulate(motor_design, [p], units=units, duration=4) for p in (MOTOR, as_ode(MOTOR)))
    assert spikes_of(staged) == spikes_of(fused)
    np.testing.assert_allclose(staged.y, fused.y, atol=1e-7)


@pytest.mark.parametrize("plant", [MOTOR, as_ode(MOTOR)], ids=["fused", "staged"])
def test_a_users_network_matches_the_engine_and_can_be_restored(motor_design, plant):
    expected = neuroctl.simulate(motor_design, [MOTOR], units="coupled", duration=3, dt=5 * brian2.ms)
    with code_target(False):
        group = UnitGroup(motor_design.units("coupled"), dt=5 * brian2.ms)
        bridge, monitor = Bridge([plant], motor_design.feedback(), group), brian2.SpikeMonitor(group)
        network = brian2.Network(group, bridge, monitor)
        network.run(1 * brian2.second)
        network.store()
        for _ in range(2):
            network.restore()
            network.run(2 * brian2.second)
            np.testing.assert_allclose(monitor.t_[:] + 0.005, expected.spike_times)
            np.testing.assert_allclose(bridge.y, expected.y[-1], atol=1e-7)
        group.clock.dt = 1 * brian2.ms
        with pytest.raises(brian2.BrianObjectException):
            network.run(1 * brian2.second)


def test_general_lif_units_close_a_loop():
    feedback = Feedback(
        K=[-np.c_[3 * np.eye(2), 2 * np.eye(2)]], Pi=[np.zeros((2, 2))], Pi_hat=[np.eye(2)], R=np.eye(2), offset=[-1, 2]
    )
    units = general_lif_units(0.02 * np.array([[1, 0, -1], [0, 1, -1]]), [1, 2, 3], leak=[0, 0.1, 0.2])
    with code_target(False):
        group = UnitGroup(units, dt=2 * brian2.ms)
        bridge = Bridge([LinearPlant(np.zeros((2, 2)), np.eye(2))], feedback, group)
        brian2.Network(group, bridge).run(8 * brian2.second)
    np.testing.assert_allclose(bridge.y, [1, -2], atol=0.05)


def test_the_hook_keeps_no_memory():
    scenario = formation(shallow_graph(10))
    design = neuroctl.design(scenario)
    with code_target(False):
        bridge = Bridge(scenario.plants(), design.feedback(), UnitGroup(design.units("lif")))
    bridge.run()
    tracemalloc.start()
    for _ in range(100):
        bridge.run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * 8 * 120  # a few state vectors, after a hundred steps
