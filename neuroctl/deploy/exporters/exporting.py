"""`export`: one entry point for all forms."""

from pathlib import Path
from typing import Any, Literal

from neuroctl.base.errors import InputError, as_input_error, warn
from neuroctl.base.files import PathLike, identifiers, staged, write_text
from neuroctl.base.tables import choice
from neuroctl.deploy.digital import DigitalController, own_forecast, tick_of
from neuroctl.deploy.exporters.source_code import brian2_script, c_sources
from neuroctl.designs.design import Design, load_design
from neuroctl.scenario.options import Realization, SimulationOptions

Form = Literal["brian2", "nir", "c"]


def export(
    design: Design | PathLike,
    *,
    to: str,
    units: str = "lif",
    dt: Any = None,
    agent: str | None = None,
    out: PathLike = "export",
) -> list[Path]:
    """Write the controller as a Brian2 script ("brian2"), NIR graphs ("nir") or C99 ("c"). Return the files.

    The last two are written for each agent, or for `agent` alone. `dt` defaults to the scenario's tick, or is chosen.
    A design from inputs and outputs has its own.
    """
    return exported(design, to, units, dt, agent, out)[0]


def exported(
    design: Design | PathLike, to: str, units: str, dt: Any, agent: str | None, out: PathLike
) -> tuple[list[Path], list[float]]:
    """Return the files, and the ticks that they are for."""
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
    if all(each.step for each in wanted):
        tick_of(loaded, wanted, units, given)
    elif (fine := given or loaded.tick or safe) > safe:
        warn([f"dt = {fine:g} s is above the {safe:g} s that this design calls for; check it with `neuroctl run --dt`"])
    controllers = [DigitalController.of(each, units, fine) for each in wanted]
    stems = dict(zip(loaded.game.costs, identifiers(loaded.game.costs), strict=True))

    with staged(Path(out)) as stage:
        if to == "brian2":
            with as_input_error():
                loaded.feedback().strides(fine)
            write_text(stage / f"controller_{units}.py", brian2_script(controllers, fine, expected.duration))
        for controller in controllers if to != "brian2" else ():
            stem = f"{stems[controller.agent.name]}_{units}"
            if to == "c":
                for suffix, text in c_sources(controller, stem).items():
                    write_text(stage / f"{stem}.{suffix}", text)
            else:
                from neuroctl.deploy.exporters.nir_graph import write_graph

                write_graph(controller, fine, stage / f"{stem}.nir")
        files = [Path(out, path.name) for path in sorted(stage.iterdir())]
    return files, sorted({controller.dt for controller in controllers})
