"""The watchdog and the trip levels: in Python, in both kinds of C, in the sketch and in Verilog."""

import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import chips
import guarding
import nir
import numpy as np
import pytest
from loops import c_tick
from support import needs_compiler, slow_cases

import neuroctl
from neuroctl import SteppingController
from neuroctl.checking.guard import response_time
from neuroctl.deploy.recorded_ticks import record_ticks

pytestmark = [pytest.mark.filterwarnings("ignore::neuroctl.NeuroctlWarning"), pytest.mark.xdist_group("watchdog")]
SAFE, TRIP = 5.0, 100.0


def needs(*tools):
    return pytest.mark.skipif(bool(chips.missing(*tools)), reason=chips.missing(*tools) or "")


@pytest.mark.parametrize("seed", [3, *slow_cases(0, 1, 2)])
@pytest.mark.parametrize("integer", [False, True])
def test_a_healthy_rig_is_never_stopped_and_a_broken_one_always(seed, integer):
    case = guarding.watched_rig(seed + 4 * integer)
    keys = {"integer": integer}
    if not integer:  # the moves of this run go beyond the integer form's default range
        assert guarding.healthy_run(*case, seed) is None
    for fault in guarding.FAULTS:
        for at_rest in (False, True):
            delay, overshoot = guarding.broken_run(*case, fault, at_rest, **keys)
            # A rounded reading that freezes at the target shows only once the input has crept away.
            harmless = (seed == 3 or integer) and (fault, at_rest) == ("frozen sensor", True) and overshoot < 1
            assert 0 < delay < 8 or harmless


@pytest.fixture(scope="module")
def oven():
    changes = {"agents.oven.safe_inputs": [SAFE], "agents.oven.trip_levels": [0, TRIP]}
    return neuroctl.design(neuroctl.load_scenario("oven").changed(changes))


@pytest.fixture(scope="module")
def chip(oven):
    return oven.under(neuroctl.Hardware(sensor_bits=10, sensor_ranges=[0, 128]))


class Faulty:
    """The design's central model, whose reading `misread` makes of the true ones so far."""

    def __init__(self, design, fault):
        agent = design.agent()
        self.plant, self.fault = agent.central_plant(agent.start, agent.start_inputs), fault
        self.inputs, self.u0, self.readings = 1, np.zeros(1), []

    def start(self, dt):
        self.stepper, self.rng = self.plant.start(dt), np.random.default_rng(0)
        self.step(np.zeros(1))
        return self

    def step(self, level):
        broken = len(self.readings) > 150
        self.stepper.step(level * (not (broken and self.fault == "dead")))
        reading = self.stepper.y + 0.3 * self.rng.normal()
        misread = {"frozen": self.readings[-1:], "loose": [reading / 100 + 20], "trip": [reading + 30]}
        self.y = misread.get(self.fault, [reading])[0] if broken else reading
        self.readings.append(self.y)


def levels_under(tick, plant, ticks=400):
    plant.start(2.0)
    levels = []
    for _ in range(ticks):
        levels.append(tick(plant.y))
        plant.step(levels[-1])
    return np.ravel(levels)


FAULTS = ["none", "frozen", "loose", "dead", "trip"]


@needs_compiler
@pytest.mark.parametrize("fault", FAULTS)
def test_python_and_c_stop_in_the_same_tick(oven, fault, tmp_path):
    design = neuroctl.load_design(oven.save(tmp_path / "design.json"))
    controller = SteppingController(design)
    levels = levels_under(lambda y: controller.step(y).level, Faulty(design, fault))
    in_c = c_tick(neuroctl.export(design, to="c", out=tmp_path)[0], design.agent(), "lif")
    np.testing.assert_allclose(levels_under(lambda y: in_c(y, [])[2], Faulty(design, fault)), levels, atol=1e-9)
    assert (controller.stopped is None) == (fault == "none")
    assert controller.rig_answers == (fault in ("none", "trip"))
    within = 151 + round(4 * response_time(design.agent()) / 2) * (fault != "trip")
    assert (levels[within:] == SAFE).all() == (fault != "none")
    controller.reset()
    assert (controller.stopped, controller.rig_answers) == (None, True)


@needs_compiler
def test_the_c_is_made_safe_by_readings_that_are_not_finite(oven, tmp_path):
    source = neuroctl.export(oven, to="c", out=tmp_path)[0]
    (tmp_path / "main.c").write_text(f"""#include <math.h>
        #include "{source.name}"
        int main(void) {{
            {source.stem}_state state; double x = 20, impulse; unsigned char spikes[2];
            {source.stem}_reset(&state);
            for (int k = 0; k < 23; k++, x = k < 20 ? x : NAN) {source.stem}_step(&state, &x, 0, 0, spikes, &impulse);
            return (int)state.level[0];
        }}""")
    subprocess.run(["cc", "main.c", "-o", "main"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "main"], check=False).returncode == SAFE


