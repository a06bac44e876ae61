"""Games whose agents are coupled strongly around cycles."""

import games
import numpy as np
import pytest
from scipy import linalg
from support import slow_cases

import neuroctl
from neuroctl.designs.coupling import cycle_limits


@pytest.mark.parametrize("firms", [3, 10, 30])
def test_like_firms_are_centred_as_the_closed_form_says(firms):
    matrix = np.ones((firms, firms)) + np.eye(firms)
    game = games.scenario_of(matrix, np.ones(firms), np.random.default_rng(0)).game()
    (limit,) = set(cycle_limits(game, may_centre=True).values())
    assert limit.own_gain == pytest.approx((firms + 2) / 4, rel=1e-4)
    assert 1 < limit.loop_gain < (firms + 2) / firms


def test_the_cournot_example_ends_at_its_equilibrium_in_brian2():
    result = neuroctl.run("cournot", units="lif")
    bounds = np.concatenate(list(result.design.certificate["lif"].output_bounds.values()))
    assert result.verdict.answer == "yes" and result.runs["lif"].closest_approach is None
    assert (np.abs(result.runs["lif"].y[-1] - [24, 22, 20]) <= bounds).all() and bounds.max() < 2


@pytest.mark.parametrize("case", ["cournot 12", *slow_cases("cournot 30", "aggregative 60")])
def test_a_textbook_game_ends_at_its_equilibrium(case):
    kind, size = case.split()
    rng = np.random.default_rng(0)
    found = games.trial(*getattr(games, kind)(int(size), rng), rng)
    assert found["answer"] == "yes" and found["holds"] and found["of bound"] < 1 and found["error"] < 0.02


def test_firms_that_log_only_their_outputs_get_there_too():
    rng = np.random.default_rng(0)
    found = games.trial(*games.cournot(3, rng), rng, experiment={"measure": "outputs"})
    assert found["answer"] == "yes" and found["holds"] and found["of bound"] < 1


@pytest.mark.parametrize("seed", range(4))
def test_the_true_network_of_a_monotone_game_has_the_least_decay_rate(seed):
    rng = np.random.default_rng([seed, 29])
    matrix, offset = games.monotone(rng)
    scenario = games.scenario_of(matrix, offset, rng)
    design, plants = neuroctl.design(scenario), scenario.plants()
    A, B, C = (linalg.block_diag(*(getattr(plant, key) for plant in plants)) for key in "ABC")
    on_x, on_zeta = (linalg.block_diag(*(agent.K[:, part] for agent in design.agents)) for part in np.s_[:-1, -1:])
    into = linalg.block_diag(*(agent.Pi_hat for agent in design.agents))
    loop = np.block([[A + B @ on_x, B @ on_zeta], [into @ matrix @ C, 0 * matrix]])
    assert np.linalg.eigvals(loop).real.max() < -min(agent.decay_rate for agent in design.agents)
    assert design.verdict.answer == "yes"


def test_a_game_that_is_not_monotone_is_refused_for_that():
    scenario = games.scenario_of(np.array([[1.0, 2], [2, 1]]), np.ones(2), np.random.default_rng(0))
    with pytest.raises(neuroctl.NoDesignError, match="not strongly monotone"):
        neuroctl.design(scenario)
