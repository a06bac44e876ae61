import numpy as np
import pytest
from support import random_input, random_plant, record, response

from neuroctl import Log
from neuroctl.identification.consistent_set import greatest_root
from neuroctl.identification.states.structured import structured_sets
from neuroctl.scenario.internal_model import Exosystem


def holds(models, A, B, C):
    return models.dynamics.distance(np.c_[A, B]) <= 1 and models.outputs.distance(C) <= 1


@pytest.mark.parametrize("seed", range(25))
def test_a_stated_set_holds_the_true_plant_under_the_worst_noise(seed):
    """Uneven steps, a large sine disturbance, and errors that always sit on their bound and follow a signal."""
    rng = np.random.default_rng(seed)
    A, B, C = random_plant(rng)
    n, rows = len(A), 300
    W = 5 * rng.normal(size=(n, 3))
    E = np.array([[0, 0.7, 0], [-0.7, 0, 0], [0, 0, 0]])
    big_A, big_B = np.block([[A, W], [np.zeros((3, n)), E]]), np.vstack([B, np.zeros((3, B.shape[1]))])
    h, u = 0.05 * rng.uniform(1 - 0.3 * (seed % 2), 1, rows), random_input(rng, rows + 1, B.shape[1], 7)
    states = [np.r_[rng.normal(size=n), 1, 0, 1]]
    for k in range(rows):
        states.append(response(big_A, big_B, u[k : k + 2], h[k], states[-1])[1])
    x = np.array(states)[:, :n]
    pattern = np.sign([u[:, :1], np.gradient(u[:, :1], axis=0) + 1e-9, x - x.mean(axis=0)][seed % 3])
    bound = 1e-5 * x.std(axis=0)
    y = x @ C.T + 1e-5 * pattern[:, :1]
    log = Log(t=np.r_[0, np.cumsum(h)], inputs=u, states=x + bound * pattern, outputs=y, noise=bound, output_noise=1e-5)
    sets = structured_sets([log], Exosystem.from_frequencies([0.7]))
    assert sets[0].noise == "stated"
    assert all(holds(models, A, B, C) for models in sets)


def test_the_estimated_set_holds_the_true_plant_at_its_confidence():
    hits = []
    for seed in range(100):
        A, B, C = random_plant(np.random.default_rng(seed))
        models = structured_sets([record(A, B, C, level=1e-3, seed=seed)], Exosystem())[0]
        hits.append(holds(models, A, B, C))
    assert models.label == "estimated, 99% confidence"
    assert np.mean(hits) >= 0.97


@pytest.mark.parametrize(("rows", "columns", "spare"), [(1, 3, 10), (2, 3, 8), (4, 6, 30), (9, 12, 25)])
def test_the_greatest_root_quantile_matches_monte_carlo(rows, columns, spare):
    rng = np.random.default_rng(0)
    H, E = (rng.normal(size=(4000, rows, count)) for count in (columns, spare))
    roots = np.linalg.eigvals(np.linalg.solve(E @ E.mT, H @ H.mT)).real.max(axis=1)
    assert 0.94 < np.mean(roots <= greatest_root(rows, columns, spare, 0.95)) < 0.975


def test_coarse_sampling_leaves_no_quadrature_bias():
    A, B = np.array([[-1.0, 3.0], [-3.0, -1.0]]), np.array([[0.0], [1.0]])
    models = structured_sets([record(A, B, np.eye(1, 2), sample_time=0.4, hold=2, level=0)], Exosystem())[0]
    np.testing.assert_allclose(models.dynamics.centre, np.c_[A, B], atol=1e-8)


def test_an_offset_of_any_size_changes_nothing():
    log = record(*random_plant(np.random.default_rng(1)))
    shifted = Log(t=log.t + 1.7e9, inputs=log.u + 1e3, states=log.x + 1e5, outputs=log.y + 1e5)
    plain, far = (structured_sets([each], Exosystem())[0] for each in (log, shifted))
    np.testing.assert_allclose(far.dynamics.centre, plain.dynamics.centre, atol=1e-6)
    assert far.point.offset
    assert not plain.point.offset


def test_gaps_empty_cells_and_repeated_stamps_do_not_bias_the_set():
    rng = np.random.default_rng(3)
    A, B, C = random_plant(rng)
    log = record(A, B, C, samples=1500, hold=3)
    t, u, x = log.t.copy(), log.u.copy(), log.x.copy()
    x[rng.choice(1500, 15), 0] = u[rng.choice(1500, 15), 0] = t[rng.choice(1500, 5)] = np.nan
    t[[400, 900]] = t[[399, 899]]
    kept = np.sort(np.r_[np.delete(np.arange(1501), np.r_[200:230, 700, 1000]), 50, 60])
    models = structured_sets([Log(t=t[kept], inputs=u[kept], states=x[kept], outputs=log.y[kept])], Exosystem())[0]
    assert holds(models, A, B, C)
    assert "skipped" in models.notes[0]
    assert not models.findings


def test_short_logs_of_an_unstable_plant_pool_into_a_smaller_set():
    A, B, C = np.array([[0, 1], [25.0, 0]]), np.array([[0], [1.0]]), np.eye(1, 2)
    logs = [record(A, B, C, sample_time=0.005, samples=60, hold=5, level=1e-3, seed=seed) for seed in range(12)]
    alone, pooled = (structured_sets(some, Exosystem())[0] for some in (logs[:1], logs))
    assert holds(pooled, A, B, C)
    assert (pooled.dynamics.half_widths < alone.dynamics.half_widths / 2).all()


@pytest.mark.parametrize("level", [0, 1e-4])
@pytest.mark.parametrize("turn", [0.5, 1.5, 1.7, 1.93, 2.05, 2.5, 2.8])
def test_a_mode_that_turns_far_in_one_sample_is_still_placed(turn, level):
    A, B, C = 10 * turn * np.array([[-0.02, 1], [-1, -0.02]]), np.array([[0.0], [1.0]]), np.eye(1, 2)
    models = structured_sets([record(A, B, C, sample_time=0.1, level=level)], Exosystem())[0]
    assert holds(models, A, B, C)
    assert models.objection is None


@pytest.mark.parametrize("E", [[[0, 1], [0, 0]], [[0, 10], [-10, 0]]], ids=["ramp", "fast sine"])
def test_a_large_disturbance_with_uneven_steps_leaves_a_stated_set_true(E):
    rng = np.random.default_rng(0)
    A, B = np.block([[-2.0, np.array([1.0, 0.0])], [np.zeros((2, 1)), np.array(E)]]), np.eye(3, 1)
    h, u, states = rng.uniform(0.07, 0.13, 400), random_input(rng, 401, 1, 5), [np.array([0, 0, 100.0])]
    for k in range(400):
        states.append(response(A, B, u[k : k + 2], h[k], states[-1])[1])
    log = Log(t=np.r_[0, np.cumsum(h)], inputs=u, states=np.array(states)[:, 0], noise=1e-6)
    assert holds(structured_sets([log], Exosystem.from_matrix(E))[0], [[-2]], [[1]], np.eye(1))
