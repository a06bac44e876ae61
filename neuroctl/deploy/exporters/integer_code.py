"""The integer form as C, an Arduino sketch, Verilog and a test bench. All are tables for one small interpreter."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from neuroctl.base.errors import InputError, warn
from neuroctl.deploy.exporters.source_code import render
from neuroctl.deploy.integer_controller import NO_WATCHDOG, IntegerController
from neuroctl.deploy.recorded_ticks import RecordedTicks
from neuroctl.designs.design import Design
from neuroctl.scenario.safety import Safety
from neuroctl.synthesis.controller import AgentDesign
from spiking_controller.program import ROUTINES, Term

_INDIRECT = 4
_MOST_TERMS = 65_535
_ARDUINO_BITS = 10


def c_integer_sources(design: Design, agent: str, realization: str, stem: str) -> dict[str, str]:
    """Return the files' texts, by name."""
    values = _tables(design, agent, realization, stem)
    return {f"{stem}.{suffix}": render(f"integer.{suffix}.j2", **values) for suffix in ("h", "c", "ino")}


def remarks(design: Design, agents: Sequence[AgentDesign], sketch: bool) -> Iterator[str]:
    """Yield what must be known to wire these agents' integer forms to a rig."""
    assert design.formats is not None
    for agent in agents:
        for name, (low, high) in zip(agent.state_names, design.formats.ranges[agent.name].measured, strict=True):
            yield f"{agent.name}: the counts of {name} span {low:.6g} to {high:.6g}; readings must stay inside"
        trips = (agent.safety or Safety()).trips_for(agent.models.measured)
        span = design.formats.span(agent)
        if (np.isfinite(trips) & ((trips < span[:, :1]) | (trips > span[:, 1:]))).any():
            yield f"{agent.name}: a trip level lies beyond its sensor's range, so the end of that range trips"
    if not design.conditions.sensor_ranges:
        yield "the spans are a guess, with room to spare. Set hardware.sensor_ranges to your sensors' for fewer bits"
    if sketch and (bits := design.formats.sensor_bits) > _ARDUINO_BITS:
        yield (
            f"the bound needs {bits}-bit readings. For one that covers the sketch's converter, set "
            f"hardware.sensor_bits = {_ARDUINO_BITS}, and sensor_ranges to its span, and design again"
        )
    if sketch and not all(np.isfinite(agent.law().bounds).all() for agent in agents):
        yield "with no input_limits, the sketch cannot know what full PWM is: set them, or rewrite its write_level"


def verilog_sources(design: Design, agent: str, realization: str, stem: str, run: RecordedTicks) -> dict[str, str]:
    values = _tables(design, agent, realization, stem)
    bench = render("integer_tb.v.j2", **values, **run._asdict())
    serial = render("integer_serial.v.j2", **values)
    return {f"{stem}.v": render("integer.v.j2", **values), f"{stem}_tb.v": bench, f"{stem}_serial.v": serial}


def _tables(design: Design, name: str, realization: str, stem: str) -> dict[str, Any]:
    assert design.formats is not None
    agent = design.agent(name)
    controller = IntegerController(design, name, realization)
    program = controller.program
    if not controller.watches:
        warn([f"agent {name!r}: {NO_WATCHDOG}"])
    labels = {
        place: f"{bank}[{k}]" for bank, registers in program.banks.items() for k, place in enumerate(registers.places)
    }
    rows = list[dict[str, Any]]()
    terms = list[Term]()
    entries = {}
    for routine in ROUTINES:
        entries[routine] = len(rows)
        for row in (row for stage in program.routines[routine] for row in stage):
            flags = row.flags + _INDIRECT * any(term.indirect for term in row.terms)
            place = {"first": len(terms), "count": len(row.terms), "flags": flags, "label": labels[row.target]}
            rows.append(row._asdict() | place)
            terms += row.terms
    if len(terms) > _MOST_TERMS:
        raise InputError(f"agent {name!r}: its integer form has over {_MOST_TERMS:,} terms; export it --to c")
    apart = agent.output_names if program.output_places.max() >= len(agent.state_names) else ()
    heard = [f"{other}: {output}" for other in agent.cost.R_ij for output in design.agent(other).output_names]
    clamps = dict.fromkeys((row["low"], row["high"]) for row in rows)
    most = 2 ** (program.word - 1) - 1
    short = program.word <= 16
    levels = np.clip(agent.law().bounds / program.banks["level"].scale[:, None], -most, most)
    return {
        "name": stem,
        "NAME": stem.upper(),
        "agent": agent,
        "kind": "LIF" if realization == "lif" else "reset-coupled",
        "dt": agent.step or design.conditions.tick,
        "holds": agent.law().holds,
        "directions": agent.units(realization).directions,
        "sensor_bits": design.formats.sensor_bits,
        "labels": [*agent.state_names, *apart, *heard],
        "level_ranges": np.c_[np.floor(levels[:, 0]), np.ceil(levels[:, 1])].astype(int).tolist(),
        "program": program,
        "stops": controller.stops,
        "safe_levels": controller.safe_levels.tolist(),
        "trips": [
            (place, comparison, count)
            for place, counts in enumerate(controller.trip_counts.tolist())
            for comparison, count in zip("<>", counts, strict=True)
            if abs(count) < most
        ],
        "banks": program.banks,
        "rows": rows,
        "terms": terms,
        "clamps": {clamp: place for place, clamp in enumerate(clamps)},
        "entries": entries | {"end": len(rows)},
        "most": most,
        "word": "int16_t" if short else "int32_t",
        "wide": "int32_t" if short else "int64_t",
        "bits": {
            "register": program.registers.bit_length(),
            "row": len(rows).bit_length(),
            "term": len(terms).bit_length(),
        },
    }
