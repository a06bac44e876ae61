"""The parts of design.json, to and from plain data. docs/commands.md describes the format."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, astuple, fields
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from neuroctl.base.errors import InputError, as_input_error, located
from neuroctl.base.findings import Finding
from neuroctl.base.quantities import ranges_for
from neuroctl.base.tables import Ranges, choice
from neuroctl.certificates.certificate import Certificate
from neuroctl.integers.formats import Formats, SignalRanges
from neuroctl.models.consistent_set import ConsistentSet, Ellipsoid, OperatingPoint
from neuroctl.models.envelope import Envelope
from neuroctl.models.filters import Filters
from neuroctl.recurrent.plan import Plan
from neuroctl.scenario.game import Cost
from neuroctl.scenario.internal_model import Exosystem
from neuroctl.scenario.options import REALIZATIONS, DesignOptions, Hardware, LinkOptions
from neuroctl.scenario.safety import OnMismatch, Safety
from neuroctl.scenario.schedule import NewTarget
from neuroctl.synthesis.controller import AgentDesign
from spiking_controller import Links
from spiking_controller.arrays import checked, square


def checksum(
    agents: Sequence[AgentDesign],
    formats: Formats | None = None,
    links: Links | None = None,
    plans: Mapping[str, Plan] | None = None,
) -> str:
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
            # Format 1 had none of these, so its digests still match.
            *(() if agent.input_limits is None else (agent.input_limits,)),
            *(astuple(agent.models.filters) if agent.models.filters else ()),
            *((formats.sensor_bits, formats.word_bits, *astuple(formats.ranges[agent.name])) if formats else ()),
            *((links.thresholds[agent.name], links.delay, links.lost_in_a_row) if links else ()),
            *(astuple(plans[agent.name]) if plans else ()),
        ):
            digest.update((np.asarray(part, dtype="<f8") + 0.0).tobytes())
    return digest.hexdigest()


def agent_record(agent: AgentDesign) -> dict[str, Any]:
    models = asdict(agent.models) | {"exosystem": [[root.real, root.imag] for root in agent.models.exosystem.roots]}
    record = {field.name: getattr(agent, field.name) for field in fields(agent)}
    parts = {"cost": asdict(agent.cost), "safety": asdict(agent.safety), "envelope": asdict(agent.envelope)}
    return record | parts | {"models": models, "spike_weight": dict(agent.spike_weight)}


def read_agent(record: dict[str, Any]) -> AgentDesign:
    with located(f"agent {record['name']!r}"), as_input_error():
        cost = Cost(**record["cost"])
        Pi = square("Pi", record["Pi"])
        names: dict[str, Any] = {key: texts(record[key]) for key in ("state_names", "input_names", "output_names")}
        measured, m, p = map(len, names.values())
        filters = _filters(record["models"]["filters"], measured, m)
        n = measured + (len(filters.sources) if filters else 0)
        agent = AgentDesign(
            name=str(record["name"]),
            K=checked("K", record["K"], m, n + len(Pi)),
            Pi=Pi,
            Pi_hat=checked("Pi_hat", record["Pi_hat"], len(Pi), len(checked("R_ii", cost.R_ii, p, p))),
            zeta0=checked("zeta0", record["zeta0"], len(Pi)),
            start=checked("start", record["start"], n),
            decay_rate=positive("decay_rate", record["decay_rate"]),
            P=checked("P", record["P"], n + len(Pi), n + len(Pi)),
            loop_gain=_optional(record["loop_gain"]),
            cost=cost,
            models=_models(record["models"], filters, n, m, p),
            leak=float(record["leak"]),
            spike_weight={kind: checked("spike_weight", record["spike_weight"][kind], m) for kind in REALIZATIONS},
            directions=_array(record, "directions", m, None),
            log_digest=record["log_digest"] and str(record["log_digest"]),
            input_limits=_ranges(record, "input_limits", m),
            move_time=None if record["move_time"] is None else DesignOptions(move_time=record["move_time"]).move_time,
            bias=_array(record, "bias", m),
            start_inputs=_array(record, "start_inputs", m),
            input_swing=_array(record, "input_swing", m),
            safety=_safety(record["safety"], m, measured),
            envelope=Envelope(
                checked("ranges", record["envelope"]["ranges"], measured + p, 2),
                checked("resolution", record["envelope"]["resolution"], measured + p),
            ),
            log_keys=dict(record["log_keys"]),
            **names,
        )
        for kind in REALIZATIONS:
            agent.units(kind)
        if agent.step and agent.move_time is None:
            raise InputError("move_time: must be a number, since filters start from rest")
    return agent


def _array(record: dict[str, Any], key: str, *shape: int | None) -> np.ndarray | None:
    return None if record[key] is None else checked(key, record[key], *shape)


def _ranges(record: dict[str, Any], key: str, count: int) -> np.ndarray | None:
    return None if record[key] is None else ranges_for(key, TypeAdapter(Ranges).validate_python(record[key]), count)


def _safety(record: dict[str, Any], inputs: int, measured: int) -> Safety:
    on_mismatch = record["on_mismatch"] and choice("on_mismatch", record["on_mismatch"], OnMismatch)
    return Safety(_array(record, "safe_inputs", inputs), _ranges(record, "trip_levels", measured), on_mismatch)


def _filters(record: dict[str, Any] | None, measured: int, inputs: int) -> Filters | None:
    if record is None:
        return None
    pole = float(record["pole"])
    orders = [int(record[key]) for key in ("measured_order", "input_order")]
    if not (0 <= pole < 1 and all(0 <= order <= 100 for order in orders)):
        raise InputError("filters: must have a pole from 0 to below 1, and orders from 0 to 100")
    return Filters(positive("step", record["step"]), pole, measured, inputs, *orders)


def _models(record: dict[str, Any], filters: Filters | None, n: int, m: int, p: int) -> ConsistentSet:
    point = record["point"]
    lengths = {"x0": n, "drift": n, "output_offset": p, "state_scale": n, "input_scale": m, "output_scale": p}
    return ConsistentSet(
        dynamics=_ellipsoid(record["dynamics"], n, n + m),
        outputs=_ellipsoid(record["outputs"], p, n),
        exosystem=Exosystem(tuple(complex(*root) for root in checked("exosystem", record["exosystem"], None, 2))),
        point=OperatingPoint(
            **{key: checked(key, point[key], length) for key, length in lengths.items()},
            sample_time=positive("sample_time", point["sample_time"]),
            duration=positive("duration", point["duration"]),
            offset=bool(point["offset"]),
            inputs=checked("inputs", point["inputs"], m) if filters else _array(point, "inputs", m),
            output_ranges=_array(point, "output_ranges", p, 2),
            mean=_array(point, "mean", n + m),
        ),
        noise="stated" if record["noise"] == "stated" else "estimated",
        confidence=_optional(record["confidence"]),
        samples=int(record["samples"]),
        window=_optional(record["window"]),
        unexplained=float(record["unexplained"]),
        augmented=record["augmented"] and _ellipsoid(record["augmented"], None, None),
        findings=tuple(map(read_finding, record["findings"])),
        notes=texts(record["notes"]),
        filters=filters,
        innovation=_array(record, "innovation", None, None),
        sensor_noise=_array(record, "sensor_noise", None),
    )


def _ellipsoid(record: dict[str, Any], rows: int | None, columns: int | None) -> Ellipsoid:
    centre = checked("centre", record["centre"], rows, columns)
    rows, columns = centre.shape
    return Ellipsoid(
        centre, checked("left", record["left"], rows, None), checked("right", record["right"], columns, columns)
    )


def read_certificate(record: dict[str, Any]) -> Certificate:
    return Certificate(
        delta=None if record["delta"] is None else positive("delta", record["delta"]),
        epsilon=None if record["epsilon"] is None else positive("epsilon", record["epsilon"]),
        agent_epsilon={name: positive("agent_epsilon", value) for name, value in record["agent_epsilon"].items()},
        reason=record["reason"] and str(record["reason"]),
        output_bounds={name: checked("output_bounds", row, None) for name, row in record["output_bounds"].items()},
        input_ranges={name: checked("input_ranges", rows, None, 2) for name, rows in record["input_ranges"].items()},
        finding=record["finding"] and read_finding(record["finding"]),
    )


def read_finding(record: dict[str, Any]) -> Finding:
    agent = None if record["agent"] is None else str(record["agent"])
    return Finding(str(record["code"]), record["effect"], str(record["message"]), str(record["remedy"]), agent)


def read_formats(record: dict[str, Any], agents: Sequence[AgentDesign]) -> Formats:
    bits = Hardware(sensor_bits=int(record["sensor_bits"]), word_bits=int(record["word_bits"]))
    ranges = {}
    for agent in agents:
        stored = record["ranges"][agent.name]
        law = agent.law()
        sizes = {"command": len(law.K), "filters": len(law.F), "internal_model": len(law.Pi)}
        largest = {key: checked(key, stored[key], size) if size else np.zeros(0) for key, size in sizes.items()}
        measured = checked("measured", stored["measured"], law.measured, 2)
        if not (np.concatenate([np.diff(measured).ravel(), *largest.values()]) > 0).all():
            raise InputError(f"formats: each range of agent {agent.name!r} must be positive")
        ranges[agent.name] = SignalRanges(measured, **largest)
    return Formats(bits.sensor_bits or 0, bits.word_bits or 0, ranges)


def links_record(links: Links) -> dict[str, Any]:
    settings = {key: getattr(links, key) for key in ("delay", "loss", "lost_in_a_row", "heartbeat")}
    return {"threshold": dict(links.thresholds), **settings}


def read_links(record: dict[str, Any], agents: Sequence[AgentDesign]) -> Links:
    with located("links"):
        stored = LinkOptions(**{key: record[key] for key in LinkOptions.model_fields})
    thresholds: Any = stored.threshold
    return Links(
        thresholds={
            agent.name: checked("threshold", thresholds[agent.name], len(agent.output_names)) for agent in agents
        },
        neighbors={agent.name: tuple(agent.cost.R_ij) for agent in agents},
        periods={agent.name: agent.step for agent in agents},
        heartbeat=positive("heartbeat", stored.heartbeat),
        delay=stored.delay,
        loss=stored.loss,
        lost_in_a_row=stored.lost_in_a_row or 0,
    )


def read_plan(record: dict[str, Any], agent: AgentDesign) -> Plan:
    m, signals = agent.K.shape
    shapes = dict.fromkeys(("steps", "extents", "resting_rates", "peak_rates"), (signals,))
    shapes |= {"spike_weight": (m,), "moves": (len(agent.output_names),)}
    arrays = {key: checked(key, record[key], *shape) for key, shape in shapes.items()}
    if not all((arrays[key] > 0).all() for key in ("steps", "spike_weight", "moves")):
        raise InputError(f"recurrent: the steps of agent {agent.name!r} must be positive")
    return Plan(**arrays, commands=checked("commands", record["commands"], m, 2))


def read_schedule(entries: Any, agents: Sequence[AgentDesign]) -> tuple[NewTarget, ...]:
    sizes = {agent.name: len(agent.output_names) for agent in agents}
    return tuple(
        NewTarget(
            float(entry["time"]),
            entry["agent"],
            tuple(checked("target", entry["target"], sizes[entry["agent"]]).tolist()),
        )
        for entry in entries
    )


def positive(name: str, value: Any) -> float:
    if not 0 < float(value) < np.inf:
        raise InputError(f"{name}: must be positive (got {value})")
    return float(value)


def _optional(value: Any) -> float | None:
    return None if value is None else float(value)


def texts(values: Any) -> tuple[str, ...]:
    return tuple(map(str, values))
