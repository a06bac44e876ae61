"""What keeps a rig, and its owner's files, from harm when nothing is asked for."""

import json

import guarding
import numpy as np
import physics
import pytest
from support import RELEASED, cli, needs_compiler

import neuroctl
from neuroctl import InputError, NeuroctlError, NeuroctlWarning, SteppingController, StoppedError
from plant_bridge import LinearPlant

pytestmark = [pytest.mark.filterwarnings("ignore::neuroctl.NeuroctlWarning"), pytest.mark.xdist_group("defaults")]


@pytest.fixture(scope="module")
def oven():
    return guarding.guarded_rig(0)


@pytest.fixture
def sample(tmp_path):
    return neuroctl.init("oven", tmp_path)[0]


def codes(verdict):
    return [finding.code for finding in verdict.findings if finding.effect != "yes"]


def test_a_no_shows_in_the_status_and_is_neither_driven_nor_exported(sample, tmp_path):
    sample.write_text(sample.read_text().replace("[80.0]", "[800.0]"))
    sample.write_text(sample.read_text() + "[agents.plant]\nA = [[-0.01]]\nB = [[0.02]]\nC = [[1]]\n")
    out = tmp_path / "results"
    assert cli("design", sample, "--out", out).exit_code == 3
    for command in (["export", out, "--to", "c"], ["drive", sample, "--design", out]):
        refused = cli(*command, "--out", tmp_path / "next")
        assert refused.exit_code == 3 and "--force" in refused.stderr
        assert not list(tmp_path.glob("next/*"))
    assert cli("export", out, "--to", "c", "--force", "--out", tmp_path / "next").exit_code == 0
    assert "verdict of its design is no" in (tmp_path / "next" / "agent_oven_lif.h").read_text()


def test_a_runs_no_counts_for_the_design_in_its_folder(tmp_path):
    late = LinearPlant([[-0.01]], [[0.02]], [[1.0]], delay=60, x0=[20.0])
    scenario = neuroctl.load_scenario("oven").changed({"agents.oven.plant": late})
    assert neuroctl.design(scenario).verdict.answer == "yes"
    assert neuroctl.run(scenario, units="lif", out=tmp_path).verdict.answer == "no"
    with pytest.raises(NeuroctlError, match="is no"):
        neuroctl.export(tmp_path, to="c", out=tmp_path)


def test_a_target_past_a_trip_level_is_a_no():
    scenario = neuroctl.load_scenario("oven").changed({"agents.oven.trip_levels": [0, 70]})
    assert codes(neuroctl.design(scenario).verdict) == ["past-trip-level"]


@pytest.mark.parametrize(
    "engine", ["brian2", "exact", pytest.param("standalone", marks=[needs_compiler, pytest.mark.slow])]
)
def test_a_run_that_trips_on_its_way_says_so_on_every_engine(engine):
    """The angle is within its levels at rest, and the speed is not during the move."""
    scenario = neuroctl.load_scenario("motor").changed({"agents.motor.trip_levels": [[-9, 9], [-0.7, 0.7], [-99, 99]]})
    result = neuroctl.run(scenario, units="lif", engine=engine)
    assert "stopped" in codes(result.verdict)


def test_a_rig_that_integrates_is_not_driven_without_its_safe_input():
    rig, log, target, _ = guarding.guarded_rig(6)
    bench = physics.Bench(rig)
    scenario = physics.scenario_of(rig, target, log=log, device=bench, safe_inputs=None)
    with pytest.raises(InputError, match="Set safe_inputs"):
        neuroctl.drive(scenario, design=neuroctl.design(scenario), duration=100)
    assert bench.time == 0


def test_a_full_disk_does_not_hide_an_unsafe_stop(oven, tmp_path, monkeypatch):
    rig, log, target, design = oven

    class Fails(physics.Bench):
        def hold(self, inputs):
            if self.time > 30:
                raise OSError("unplugged")
            super().hold(inputs)

    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr("neuroctl.runtime.driving.write_json", full)
    with pytest.raises(StoppedError, match="COULD NOT BE MADE SAFE.*No space"):
        neuroctl.drive(physics.scenario_of(rig, target, log=log, device=Fails(rig)), design=design, out=tmp_path)


def test_the_same_target_is_no_change_and_a_ramp_of_targets_arrives(oven):
    rig, _, target, design = oven

    def outputs(targets):
        controller, bench = SteppingController(design), physics.Bench(rig)
        for wanted in targets:
            if wanted is not None:
                controller.set_target(wanted)
            guarding.closed(controller, bench, controller.dt)
        return np.array(bench.trace)[:, 1]

    np.testing.assert_array_equal(outputs([target + 5] * 300), outputs([target + 5] + [None] * 299))
    ramp = np.linspace(target - 20, target + 20, 1500)
    assert np.abs(outputs(ramp) - ramp[:, 0])[700:].max() < 4


