import json
import os
import re
import shlex
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
from support import HOSTILE, MOTOR, RELEASED, cli, spikes_of

import neuroctl
from neuroctl import InputError, NeuroctlWarning
from neuroctl.report import page
from plant_bridge import LinearPlant


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_example_runs_with_no_compiler_and_writes_the_documented_files(tmp_path):
    command = [sys.executable, "-m", "neuroctl", "run", "spacecraft", "--out", tmp_path, "--verbose"]
    bare = os.environ | {"PATH": "", "CC": "absent", "CXX": "absent", "PYTHONUTF8": "1"}
    done = subprocess.run(command, env=bare, capture_output=True, encoding="utf-8", check=False)
    assert done.returncode == 0, done.stderr
    assert "T = 80, rank 12" in done.stdout
    assert "warning" not in done.stderr.lower()
    design, summary = (json.loads((tmp_path / f"{name}.json").read_text()) for name in ("design", "summary"))
    assert (design["format"], summary["format"]) == (4, 1)
    assert {"name", "K", "Pi", "Pi_hat", "decay_rate"} <= design["agents"][0].keys()
    assert 0 < design["certificate"]["lif"]["delta"] < design["certificate"]["coupled"]["delta"]
    assert summary["equilibrium"]["sc2"] == pytest.approx([-5, 9])
    for units, count in (("analogue", 0), ("lif", 4), ("coupled", 3)):
        with np.load(tmp_path / f"{units}.npz") as run:
            assert run["y"].shape == (len(run["t"]), 14)
            assert len(run["spike_times"]) == len(run["spike_agents"]) == summary["runs"][units]["spikes"]
            assert set(run["spike_units"]) == set(range(count))
    report = Page(tmp_path / "report.html")
    assert len(report.sources) == len(list(tmp_path.glob("*.png"))) == 12
    assert all(source.startswith("data:image/png") for source in report.sources)


