"""design.json. docs/files.md describes the format."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from neuroctl.data.consistent_set import ConsistentSet, Ellipsoid, OperatingPoint
from neuroctl.designs import REALIZATIONS, AgentDesign, Certificate, Design
from neuroctl.errors import InputError, as_input_error, located
from neuroctl.files import PathLike, decode, read_bytes, write_json
from neuroctl.game import Cost
from neuroctl.internal_model import Exosystem
from plant_bridge.arrays import checked, square

FORMAT = 1
MAX_BYTES = 500_000_000


def save_design(design: Design, path: Path) -> Path:
    assumed = {"noise": design.noise, "assumptions": design.assumptions}
    content = {
        "format": FORMAT,
        "agents": [_agent_record(agent) for agent in design.agents],
        "certificate": {kind: asdict(design.certificate[kind]) | assumed for kind in REALIZATIONS},
        "checksum": _checksum(design.agents),
        "tick": design.tick,
        "choices": design.choices,
        "warnings": design.warnings,
        "options": dict(design.options),
    }
    return write_json(path, content)


def load_design(path: PathLike) -> Design:
    """Read a design.json, or the one in a results folder."""
    path = Path(path) / "design.json" if Path(path).is_dir() else Path(path)
    with located(str(path)), as_input_error():
        try:
            content = json.loads(decode(read_bytes(path, MAX_BYTES)))
            if content["format"] != FORMAT:
                raise InputError(f"format {content['format']!r} is not known to this version; upgrade neuroctl")
            return _design(content)
        except (json.JSONDecodeError, KeyError, TypeError, AttributeError, RecursionError) as error:
            problem = f"it lacks the key {error}" if isinstance(error, KeyError) else error
            raise InputError(f"is not a whole design ({problem}); make one with `neuroctl design`") from None


def _design(content: dict[str, Any]) -> Design:
    agents = tuple(map(_agent, content["agents"]))
    if not agents or len({agent.name for agent in agents}) < len(agents):
        raise InputError("agents: must be at least one, each with a name of its own")
    certificates = {kind: _certificate(content["certificate"][kind]) for kind in REALIZATIONS}
    design = Design(
        agents,
        certificates,
        _texts(content["choices"]),
        _texts(content["warnings"]),
        dict(content["options"]),
        content["tick"] and _positive("tick", content["tick"]),
    )
    design.game  # noqa: B018 - checks the graph now, while the error can still name the file
    if content["checksum"] == _checksum(agents):
        return design
    reason = "the controllers in the design file were edited after they were certified; design again"
    withdrawn = dict.fromkeys(REALIZATIONS, Certificate(reason=reason))
    return replace(design, certificate=withdrawn, warnings=(*design.warnings, f"no bound holds: {reason}"))


def _checksum(agents: Sequence[AgentDesign]) -> str:
    """A digest of every number that the certificate depends on in the controllers."""
    digest = hashlib.sha256()
    for agent in agents:
        weights = [agent.spike_weight[kind] for kind in REALIZATIONS]
        directions = [] if agent.directions is None else [agent.directions]
        for part in (
            agent.K,
            agent.Pi,
            agent.Pi_hat,
            agent.cost.R_ii,
            *agent.cost.R_ij.values(),
            agent.leak,
            *weights,
            *directions,
        ):
            digest.update((np.asarray(part, dtype="<f8") + 0.0).tobytes())
    return digest.hexdigest()


def _agent_record(agent: AgentDesign) -> dict[str, Any]:
    models = asdict(agent.models) | {"exosystem": [[root.real, root.imag] for root in agent.models.exosystem.roots]}
    record = {field.name: getattr(agent, field.name) for field in fields(agent)}
    return record | {"cost": asdict(agent.cost), "models": models, "spike_weight": dict(agent.spike_weight)}


def _agent(record: dict[str, Any]) -> AgentDesign:
    with located(f"agent {record['name']!r}"), as_input_error():
        cost, Pi = Cost(**record["cost"]), square("Pi", record["Pi"])
        names = {key: _texts(record[key]) for key in ("state_names", "input_names", "output_names")}
        n, m, p = map(len, names.values())
        agent = AgentDesign(
            name=str(record["name"]),
            K=checked("K", record["K"], m, n + len(Pi)),
            Pi=Pi,
            Pi_hat=checked("Pi_hat", record["Pi_hat"], len(Pi), len(checked("R_ii", cost.R_ii, p, p))),
            zeta0=checked("zeta0", record["zeta0"], len(Pi)),
            start=checked("start", record["start"], n),
            decay_rate=_positive("decay_rate", record["decay_rate"]),
            P=checked("P", record["P"], n + len(Pi), n + len(Pi)),
            loop_gain=_optional(record["loop_gain"]),
            cost=cost,
            models=_models(record["models"], n, m, p),
            leak=float(record["leak"]),
            spike_weight={kind: checked("spike_weight", record["spike_weight"][kind], m) for kind in REALIZATIONS},
            directions=None if record["directions"] is None else checked("directions", record["directions"], m, None),
            **names,
        )
        for kind in REALIZATIONS:
            agent.units(kind)
    return agent


def _models(record: dict[str, Any], n: int, m: int, p: int) -> ConsistentSet:
    point = record["point"]
    lengths = {"x0": n, "drift": n, "output_offset": p, "state_scale": n, "input_scale": m, "output_scale": p}
    return ConsistentSet(
        dynamics=_ellipsoid(record["dynamics"], n, n + m),
        outputs=_ellipsoid(record["outputs"], p, n),
        exosystem=Exosystem(tuple(complex(*root) for root in checked("exosystem", record["exosystem"], None, 2))),
        point=OperatingPoint(
            **{key: checked(key, point[key], length) for key, length in lengths.items()},
            sample_time=_positive("sample_time", point["sample_time"]),
            duration=_positive("duration", point["duration"]),
            offset=bool(point["offset"]),
        ),
        noise="stated" if record["noise"] == "stated" else "estimated",
        confidence=_optional(record["confidence"]),
        samples=int(record["samples"]),
        window=_optional(record["window"]),
        unexplained=float(record["unexplained"]),
        augmented=record["augmented"] and _ellipsoid(record["augmented"], None, None),
        warnings=_texts(record["warnings"]),
        doubt=record["doubt"] and str(record["doubt"]),
        notes=_texts(record["notes"]),
    )


def _ellipsoid(record: dict[str, Any], rows: int | None, columns: int | None) -> Ellipsoid:
    centre = checked("centre", record["centre"], rows, columns)
    rows, columns = centre.shape
    return Ellipsoid(
        centre, checked("left", record["left"], rows, None), checked("right", record["right"], columns, columns)
    )


def _certificate(record: dict[str, Any]) -> Certificate:
    delta, epsilon = (None if record[key] is None else _positive(key, record[key]) for key in ("delta", "epsilon"))
    agents = {str(name): _positive("agent_epsilon", value) for name, value in record["agent_epsilon"].items()}
    return Certificate(delta, epsilon, agents, record["reason"] and str(record["reason"]))


def _positive(name: str, value: Any) -> float:
    if not 0 < float(value) < np.inf:
        raise InputError(f"{name}: must be positive (got {value})")
    return float(value)


def _optional(value: Any) -> float | None:
    return None if value is None else float(value)


def _texts(values: Any) -> tuple[str, ...]:
    return tuple(map(str, values))
