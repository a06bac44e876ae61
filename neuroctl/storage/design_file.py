"""Writing and reading design.json. docs/commands.md describes the format."""

import json
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from neuroctl.base.errors import InputError, as_input_error, located
from neuroctl.base.files import PathLike, decode, identifiers, locked, read_bytes, set_aside, write_json, writing_to
from neuroctl.base.findings import ANSWERS, Finding, verdict_record
from neuroctl.certificates.certificate import Certificate, withheld
from neuroctl.certificates.conditions import COVERED, Conditions
from neuroctl.designs.design import Design, with_findings
from neuroctl.designs.identity import design_number
from neuroctl.scenario.options import REALIZATIONS, RECURRENT, Hardware
from neuroctl.storage import records
from neuroctl.storage.migrations import FORMAT, migrated

_WHERE = "give the folder that `neuroctl run` or `neuroctl design` writes"
MAX_BYTES = 500_000_000
_EDITED = Finding(
    "design-edited",
    "no",
    "no bound holds: the controllers in the design file were edited after they were certified",
    "Design again",
)


def write_design(design: Design, path: Path) -> Path:
    """Write a design to the file `path`, and return that path."""
    assumed = {"noise": design.noise, "assumptions": design.assumptions}
    ideal = None
    if design.ideal:
        ideal = {kind: asdict(certificate) for kind, certificate in design.ideal.items()}
    content = {
        "format": FORMAT,
        "scenario": design.scenario,
        "verdict": verdict_record(design.verdict),
        "agents": [records.agent_record(agent) for agent in design.agents],
        "certificate": {kind: asdict(certificate) | assumed for kind, certificate in design.certificate.items()},
        "conditions": {key: getattr(design.conditions, key) for key in COVERED},
        "formats": asdict(design.formats) if design.formats else None,
        "ideal_certificate": ideal,
        "checksum": records.checksum(design.agents, design.formats, design.links, design.recurrent),
        "tick": design.tick,
        "schedule": [entry._asdict() for entry in design.schedule],
        "choices": design.choices,
        "warnings": design.warnings,
        "options": dict(design.options),
    }
    if design.links:
        content["links"] = records.links_record(design.links) | {"design_number": design_number(design)}
    if design.recurrent:
        content["recurrent"] = {name: asdict(plan) for name, plan in design.recurrent.items()}
    return write_json(path, content)


def make_room(out: Path, design: Design) -> None:
    """Set aside the results in `out`, if they are another scenario's or come from another log."""
    path = out / "design.json"
    if not path.is_file():
        return
    label = "design"
    with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
        stored = json.loads(path.read_bytes())
        agents = [(agent["name"], agent.get("log_digest")) for agent in stored["agents"]]
        if agents == [(agent.name, agent.log_digest) for agent in design.agents] and stored.get("scenario", "") in (
            "",
            design.scenario,
        ):
            return
        label = identifiers([stored.get("scenario") or agents[0][0]])[0].removeprefix("agent_")
    names = {"design.json", "summary.json"}
    with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
        names |= set(json.loads((out / "summary.json").read_bytes())["files"])
    with writing_to(out), locked(out):
        set_aside(out, sorted(Path(each.name) for each in out.iterdir() if each.name in names), label)


def load_design(path: PathLike) -> Design:
    """Read a stored design, of this release or any earlier one.

    Parameters
    ----------
    path : path
        A design.json, or the folder that holds one.
    """
    path = Path(path)
    if path.is_dir():
        path = path / "design.json"
    with located(str(path)), as_input_error():
        if path.suffix.lower() == ".toml":
            raise InputError(f"is a scenario; {_WHERE}")
        try:
            text = decode(read_bytes(path, MAX_BYTES))
            content = json.loads(text)
            is_old = content["format"] < 3
            design = _read_design(migrated(content, path))
            return _proved_again(design) if is_old else design
        except (json.JSONDecodeError, KeyError, TypeError, AttributeError, RecursionError) as error:
            problem = f"it lacks the key {error}" if isinstance(error, KeyError) else error
            raise InputError(f"is not a whole design ({problem}); {_WHERE}") from None


def _proved_again(design: Design) -> Design:
    """Earlier releases gave some bounds on real hardware that do not hold. Those are withdrawn, and the rest stay."""
    if design.ideal is None:
        return design
    again = design.certified(design.conditions)
    worse = ANSWERS.index(again.verdict.answer) > ANSWERS.index(design.verdict.answer)
    return again if worse else design


def _read_certificates(record: dict[str, Any]) -> dict[str, Certificate]:
    return {kind: records.read_certificate(record[kind]) for kind in (*REALIZATIONS, *record.keys() & {RECURRENT})}


def _read_design(content: dict[str, Any]) -> Design:
    """Build the design from a file's content. If its controllers were edited, it loses its certificates."""
    agents = tuple(map(records.read_agent, content["agents"]))
    if not agents or len({agent.name for agent in agents}) < len(agents):
        raise InputError("agents: must be at least one, each with a name of its own")
    if len({agent.move_time for agent in agents}) > 1:
        raise InputError("move_time: must be the same for all agents")
    ideal = content["ideal_certificate"]
    plans = content.get("recurrent")
    # A condition of zero means no limit, so it is left to its default.
    hardware = Hardware(**{key: value for key, value in content["conditions"].items() if value})
    design = Design(
        agents=agents,
        certificate=_read_certificates(content["certificate"]),
        choices=records.texts(content["choices"]),
        options=dict(content["options"]),
        tick=records.positive("tick", content["tick"]) if content["tick"] else content["tick"],
        conditions=Conditions.of(hardware),
        ideal=_read_certificates(ideal) if ideal else ideal,
        formats=records.read_formats(content["formats"], agents) if content["conditions"].get("integer") else None,
        schedule=records.read_schedule(content.get("schedule", ()), agents),
        findings=tuple(map(records.read_finding, content["verdict"]["findings"])),
        links=records.read_links(content["links"], agents) if content.get("links") else None,
        recurrent={agent.name: records.read_plan(plans[agent.name], agent) for agent in agents} if plans else None,
        scenario=str(content["scenario"]),
    )
    design.game  # noqa: B018 - checks the graph now, while the error can still name the file
    if content["checksum"] == records.checksum(agents, design.formats, design.links, design.recurrent):
        return design
    uncertified = replace(design, certificate=dict.fromkeys(design.certificate, withheld(_EDITED)), ideal=None)
    return with_findings(uncertified, [_EDITED])