def test_a_coarse_dt_exits_4_and_gives_one_that_works(tmp_path, spacecraft_design):
    stored = [
        "run",
        "spacecraft",
        "--design",
        spacecraft_design.save(tmp_path / "d.json"),
        "--units",
        "lif",
        "--out",
        tmp_path,
    ]
    failed = cli(*stored, "--dt", 0.02)
    assert failed.exit_code == 4
    assert json.loads((tmp_path / "summary.json").read_text())["runs"]["lif"]["status"] == "diverged"
    assert np.load(tmp_path / "lif.npz")["diverged"]
    assert "Diverged" in Page(tmp_path / "report.html").text
    mended = cli(*stored, "--no-report", "--dt", re.search(r"use --dt ([\d.]+)", failed.stderr)[1])
    assert mended.exit_code == 0
    assert "still holds report.html from an earlier run" in mended.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "spacecarft"], "did you mean 'spacecraft'"),
        (["run", "absent.toml"], "absent.toml: no such file"),
        (["run", "motor", "--units", "lig"], "did you mean 'lif'"),
        (["run", "motor", "--dt", "-1"], "dt: must be greater than 0"),
        (["run", "hardware", "--engine", "exact"], "cannot honour hardware.tick"),
        (["run", "ring", "--design", RELEASED / "design-1.json"], "design again"),
        (["design", "motor", "--out", __file__], "cannot be written"),
        (["export", __file__, "--to", "c"], "is not a whole design"),
        (["sweep", "motor", "--set", "units.laek=1"], "did you mean 'leak'"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = cli(*arguments)
    assert result.exit_code == 2
    assert message in result.stderr
    assert not list(tmp_path.iterdir())


def test_data_that_support_no_design_exit_3(tmp_path):
    assert cli("init", "--out", tmp_path).exit_code == 0
    log = tmp_path / "motor.csv"
    log.write_text("\n".join(log.read_text().split("\n")[:6]))
    result = cli("design", tmp_path / "motor.toml", "--out", tmp_path)
    assert result.exit_code == 3
    assert "agent 'motor': too few samples" in result.stderr


def test_an_interrupt_exits_130_and_leaves_earlier_results_whole(tmp_path, monkeypatch):
    assert cli("run", "motor", "--units", "lif", "--no-report", "--out", tmp_path).exit_code == 0
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(page, "write_report", interrupt)
    assert cli("run", "motor", "--units", "lif", "--duration", 1, "--out", tmp_path).exit_code == 130
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_hostile_names_and_unlike_agents_stay_text_in_the_report_and_the_tables(tmp_path):
    scenario = tmp_path / "odd.toml"
    scenario.write_text(f"""
        name = {json.dumps(HOSTILE)}
        [[agents]]
        name = {json.dumps(HOSTILE)}
        target = [1, 2]
        plant = {{ A = [[-1, 0], [1, -1]], B = [[1, 0], [0, 1]] }}
        [[agents]]
        name = "_$x^$=1+1"
        R_ii = 1
        R_ij = {{ {json.dumps(HOSTILE)} = [[-1, 0.5]] }}
        plant = {{ A = -1, B = 1, x0 = 2 }}
    """)
    result = cli("run", scenario, "--out", tmp_path / "out", "--units", "coupled")
    assert result.exit_code == 0
    assert "[red]" in result.stdout
    assert "\x1b" not in result.stdout
    report = Page(tmp_path / "out/report.html")
    assert "script" not in report.tags
    assert "<script>alert(1)</script>" in report.text
    assert neuroctl.load_design(tmp_path / "out").agents[0].name == HOSTILE


def test_a_design_survives_its_file(tmp_path, pair_design, motor_design):
    for design in (pair_design, motor_design):
        first = design.save(tmp_path / "first.json")
        loaded = neuroctl.load_design(first)
        assert loaded.save(tmp_path / "second.json").read_text() == first.read_text()
        assert spikes_of(neuroctl.simulate(loaded, duration=1)) == spikes_of(neuroctl.simulate(design, duration=1))


def test_an_edited_design_loses_its_certificate(tmp_path, motor_design):
    path = motor_design.save(tmp_path / "design.json")
    content = json.loads(path.read_text())
    content["agents"][0]["spike_weight"]["lif"][0] *= 2
    path.write_text(json.dumps(content))
    assert neuroctl.load_design(path).certificate["lif"].delta is None
    with pytest.warns(NeuroctlWarning, match="edited"):
        neuroctl.run("motor", design=path, units="lif", duration=1)
    for change, message in (
        ({"format": 9}, "upgrade neuroctl"),
        ({"certificate": {"lif": content["certificate"]["lif"] | {"epsilon": -1}}}, "must be greater than 0"),
        ({"agents": [{"name": "a"}]}, "K: is missing"),
    ):
        path.write_text(json.dumps(content | change))
        with pytest.raises(InputError, match=message):
            neuroctl.load_design(path)


def test_a_released_design_in_integers_gives_its_spikes():
    controller = neuroctl.SteppingController(RELEASED / "design-2.json", units="coupled")
    for measured, *spikes in np.loadtxt(RELEASED / "ticks-2.txt"):
        assert np.bincount(controller.step([measured]).spikes, minlength=2).tolist() == spikes


@pytest.mark.parametrize("integer", [False, True])
def test_a_design_of_format_3_gives_its_spikes(integer):
    controller = neuroctl.SteppingController(RELEASED / "design-3.json", integer=integer)
    for measured, *spikes in np.loadtxt(RELEASED / "ticks-3.txt")[:, 3 * integer : 3 * integer + 3]:
        assert np.bincount(controller.step([measured]).spikes, minlength=2).tolist() == spikes


def test_files_of_released_formats_still_open():
    design = neuroctl.load_design(RELEASED / "design-1.json")
    result = neuroctl.run(RELEASED / "scenario-1.toml", design=design, units="lif")
    assert design.certificate["lif"].delta > result.runs["lif"].audit.observed_delta
    assert result.runs["lif"].y[-1] == pytest.approx([1.0, 2.0], abs=0.1)


@pytest.mark.filterwarnings("ignore::neuroctl.NeuroctlWarning")
def test_the_report_copes_with_a_start_at_the_equilibrium(tmp_path):
    agent = neuroctl.Agent(name="still", target=0, plant=LinearPlant(MOTOR.A, MOTOR.B, MOTOR.C))
    neuroctl.run(neuroctl.Scenario(agents=[agent]), out=tmp_path, units="lif")
    assert json.loads((tmp_path / "summary.json").read_text())["runs"]["lif"]["final_E_F"] is None


def test_every_public_name_loads():
    assert all(getattr(neuroctl, name).__name__ == name for name in neuroctl.__all__)


def test_a_newcomers_slips_are_answered_with_the_fix(tmp_path):
    scenario, log = neuroctl.init("motor", tmp_path / "my rig")
    assert "`neuroctl init` writes" in " ".join(cli("run", log).stderr.split())
    assert shlex.split(cli("init", "motor", "--out", scenario.parent).stdout.split("Next:")[1])[-1] == str(scenario)
    scenario.write_text(scenario.read_text() + "\nhardware.sensor_bits = 10\n")
    assert "a line [hardware]" in " ".join(cli("design", scenario).stderr.split())
