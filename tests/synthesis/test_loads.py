"""Measured loads, on an oven with a draught that is logged."""

import numpy as np
import pytest
from loops import c_tick
from scipy import signal
from support import needs_compiler

import neuroctl
from neuroctl import Log, SteppingController

pytestmark = [pytest.mark.filterwarnings("ignore::neuroctl.NeuroctlWarning"), pytest.mark.xdist_group("loads")]
# The heater, the air and the sensor. The draught cools the air through a lag of its own.
A = np.array([[-1 / 10, 0, 0, 0], [1 / 80, -1 / 80, 0, -1 / 80], [0, 1 / 6, -1 / 6, 0], [0, 0, 0, -1 / 15]])
B = np.array([[2 / 10, 0], [0, 0], [0, 0], [0, 3 / 15]])
PHI, GAMMA = signal.cont2discrete((A, B, np.eye(4), np.zeros((4, 2))), 2.0)[:2]
REST = np.array([50.0, 10.0])


def run(law, draught):
    """Return the rows [input, reading, draught]."""
    rng, x, rows = np.random.default_rng(0), -np.linalg.solve(A, B @ REST), []
    for k, load in enumerate(draught):
        readings = np.array([x[2], load]) + 0.03 * rng.standard_normal(2)
        rows.append([law(k, readings), *readings])
        x = PHI @ x + GAMMA @ [rows[-1][0], load]
    return np.array(rows)


def recorded(seed):
    rng = np.random.default_rng(seed)
    power, draught = np.repeat(rng.uniform(30, 70, 40), 40), np.repeat(rng.uniform(6, 14, 30), 55)[:1600]
    return run(lambda k, _: power[k], draught).T


def designed(**signals):
    log = Log(sample_time=2.0, **signals)
    return neuroctl.design(
        neuroctl.Scenario(agents=[neuroctl.Agent(name="oven", target=70, input_limits=[0, 100], log=log)])
    )


@pytest.fixture(scope="module")
def design():
    u, y, w = recorded(1)
    return designed(inputs=u, outputs=y, loads=w)


def after_a_load_step(design, step, measured=2):
    stride, level = round(design.agent().step / 2), [REST[0]]

    def law(k, readings):
        if not k % stride:
            level[:] = step(readings[:measured])
        return level[0]

    return np.abs(run(law, np.r_[np.full(300, 10.0), np.full(300, 14.0)])[300:, 1] - 70).max()


def stepping(design, **keys):
    controller = SteppingController(design, **keys)
    controller.reset(REST[:1])
    return lambda readings: controller.step(readings).level


@pytest.mark.parametrize("integer", [False, True])
def test_a_measured_load_at_least_halves_the_error_after_its_step(design, integer, tmp_path):
    """The rival is designed from a log with no draught at all, so its feedback is as good."""
    power = recorded(1)[0]
    calm = run(lambda k, _: power[k], np.full(1600, 10.0))
    rival = designed(inputs=calm[:, 0], outputs=calm[:, 1])
    stored = neuroctl.load_design(design.save(tmp_path / "design.json"))
    assert stored.verdict.answer == "yes"
    assert (
        after_a_load_step(stored, stepping(stored, integer=integer)) < after_a_load_step(rival, stepping(rival), 1) / 2
    )


@needs_compiler
def test_the_c_feeds_it_forward_too(design, tmp_path):
    in_c = c_tick(neuroctl.export(design, to="c", out=tmp_path)[0], design.agent(), "lif")
    controller = SteppingController(design)
    errors = [
        after_a_load_step(design, step)
        for step in (lambda readings: in_c(readings, [])[2], lambda readings: controller.step(readings).level)
    ]
    assert errors[0] == pytest.approx(errors[1], rel=1e-6)


@pytest.mark.parametrize("units", ["lif", "recurrent"])
def test_it_runs_in_brian2(design, units):
    run = neuroctl.simulate(design, units=units)
    assert run.status == "ok" and abs(run.y[-1, 0] - 70) < run.design.certificate[units].output_bounds["oven"][0]


def test_a_later_log_with_other_loads_agrees(design):
    u, y, w = recorded(2)
    assert neuroctl.check(design, Log(sample_time=2.0, inputs=u, outputs=y, loads=w)).answer == "yes"


def test_a_load_that_is_named_as_a_sensor_is_no_worse():
    u, y, w = recorded(1)
    assert designed(inputs=u, outputs=y, sensors=w).verdict.answer == "yes"


class Oven:
    input_names, measured_names = ("power",), ("draught", "air")

    def __init__(self):
        self.x, self.power = -np.linalg.solve(A, B @ REST), REST[0]

    def read(self):
        return [REST[1], self.x[2]]

    def hold(self, inputs):
        self.power = inputs[0]

    def advance(self, seconds):
        self.x = PHI @ self.x + GAMMA @ [self.power, REST[1]]


def test_a_recording_keeps_the_loads_apart_from_the_sensors(tmp_path):
    log = {"file": "later.csv", "inputs": "power", "outputs": "air", "loads": "draught"}
    keys = {"device": Oven(), "experiment": {"sample_time": 2, "samples": 50}}
    agent = neuroctl.Agent(name="oven", target=70, input_limits=[0, 100], log=log, **keys)
    (log,) = neuroctl.record(neuroctl.Scenario(agents=[agent]), out=tmp_path).logs["oven"]
    assert (log.loads, log.state_names) == (1, ("air", "draught"))
    assert (log.x[:, 1] == REST[1]).all()
