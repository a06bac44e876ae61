import subprocess
import sys

import brian2
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from support import drive_group

from brian_models import UnitGroup, coupled_units, general_lif_units, lif_units
from neuroctl.simulation.known_model import state_box


def random_directions(rng):
    inputs = int(rng.integers(1, 4))
    M = rng.normal(size=(inputs, inputs + int(rng.integers(0, 4))))
    return np.c_[M, -M @ rng.uniform(0.3, 1, M.shape[1])]


def test_the_defaults_are_the_printed_matrices():
    lif, coupled = lif_units(4, inputs=2), coupled_units(4, inputs=2)
    np.testing.assert_array_equal(lif.directions, [[4, 0, -4, 0], [0, 4, 0, -4]])
    np.testing.assert_array_equal(lif.thresholds, [4, 4, 4, 4])
    np.testing.assert_array_equal(coupled.directions, [[4, 0, -4], [0, 4, -4]])
    np.testing.assert_array_equal(coupled.thresholds, [16, 16, 32])
    np.testing.assert_array_equal(coupled.encoder, coupled.directions.T)
    np.testing.assert_array_equal(coupled.resets, coupled.directions.T @ coupled.directions)


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_rate_equivalence_and_jump_cancellation_hold_for_any_directions(seed):
    rng = np.random.default_rng(seed)
    M = random_directions(rng)
    weights, command = 10 ** rng.uniform(-3, 3, len(M)), rng.normal(size=len(M))
    general = general_lif_units(M, rng.uniform(0.1, 5, M.shape[1]), leak=rng.uniform(0, 1, M.shape[1]))
    assert (general.drive(command) >= 0).all()
    for units in (general, lif_units(weights), coupled_units(weights, directions=M)):
        scale = np.abs(units.directions).max(axis=1)
        np.testing.assert_allclose(units.readout @ units.drive(command * scale) / scale, command, atol=1e-7)
        np.testing.assert_allclose((units.readout @ units.resets - units.directions) / scale[:, None], 0, atol=1e-9)


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.sampled_from(["random", "weakest", "first"]))
def test_a_cascade_keeps_its_bound_in_any_order(seed, order):
    rng = np.random.default_rng(seed)
    M = random_directions(rng)
    units = coupled_units(10 ** rng.uniform(-2, 2, len(M)), directions=M)
    # A cascade starts on the polytope's surface, at worst in a corner. The second start is far outside.
    ray = units.encoder @ (units.directions @ rng.normal(size=units.count))
    far = 4 * M @ rng.normal(size=units.count)
    starts = [(units.encoder @ corner, units.cascade_bound()) for corner in units.owed_set()[0].T]
    starts += [(ray / (ray / units.thresholds).max(), units.cascade_bound())]
    starts += [(M.T @ far * units.thresholds[0] / (M[:, 0] @ M[:, 0]), far @ far / (M**2).sum(axis=0).min())]
    for z, bound in starts:
        count = 0
        while len(active := np.flatnonzero(z >= units.thresholds * (1 - 1e-12))) and count < 5000:
            unit = {
                "random": rng.choice(active),
                "weakest": active[units.thresholds[active].argmin()],
                "first": active[0],
            }[order]
            z, count = z - units.resets[:, unit], count + 1
        assert count <= bound


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: coupled_units(1, directions=[[1, 0, -1], [0, 1, 1]]), "cone must be the whole space"),
        (lambda: general_lif_units([[1, 2]], [1, 1]), "pushes input 1 alone down"),
        (lambda: coupled_units(1, directions=[[1, 0, -1]]), "zero column"),
        (lambda: coupled_units(1, leak=[0.1, 0.2]), "share one leak"),
        (lambda: lif_units(-1), "must be positive"),
        (lambda: lif_units(1, leak=5 * brian2.ms), "must be a rate"),
        (lambda: UnitGroup([lif_units(1), coupled_units(1)]), "all 'lif' or all 'coupled'"),
    ],
)
def test_bad_units_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("leak", [0.0, 5.0])
def test_a_lif_unit_fires_at_the_closed_form_rate(leak):
    spikes, _ = drive_group(lif_units(1.0, leak=leak * brian2.Hz), [-23.0], 3.0)
    interval = -np.log(1 - leak / 23) / leak if leak else 1 / 23
    assert set(spikes.i) == {1}
    assert np.diff(spikes.t_[:]).mean() == pytest.approx(interval, rel=5e-3)


def test_duplicate_coupled_units_fire_one_at_a_time():
    spikes, _ = drive_group(coupled_units(1.0, directions=[[1, 1, 1, -1, -1, -1]]), [20.5], 1.0)
    assert spikes.num_spikes == 20


def test_a_group_delivers_the_command_within_the_papers_bounds():
    M = np.array([[1.0, -0.5, -0.7, 0.2], [0.1, 1.0, -0.8, -1.0]])
    for units in (coupled_units(1.0, directions=M), general_lif_units(M, [1, 2, 3, 4])):
        spikes, z = drive_group(units, [-9.0, 6.0], 2.0)
        np.testing.assert_allclose(M @ spikes.count[:] + units.readout @ z[:, -1], [-18, 12], atol=1e-9)
        low, high = state_box(units)
        assert (z >= low[:, None] - 1e-9).all()
        assert np.mean((z < high[:, None]).all(axis=0)) > 0.99  # a cascade takes a step for each spike


@pytest.mark.parametrize("package", ["brian_models", "plant_bridge"])
def test_each_package_stands_alone(package):
    others = {"neuroctl", "brian_models", "plant_bridge"} - {package}
    code = f"import sys; from {package} import *; sys.exit(bool({others} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