def test_warn_and_earlier_designs_only_raise_the_flag(oven):
    agent = oven.agent()
    for safety in (replace(agent.safety, on_mismatch="warn"), None):
        controller = SteppingController(replace(oven, agents=(replace(agent, safety=safety),)))
        with pytest.warns(neuroctl.NeuroctlWarning, match="no longer answers"):
            levels = levels_under(lambda y, controller=controller: controller.step(y).level, Faulty(oven, "dead"))
        assert (controller.rig_answers, controller.stopped, levels[-1]) == (False, None, 100)


@needs(*chips.AVR_TOOLS, "iverilog", "vvp")
@pytest.mark.parametrize("fault", ["dead", "trip", *slow_cases("none", "frozen", "loose")])
def test_python_c_and_verilog_agree_bit_for_bit_and_fit_8_kb(chip, fault, tmp_path):
    run = record_ticks(chip, "lif", 290, [Faulty(chip, fault)])["oven"]
    assert run.ticks[-1].stopped == {"none": 0, "trip": 1}.get(fault, 2)
    assert not run.ticks[150].stopped
    case = (chip, "oven", "lif", run, tmp_path)
    given, figures = chips.on_avr(*case)
    np.testing.assert_array_equal(given, chips.answers(run))
    assert figures["flash"] <= 8192
    assert chips.in_icarus(*case)[0] == len(run.ticks)


@needs("iverilog", "vvp")
def test_the_serial_wrapper_gives_the_same_answers(chip, tmp_path):
    plant = Faulty(chip, "trip")
    plant.readings = [np.full(1, 20.0)] * 90
    run = record_ticks(chip, "lif", 70, [plant])["oven"]
    assert run.ticks[-1].stopped
    np.testing.assert_array_equal(chips.over_spi(chip, "oven", "lif", run, tmp_path), chips.answers(run))


@pytest.mark.skipif(not shutil.which("verilator"), reason="needs verilator")
@pytest.mark.parametrize("units", ["lif", "coupled"])
def test_verilator_has_no_warning(chip, motor_design, units, tmp_path):
    for design in (chip, motor_design.under(neuroctl.Hardware(tick=0.005, word_bits=20))):
        files = [
            path for path in neuroctl.export(design, to="verilog", units=units, out=tmp_path) if "_tb" not in path.name
        ]
        said = subprocess.run(
            ["verilator", "--lint-only", "-Wall", *files], capture_output=True, text=True, check=False
        )
        assert (said.returncode, said.stderr) == (0, "")


@pytest.fixture(scope="module")
def sketch(chip, tmp_path_factory):
    files = neuroctl.export(chip, to="c-integer", out=tmp_path_factory.mktemp("sketch"))
    (found,) = [path for path in files if path.suffix == ".ino" and path.parent.name == path.stem]
    return found


SAFE_DUTY = int(255 * SAFE / 100)


@needs(*chips.AVR_TOOLS, "avr-g++")
def test_the_sketch_trips_between_ticks_and_stops_for_a_dead_heater(sketch: Path, tmp_path):
    quarter_ticks = 500_000 * np.arange(1200)
    counts = np.where(np.arange(1200) == 102, 8 * (TRIP + 1), 8 * 20 + np.arange(1200) % 3)
    writes, _ = chips.sketch_on_avr(sketch, quarter_ticks, counts, tmp_path)
    assert writes[0, 1] == SAFE_DUTY
    assert writes[writes[:, 0] < 102][-1, 1] > 200
    assert [102, SAFE_DUTY] in writes.tolist()
    assert (writes[writes[:, 0] >= 102, 1] == SAFE_DUTY).all()
    writes, _ = chips.sketch_on_avr(sketch, quarter_ticks, 8 * 20 + np.arange(1200) % 3, tmp_path)
    assert writes[:, 1].max() > 200
    assert (writes[writes[:, 0] > 600, 1] == SAFE_DUTY).all()


@needs(*chips.AVR_TOOLS, "avr-g++")
def test_the_sketch_skips_ticks_when_it_is_behind_for_good(sketch, tmp_path):
    """Each pass takes a minute, so it falls behind by hours, and the clock wraps twice."""
    writes, _ = chips.sketch_on_avr(sketch, 60_000_000 * np.arange(160), 8 * 80 + np.arange(160) % 3, tmp_path)
    assert writes[1:, 0].tolist() == list(range(1, 160))


def test_the_other_exports_carry_the_safety_and_say_so(oven, tmp_path):
    with pytest.warns(neuroctl.NeuroctlWarning, match="leaves it to its host"):
        (graph,), (script,) = (neuroctl.export(oven, to=to, out=tmp_path) for to in ("nir", "brian2"))
    assert nir.read(graph).metadata["trip_levels"].tolist() == [[0, TRIP]]
    assert f'"safe_inputs": np.array([{SAFE}])' in script.read_text()
