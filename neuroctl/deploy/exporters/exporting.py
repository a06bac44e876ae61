"""`export`: one entry point for all forms."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from neuroctl.base.errors import InputError, as_input_error, warn
from neuroctl.base.files import PathLike, identifiers, staged
from neuroctl.base.tables import choice
from neuroctl.deploy.digital import DigitalController, in_integers, own_forecast, tick_of
from neuroctl.deploy.exporters.integer_code import c_integer_sources, verilog_sources
from neuroctl.deploy.exporters.source_code import brian2_script, c_sources
from neuroctl.deploy.rehearsal import rehearse
from neuroctl.designs.design import Design, load_design
from neuroctl.designs.schedule import NewTarget
from neuroctl.scenario.options import Realization, SimulationOptions
from neuroctl.synthesis.controller import AgentDesign

Form = Literal["brian2", "nir", "c", "c-integer", "verilog"]
_BENCH_TICKS = 1000


def export(
    design: Design | PathLike,
    *,
    to: str,
    units: str = "lif",
    dt: Any = None,
    agent: str | None = None,
    out: PathLike = "export",
) -> list[Path]:
    """Write the controller as a script ("brian2"), NIR graphs ("nir"), C99 ("c", "c-integer") or "verilog".

    All but the script are written for each agent, or for `agent` alone. `dt` defaults to the scenario's tick, or is
    chosen; a design from inputs and outputs has its own. Return the files.
    """
    return exported(design, to, units, dt, agent, out)[0]


def exported(
    design: Design | PathLike, to: str, units: str, dt: Any, agent: str | None, out: PathLike
) -> tuple[list[Path], list[float], Design]:
    """Return the files, the ticks that they are for, and the design as it is certified for them."""
    choice("to", to, Form)
    choice("units", units, Realization)
    if to == "brian2" and agent is not None:
        raise InputError("agent: the Brian2 script holds the whole network; leave `agent` out")
    loaded = design if isinstance(design, Design) else load_design(design)
    wanted = list(loaded.agents) if agent is None else [loaded.agent(agent)]
    given, expected = SimulationOptions(dt=dt).dt, own_forecast(loaded)
    # The step of the units, which is the tick of any agent that has none of its own.
    safe = fine = expected.dt(loaded, units)
    warn(loaded.warnings)
    if sampled := all(each.step for each in wanted):
        tick_of(loaded, wanted, units, given)
    elif (fine := given or loaded.conditions.tick or loaded.tick or safe) > safe:
        warn([f"dt = {fine:g} s is above the {safe:g} s that this design calls for; check it with `neuroctl run --dt`"])
    controllers = [DigitalController.of(each, units, fine) for each in wanted]
    stems = {
        name: f"{stem}_{units}" for name, stem in zip(loaded.game.costs, identifiers(loaded.game.costs), strict=True)
    }

    contents: dict[str, str | bytes] = {}
    if to in ("c-integer", "verilog"):
        loaded = in_integers(loaded, units, None if sampled else fine)
    if to in ("brian2", "verilog"):
        with as_input_error():
            loaded.feedback().strides(fine if to == "brian2" else loaded.conditions.tick or fine)
    if to == "brian2":
        contents[f"controller_{units}.py"] = brian2_script(controllers, fine, expected.duration)
    runs = rehearse(loaded, units, _BENCH_TICKS, schedule=_second_targets(loaded, wanted)) if to == "verilog" else {}
    for controller in controllers:
        name = controller.agent.name
        if to == "c":
            contents |= {f"{stems[name]}.{suffix}": text for suffix, text in c_sources(controller, stems[name]).items()}
        elif to == "c-integer":
            contents |= c_integer_sources(loaded, name, units, f"{stems[name]}_integer")
        elif to == "verilog":
            contents |= verilog_sources(loaded, name, units, stems[name], runs[name])
        elif to == "nir":
            from neuroctl.deploy.exporters.nir_graph import graph_file

            contents[f"{stems[name]}.nir"] = graph_file(controller, fine)
    with staged(Path(out)) as stage:
        for name, content in contents.items():
            (stage / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return [Path(out, name) for name in sorted(contents)], sorted({own.dt for own in controllers}), loaded


def _second_targets(design: Design, agents: Sequence[AgentDesign]) -> list[NewTarget]:
    """Return targets for the middle of a test bench, so that it tries a second move too."""
    time = _BENCH_TICKS / 2 * min(agent.step or design.conditions.tick for agent in design.agents)
    halfway = [(agent, agent.models.outputs_at(agent.start)) for agent in agents]
    goals = design.game.split(design.game.equilibrium)
    return [NewTarget(time, agent.name, ((start + goals[agent.name]) / 2).tolist()) for agent, start in halfway]
