"""Offsets, the closest approach, the separation, and errors along a chain."""

import itertools
import json
from types import SimpleNamespace

import numpy as np
import pytest

import neuroctl
from neuroctl import Agent, InputError, NoDesignError, Scenario
from neuroctl.designs.spacing import closest_approach
from plant_bridge import LinearPlant

pytestmark = pytest.mark.filterwarnings("ignore::neuroctl.NeuroctlWarning")


def car(place):
    return LinearPlant([[0, 1, 0], [0, 0, 1], [0, 0, -2]], [[0], [0], [2]], [[1, 0, 0]], x0=[place, 0, 0])


def platoon(cars, **keys):
    agents = [Agent(name="c0", target=20.0, plant=car(0), **keys)]
    agents += [Agent(name=f"c{i}", offsets={f"c{i - 1}": -10}, plant=car(-10 * i), **keys) for i in range(1, cars)]
    return Scenario(agents=agents)


def codes(verdict):
    return {finding.code for finding in verdict.findings}


@pytest.mark.parametrize(("agents", "samples"), [(2, 2), (5, 300), (120, 30), (400, 4)])
def test_the_closest_approach_is_that_of_a_fine_search(agents, samples):
    rng = np.random.default_rng(agents)
    places = rng.uniform(0, 50, (agents, 3)) + np.cumsum(rng.normal(size=(samples, agents, 3)), axis=0)
    design = SimpleNamespace(separation=1.0, game=SimpleNamespace(costs=dict.fromkeys(range(agents))))
    found = closest_approach(design, np.arange(samples), places.reshape(samples, -1))
    first, second = np.array(list(itertools.combinations(range(agents), 2))).T
    gaps = places[:, first] - places[:, second]
    least = min(np.linalg.norm(gaps[:-1] + s * np.diff(gaps, axis=0), axis=2).min() for s in np.linspace(0, 1, 101))
    assert least - 0.01 <= found.distance <= least + 1e-9
    gap = places[:, found.agents[0]] - places[:, found.agents[1]]
    then = [np.interp(found.time, np.arange(samples), column) for column in gap.T]
    assert np.linalg.norm(then) == pytest.approx(found.distance)


def test_offsets_put_each_agent_in_its_place_and_the_results_tell_the_closest_approach(tmp_path):
    result = neuroctl.run(platoon(3).changed({"separation": 5}), units="lif", out=tmp_path)
    run = result.runs["lif"]
    assert result.verdict.answer == "yes"
    np.testing.assert_allclose(run.y[-1], [20, 10, 0], atol=1)
    stored = json.loads((tmp_path / "summary.json").read_text())["runs"]["lif"]["closest_approach"]
    assert stored["distance"] == pytest.approx(-np.diff(run.y).max())
    assert "At their closest" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_way_through_another_agent_is_a_no_however_the_design_came_by_it(tmp_path):
    scenario = platoon(2).changed({"separation": 5})
    design = neuroctl.design(scenario)
    overtaking = scenario.changed({"agents.c1.offsets": {"c0": 10}})
    later = scenario.changed({"agents.c1.schedule": [{"time": 50, "target": 10}]})
    stored = neuroctl.load_design(design.save(tmp_path / "design.json"))
    assert stored.verdict.answer == "yes"
    for crossing in (neuroctl.design(overtaking), neuroctl.design(later), stored.with_targets({"c1": [10]})):
        assert codes(crossing.verdict) == {"too-close"}
        with pytest.raises(NoDesignError, match="separation"):
            neuroctl.export(crossing, to="c", out=tmp_path)
    assert stored.with_targets({"c1": [10]}).with_targets({"c1": [-12]}).verdict.answer == "yes"
    wider = neuroctl.run(scenario.changed({"separation": 11}), design=stored, units="lif")
    assert codes(wider.verdict) == {"too-close", "came-too-close"}


def test_a_run_from_another_start_is_held_to_the_separation():
    design = neuroctl.design(platoon(2).changed({"separation": 5}))
    assert codes(neuroctl.simulate(design, [car(0), car(8)])) == {"came-too-close"}


def test_errors_that_grow_along_a_chain_are_named():
    """With two integrators in each loop, no controller that hears only its predecessor is string stable."""
    chain = platoon(8, exosystem=[[0, 1], [0, 0]]).changed({"agents.c0.target": 0, "move_time": 3})
    result = neuroctl.run(chain.changed({"agents.c0.schedule": [{"time": 2, "target": 20}]}), units="analogue")
    strays = np.abs(np.diff(result.runs["analogue"].y) + 10).max(axis=0)
    assert strays[-1] > 2 * strays[0] and codes(result.verdict) == {"errors-grow"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"agents.c1.target": 3}, "needs one cost"),
        ({"agents.c1.neighbors": ["c2"]}, "one for each of the neighbors"),
        ({"agents.c2.offsets": {"c0": [1], "c1": [1, 2]}}, "one number for each output"),
        ({"agents.c1.offsets": {"c9": 1}}, "is no agent"),
        ({"agents.c2.offsets": {"c1": [1, 2]}, "separation": 1}, "as many outputs"),
    ],
)
def test_a_formation_that_makes_no_sense_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        platoon(3).changed(keys).game()
