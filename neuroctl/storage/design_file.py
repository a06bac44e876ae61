"""Writing and reading design.json. docs/commands.md describes the format."""

import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from neuroctl.base.errors import InputError, as_input_error, located
from neuroctl.base.files import PathLike, decode, read_bytes, write_json
from neuroctl.base.findings import Finding, verdict_record
from neuroctl.certificates.certificate import withheld
from neuroctl.certificates.conditions import COVERED, Conditions
from neuroctl.designs.design import Design, with_findings
from neuroctl.scenario.options import REALIZATIONS, Hardware
from neuroctl.storage import records
from neuroctl.storage.migrations import FORMAT, migrated

MAX_BYTES = 500_000_000
_EDITED = Finding(
    "design-edited",
    "no",
    "no bound holds: the controllers in the design file were edited after they were certified",
    "Design again",
)


def write_design(design: Design, path: Path) -> Path:
    assumed = {"noise": design.noise, "assumptions": design.assumptions}
    content = {
        "format": FORMAT,
        "verdict": verdict_record(design.verdict),
        "agents": [records.agent_record(agent) for agent in design.agents],
        "certificate": {kind: asdict(certificate) | assumed for kind, certificate in design.certificate.items()},
        "conditions": {key: getattr(design.conditions, key) for key in COVERED},
        "formats": design.formats and asdict(design.formats),
        "ideal_certificate": {kind: asdict(ideal) for kind, ideal in (design.ideal or {}).items()} or None,
        "checksum": records.checksum(design.agents, design.formats),
        "tick": design.tick,
        "schedule": [entry._asdict() for entry in design.schedule],
        "choices": design.choices,
        "warnings": design.warnings,
        "options": dict(design.options),
    }
    return write_json(path, content)


def load_design(path: PathLike) -> Design:
    """Read a stored design, of this release or any earlier one.

    Parameters
    ----------
    path : path
        A design.json, or the folder that holds one.
    """
    path = Path(path) / "design.json" if Path(path).is_dir() else Path(path)
    with located(str(path)), as_input_error():
        if path.suffix.lower() == ".toml":
            raise InputError("is a scenario; run `neuroctl design` on it, and give the folder that it writes")
        try:
            return _design(migrated(json.loads(decode(read_bytes(path, MAX_BYTES)))))
        except (json.JSONDecodeError, KeyError, TypeError, AttributeError, RecursionError) as error:
            problem = f"it lacks the key {error}" if isinstance(error, KeyError) else error
            raise InputError(f"is not a whole design ({problem}); make one with `neuroctl design`") from None


def _design(content: dict[str, Any]) -> Design:
    agents = tuple(map(records.read_agent, content["agents"]))
    if not agents or len({agent.name for agent in agents}) < len(agents):
        raise InputError("agents: must be at least one, each with a name of its own")
    if len({agent.move_time for agent in agents}) > 1:
        raise InputError("move_time: must be the same for all agents")
    ideal = content["ideal_certificate"]
    hardware = Hardware(**{key: value for key, value in content["conditions"].items() if value})
    design = Design(
        agents=agents,
        certificate={kind: records.read_certificate(content["certificate"][kind]) for kind in REALIZATIONS},
        choices=records.texts(content["choices"]),
        options=dict(content["options"]),
        tick=content["tick"] and records.positive("tick", content["tick"]),
        conditions=Conditions.of(hardware),
        ideal=ideal and {kind: records.read_certificate(ideal[kind]) for kind in REALIZATIONS},
        formats=records.read_formats(content["formats"], agents) if content["conditions"].get("integer") else None,
        schedule=records.read_schedule(content.get("schedule", ()), agents),
        findings=tuple(map(records.read_finding, content["verdict"]["findings"])),
    )
    design.game  # noqa: B018 - checks the graph now, while the error can still name the file
    if content["checksum"] == records.checksum(agents, design.formats):
        return design
    uncertified = replace(design, certificate=dict.fromkeys(REALIZATIONS, withheld(_EDITED)), ideal=None)
    return with_findings(uncertified, [_EDITED])
