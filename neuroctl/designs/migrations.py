"""Stored designs of released formats, brought up to today's."""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from neuroctl.common.errors import InputError
from neuroctl.common.findings import FROM_RUNS

FORMAT = 4

# Formats 1 and 2 kept their findings as sentences alone. Those releases are frozen, and so are these parts of them.
_ABOUT_LOGS = (
    ("would go unseen, and could make the loop fail", "unseen-resonance", "only-if"),
    ("makes a single step", "single-step", "only-if"),
    ("the log drifts", "drift", "only-if"),
    ("a drift explains", "drift", "yes"),
    ("a dead time of", "dead-time", "yes"),
    ("eave `states` out", "hidden-states", "yes"),
    ("the residual is not white", "residual-not-white", "yes"),
    ("the margins are thin", "thin-margins", "yes"),
    ("sampled too slowly", "sampled-too-slowly", "yes"),
    ("too much noise", "too-noisy", "yes"),
    ("is not linear", "not-linear", "only-if"),
    ("a linear model does not explain", "not-linear", "yes"),
    ("which cannot tell a dead time or a lag", "input-not-excited", "yes"),
)
_ABOUT_DESIGNS = (
    (r"from \S+ s on, ", "later-target", "no"),
    (r"there is no bound for agent ", "out-of-reach", "no"),
    (r"the ideal loop has a bound, but not the real one", "no-bound-on-hardware", "no"),
    (r"the design stands, but has no bound", "no-bound", "no"),
    (r"no bound holds: ", "design-edited", "no"),
    (r"epsilon = ", "epsilon-not-met", "yes"),
    (r".*its own log; design again$", "other-log", "only-if"),
    (r".*does not cover it; design again$", "plant-outside-set", "no"),
    (r"the scenario's .* and are ignored$", "ignored-options", "yes"),
)


def migrated(content: dict[str, Any], path: Path) -> dict[str, Any]:
    if content["format"] == 1:
        _from_1(content)
    if content["format"] == 2:
        _from_2(content)
    if content["format"] == 3:
        _from_3(content, path)
    if content["format"] != FORMAT:
        raise InputError(f"format {content['format']!r} is not known to this version; upgrade neuroctl")
    return content


def _from_1(content: dict[str, Any]) -> None:
    """Format 1 holds designs in continuous time, with the paper's start and no limits."""
    content["options"].get("design", {}).setdefault("move_time", None)
    content.update(format=2, conditions={})


def _from_2(content: dict[str, Any]) -> None:
    """Format 2 has warnings, and no findings."""
    findings = []
    about_logs = set()
    for agent in content["agents"]:
        models = agent["models"]
        point = models["point"]  # its first row stands in for the log's mean
        point["mean"] = point["x0"] + (point.get("inputs") or [0.0] * len(agent["K"]))
        lines = dict.fromkeys(filter(None, [*models["warnings"], models["doubt"]]))
        models["findings"] = [_log_finding(line, line == models["doubt"]) for line in lines]
        findings += [finding | {"agent": agent["name"]} for finding in models["findings"]]
        about_logs |= set(lines)
    for line in content["warnings"]:
        if not line.endswith(tuple(about_logs)):
            findings.append(_design_finding(line))
    for certificate in (*content["certificate"].values(), *(content.get("ideal_certificate") or {}).values()):
        certificate["finding"] = certificate["reason"] and _finding("no-bound", "no", certificate["reason"])
    # Some of its bounds on real hardware do not hold. Those are withdrawn, and the rest stay.
    content.update(format=3, verdict={"findings": findings}, prove_again=True)


def _from_3(content: dict[str, Any], path: Path) -> None:
    """Format 3 knows little of what its logs visited, and left a run's no in the summary beside it."""
    for agent in content["agents"]:
        agent["safety"] = agent.get("safety") or {}
        agent["envelope"] = _envelope(agent["models"], len(agent["state_names"]))
    summary = path.with_name("summary.json")
    with suppress(OSError, ValueError, LookupError, TypeError):
        if path.name == "design.json" and summary.stat().st_mtime >= path.stat().st_mtime:
            findings = json.loads(summary.read_bytes())["verdict"]["findings"]
            content["verdict"]["findings"] += [each for each in findings if each["code"] in FROM_RUNS]
    content.update(format=4, scenario="")


def _envelope(models: dict[str, Any], measured: int) -> dict[str, Any]:
    """A signal is taken to have spanned four deviations, and its sensor to be coarse: that raises the fewest alarms."""
    point = models["point"]
    C = np.array(models["outputs"]["centre"], float)
    x = np.array(point["mean"], float)[: C.shape[1]]
    middles = np.r_[x[:measured], C @ x + point["output_offset"]]
    scales = np.r_[point["state_scale"][:measured], point["output_scale"]]
    ranges = middles[:, None] + np.outer(scales, [-2, 2])
    for row, (gains, known) in enumerate(zip(C, point.get("output_ranges") or (), strict=False)):
        if np.abs(known).max() < 1e100:
            ranges[[measured + row, *np.flatnonzero(gains == 1)[: int(np.count_nonzero(gains) == 1)]]] = known
    return {"ranges": ranges, "resolution": 1e-3 * scales}


def _log_finding(line: str, withholds_the_bound: bool) -> dict[str, Any]:
    for part, code, effect in _ABOUT_LOGS:
        if part in line:
            return _finding(code, "no" if withholds_the_bound else effect, line)
    return _finding("stored-warning", "no" if withholds_the_bound else "yes", line)


def _design_finding(line: str) -> dict[str, Any]:
    for pattern, code, effect in _ABOUT_DESIGNS:
        if re.match(pattern, line):
            return _finding(code, effect, line)
    return _finding("stored-warning", "yes", line)


def _finding(code: str, effect: str, message: str) -> dict[str, Any]:
    return {"code": code, "effect": effect, "message": message, "remedy": "", "agent": None}
