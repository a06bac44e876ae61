"""One verdict, and all its views."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal
from support import RELEASED, ROOT, cli, random_input, response

import neuroctl
from neuroctl import Finding, Verdict
from neuroctl.common.findings import KNOWN_CODES

OPENINGS = {"yes": "Yes, ", "only-if": "Only if ", "no": "No: "}
pytestmark = pytest.mark.filterwarnings("ignore::neuroctl.NeuroctlWarning")


def test_the_page_of_diagnoses_has_each_code_once_and_each_code_is_in_use():
    listed = re.findall(r"^- `([a-z-]+)`", (ROOT / "docs/diagnoses.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert sorted(code for code in listed if code not in OPENINGS) == sorted(KNOWN_CODES)
    checks = [path for path in (ROOT / "neuroctl").rglob("*.py") if path.name != "findings.py"]
    source = "".join(path.read_text(encoding="utf-8") for path in checks)
    assert [code for code in KNOWN_CODES if f'"{code}"' not in source] == []


def test_the_answer_is_the_worst_effect():
    note, condition = Finding("backlog", "yes", "a"), Finding("unseen-resonance", "only-if", "b")
    assert Verdict().answer == Verdict((note,)).answer == "yes"
    assert Verdict((condition, note)).answer == "only-if"
    assert Verdict((note, Finding("no-bound", "no", "c"), condition)).answer == "no"
    with pytest.raises(ValueError, match="not known"):
        Finding("made-up", "no", "d")


def scenario_file(folder, answer):
    rng = np.random.default_rng(0)
    u = random_input(rng, 900, 1, 12)
    if answer == "only-if":
        u = signal.lfilter(*signal.butter(4, 0.03), np.random.default_rng(0).normal(size=(900, 1)), axis=0)
    y = response(np.array([[0, 1], [-40, -4]]), np.array([[0], [40]]), u, 0.02)[:, 0]
    np.savetxt(folder / "log.csv", np.c_[u, y + 0.01 * y.std() * rng.normal(size=900)], delimiter=",")
    limits = "input_limits = [[-1, 0.01]]" if answer == "no" else ""
    log = '{ file = "log.csv", inputs = [1], outputs = [2], sample_time = 0.02 }'
    (folder / "rig.toml").write_text(f'[[agents]]\nname = "rig"\ntarget = [0.1]\n{limits}\nlog = {log}\n')
    return folder / "rig.toml"


def assert_all_views_agree(done, folder, answer):
    design = neuroctl.load_design(folder)
    stored, summary = (json.loads((folder / f"{name}.json").read_text()) for name in ("design", "summary"))
    assert design.verdict.answer == stored["verdict"]["answer"] == summary["verdict"]["answer"] == answer
    assert done.stdout.startswith(f"Will it work?    {OPENINGS[answer]}")
    assert [Finding(**entry) for entry in stored["verdict"]["findings"]] == list(design.verdict.findings)
    assert all(entry in summary["verdict"]["findings"] for entry in stored["verdict"]["findings"])
    assert all(finding.message in done.stderr for finding in design.verdict.findings)


@pytest.mark.parametrize("answer", OPENINGS)
def test_the_design_the_terminal_and_both_files_agree(answer, tmp_path):
    done = cli("run", scenario_file(tmp_path, answer), "--units", "lif", "--no-report", "--out", tmp_path)
    assert done.exit_code == 3 * (answer == "no")
    assert_all_views_agree(done, tmp_path, answer)


def test_a_design_of_format_1_gets_a_verdict(tmp_path):
    stored = ["--design", RELEASED / "design-1.json", "--units", "lif", "--no-report", "--out", tmp_path]
    assert_all_views_agree(cli("run", RELEASED / "scenario-1.toml", *stored), tmp_path, "yes")


@pytest.mark.parametrize("answer", OPENINGS)
def test_a_design_of_format_2_keeps_the_answer_that_it_had(answer, tmp_path):
    """That release wrote these files, and opened with "Yes", "Only if" and "It is not certified"."""
    design = neuroctl.load_design(RELEASED / f"design-2-{answer}.json")
    assert design.verdict.answer == answer
    expected = {"yes": [], "only-if": ["unseen-resonance"], "no": ["out-of-reach"]}
    assert [finding.code for finding in design.verdict.findings] == expected[answer]
    stored = ["--design", RELEASED / f"design-2-{answer}.json", "--units", "lif", "--no-report", "--out", tmp_path]
    assert_all_views_agree(cli("run", scenario_file(tmp_path, answer), *stored), tmp_path, answer)


def test_a_design_with_no_bound_is_never_a_yes(motor_design):
    bare = neuroctl.Design(motor_design.agents, dict.fromkeys(("lif", "coupled"), neuroctl.Certificate()))
    assert bare.verdict.answer == "no"
    assert replace(motor_design, findings=()).verdict.answer == "yes"


def test_a_run_that_contradicts_the_design_makes_the_answer_no():
    miswired = {"A": [[0, 1, 0], [0, -2, 40], [0, -1.5, -25]], "B": [[0], [0], [-10]], "C": [[1, 0, 0]]}
    with pytest.raises(neuroctl.DivergenceError) as failure:
        neuroctl.run(neuroctl.load_scenario("motor").changed({"agents.motor.plant": miswired}), units="lif")
    result = failure.value.result
    assert (result.design.verdict.answer, result.verdict.answer) == ("no", "no")
    assert [finding.code for finding in result.verdict.findings] == ["diverged", "stopped"]


def test_a_refusal_is_a_view_of_its_finding():
    log = neuroctl.Log(sample_time=1, inputs=np.arange(9), outputs=np.arange(9) ** 2)
    with pytest.raises(neuroctl.NoDesignError) as refusal:
        neuroctl.design(neuroctl.Scenario(agents=[neuroctl.Agent(name="rig", target=1, log=log)]))
    (finding,) = refusal.value.verdict.findings
    assert (finding.code, finding.effect, finding.agent) == (refusal.value.cause, "no", "rig")
    assert str(refusal.value).endswith(str(finding))


def test_the_oven_says_little_and_verbose_gives_the_tables(tmp_path):
    done = cli("run", "oven", "--out", tmp_path)
    assert len(done.output.splitlines()) <= 20
    assert "Margins on the central model" in cli("design", "oven", "--out", tmp_path, "--verbose").stdout
    # Both count what is not the bias.
    runs = json.loads((tmp_path / "summary.json").read_text())["runs"]
    assert runs["analogue"]["total_impulse"] == pytest.approx(runs["lif"]["total_impulse"], rel=0.5)