@pytest.mark.parametrize("bad", [-127.0, np.nan, np.inf, 1e300])
def test_glitches_change_nothing_that_matters_and_a_run_of_them_is_a_stop(oven, bad):
    rig, _, target, design = oven
    controller, bench, response = guarding.warmed_up(rig, design, 0)
    first, rng = len(bench.trace), np.random.default_rng(0)
    guarding.closed(controller, bench, 20 * response, lambda: [bad] if rng.random() < 0.05 else bench.read())
    assert controller.stopped is None
    assert np.abs(np.array(bench.trace[first:])[:, 1] - target).max() < 1.5
    levels = [controller.step([bad]).level[0] for _ in range(9)]
    assert "bad readings in a row" in controller.stopped and levels[-1] == 0


@pytest.mark.parametrize("name", ["design-1.json", "design-2-yes.json", "design-3.json"])
def test_old_designs_and_impulses_stop_for_a_dead_sensor(name):
    design = neuroctl.load_design(RELEASED / name)
    agent = design.agents[0]
    controller = SteppingController(design, agent.name)
    for _ in range(100_000):
        tick = controller.step(agent.start[: len(agent.state_names)])
        if controller.stopped:
            break
    assert controller.stopped and not tick.level.any() and not tick.impulse.any()


def test_nothing_of_the_users_is_overwritten(oven, motor_design, tmp_path):
    files = neuroctl.export(oven[3], to="c-integer", out=tmp_path)
    board, sketch = (next(path for path in files if path.name.endswith(end)) for end in ("_board.h", ".ino"))
    board.write_text("// my pins")
    sketch.write_text("// my loop")
    with pytest.warns(NeuroctlWarning, match="is kept in"):
        neuroctl.export(oven[3], to="c-integer", out=tmp_path)
    assert board.read_text() == "// my pins"
    assert [path.read_text() for path in (tmp_path / "earlier").rglob("*.ino")] == ["// my loop"]
    for example in ("oven", "oven", "motor"):
        neuroctl.design(example, out=tmp_path / "results")
    (kept,) = (tmp_path / "results" / "earlier").rglob("design.json")
    assert json.loads(kept.read_text())["agents"][0]["name"] == "oven"


def test_an_assumed_time_unit_is_no_plain_yes(sample):
    sample.write_text("\n".join(line for line in sample.read_text().splitlines() if "time_unit" not in line))
    assert codes(neuroctl.design(sample).verdict) == ["time-unit"]


def test_two_devices_that_share_a_name_are_not_read_as_one(tmp_path):
    rows = [f"{t},{device},{name},{t % 7 + k}" for t in range(99) for k, device in enumerate("ab") for name in "uy"]
    (tmp_path / "log.csv").write_text("\n".join(["time (s),device,name,value", *rows]))
    with pytest.raises(InputError, match="device"):
        neuroctl.read_log(tmp_path / "log.csv", inputs="u", outputs="y")


def test_a_run_that_ends_in_a_move_is_not_above_its_certificate():
    plant = LinearPlant([[0, 1], [0, -1]], [[0], [1]], [[1, 0]])
    agent = neuroctl.Agent(name="a", target=1, plant=plant, schedule=[{"time": 100, "target": [2.0]}])
    assert not codes(neuroctl.run(neuroctl.Scenario(agents=[agent]), units="lif", duration=104).verdict)


def test_the_default_dt_does_not_make_a_sound_loop_diverge():
    turning = {"W": np.zeros((2, 2)), "E": [[0, -0.2], [0.2, 0]], "V": [[-1, 0]], "omega0": [10, 0]}
    plant = LinearPlant([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], **turning)
    agent = neuroctl.Agent(name="a", target=0, frequencies=[0.2], plant=plant, experiment={"measure": "outputs"})
    run = neuroctl.run(neuroctl.Scenario(agents=[agent]), units="lif").runs["lif"]
    assert np.abs(run.y[-20:]).max() < 1


@pytest.mark.slow
def test_many_periodic_loads_get_a_design_or_a_reason():
    scenario = neuroctl.load_scenario("oven").changed({"agents.oven.frequencies": [0.005 * k for k in range(1, 7)]})
    try:
        answer = neuroctl.design(scenario).verdict
    except neuroctl.NoDesignError as refusal:
        answer = refusal.verdict
    assert answer.answer == "yes" or all(finding.message for finding in answer.findings)
