import networkx as nx
import numpy as np
import pytest
from scipy.linalg import block_diag, expm
from scipy.optimize import minimize

from neuroctl import Cost, Game, InputError
from neuroctl.scenario.internal_model import Exosystem


def random_game(seed):
    rng = np.random.default_rng(seed)
    graph = nx.gnp_random_graph(5, 0.4, seed=seed, directed=True)
    sizes, costs = rng.integers(1, 4, 5), {}
    for node in graph:
        root = rng.normal(size=(sizes[node],) * 2)
        coupling = {str(other): rng.normal(size=(sizes[node], sizes[other])) for other in graph.pred[node]}
        costs[str(node)] = Cost(root @ root.T + np.eye(sizes[node]), rng.normal(size=sizes[node]), coupling)
    return Game(costs), rng


def test_the_equilibrium_is_the_printed_one(spacecraft):
    printed = [[0, 8], [-5, 9], [7.5, 10], [-2.5, 6.333], [8.75, 5], [-5.5, 2.111], [4.083, -0.630]]
    np.testing.assert_allclose(spacecraft.game().equilibrium, np.ravel(printed), atol=5e-4)


@pytest.mark.parametrize("seed", range(5))
def test_regret_is_what_a_numerical_best_response_gains(seed):
    game, rng = random_game(seed)
    for y in (game.equilibrium, rng.normal(size=len(game.offset))):
        parts = game.split(y)
        for (name, cost), regret in zip(game.costs.items(), game.regrets(y), strict=True):
            pull = cost.Q_ii + sum(R @ parts[other] for other, R in cost.R_ij.items())

            def value(own, cost=cost, pull=pull):
                return own @ cost.R_ii @ own + own @ pull

            assert regret == pytest.approx(value(parts[name]) - minimize(value, parts[name]).fun, abs=1e-7)
    assert game.regrets(game.equilibrium).max() < 1e-20


@pytest.mark.parametrize(
    ("costs", "message"),
    [
        ({"a": ([[1]], [0], {"b": [[-2]]}), "b": ([[1]], [1], {"a": [[-2]]})}, "no unique Nash equilibrium"),
        ({"a": ([[-1]], [0], {})}, "positive definite"),
        ({"a": ([[1]], [0], {"a": [[1]]})}, "own neighbor"),
        ({"leader": ([[1]], [0], {}), "b": ([[1]], [0], {"leeder": [[1]]})}, "did you mean 'leader'"),
        ({"a": ([[1]], [0], {}), "b": ([[1]], [0], {"a": [[1, 2]]})}, "shape 1 × 1"),
    ],
)
def test_a_bad_game_is_refused(costs, message):
    with pytest.raises(InputError, match=message):
        Game({name: Cost(*parts) for name, parts in costs.items()})


def test_the_internal_model_is_the_printed_one():
    Pi, Pi_hat = Exosystem.from_frequencies([0.5]).internal_model(2)
    pi = [[0, 1, 0], [0, 0, 1], [0, -0.25, 0]]
    np.testing.assert_array_equal(Pi, block_diag(pi, pi))
    np.testing.assert_array_equal(Pi_hat, block_diag([[0], [0], [1]], [[0], [0], [1]]))


ROTATION = np.array([[0, 2.0], [-2.0, 0]])


@pytest.mark.parametrize(
    ("E", "polynomial"),
    [
        (block_diag(ROTATION, ROTATION), [1, 0, 4, 0]),
        ([[0, 1], [0, 0]], [1, 0, 0]),
        (np.eye(3, k=1), [1, 0, 0, 0]),
        (np.block([[ROTATION, np.eye(2)], [np.zeros((2, 2)), ROTATION]]), [1, 0, 8, 0, 16, 0]),
        (block_diag(ROTATION, ROTATION / 100, [[0.3]]), np.poly([0, 2j, -2j, 0.02j, -0.02j, 0.3])),
    ],
)
def test_any_exosystem_gets_its_minimal_polynomial(E, polynomial):
    basis = np.random.default_rng(0).normal(size=np.shape(E)) + 2 * np.eye(len(E))
    hidden = basis @ E @ np.linalg.inv(basis)
    exosystem = Exosystem.from_matrix(hidden)
    Pi, Pi_hat = exosystem.internal_model(1)
    np.testing.assert_allclose(np.poly(Pi), polynomial, atol=1e-8)
    assert np.linalg.matrix_rank(np.hstack([np.linalg.matrix_power(Pi, k) @ Pi_hat for k in range(len(Pi))])) == len(Pi)
    t = np.linspace(0, 9, 50)
    signals, motion = exosystem.signals(t), np.array([expm(hidden * s)[0] for s in t])
    np.testing.assert_allclose(signals @ np.linalg.lstsq(signals, motion)[0], motion, atol=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_frequencies_far_apart_stay_apart(seed):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(5, 5))).Q
    E = basis @ block_diag(7.3e-5 / 2 * ROTATION, 157 * ROTATION, 0) @ basis.T
    np.testing.assert_allclose(Exosystem.from_matrix(E).roots, [0, 7.3e-5j, 314j], atol=1e-10)


def test_a_decaying_exosystem_is_refused():
    with pytest.raises(InputError, match="decaying mode"):
        Exosystem.from_matrix([[-1.0]])
