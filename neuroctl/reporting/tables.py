"""The tables that both the command line and the report show. Cells are plain text."""

from collections.abc import Callable, Iterable, Mapping
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from neuroctl.base.files import printable
from neuroctl.designs.design import Design
from neuroctl.scenario.options import REALIZATIONS
from neuroctl.simulation.known_model import KnownModelBounds
from neuroctl.simulation.run import Run


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


def cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return "-"
    if isinstance(value, str):
        return printable(value)
    if isinstance(value, np.ndarray):
        return ", ".join(f"{number:.4g}" for number in value)
    return f"{value:,}" if isinstance(value, int) else f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"


def table(title: str, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> Table:
    return Table(title, [cell(name) for name in header], [[cell(value) for value in row] for row in rows])


def _by_column(title: str, columns: Mapping[str, Any], rows: Mapping[str, Callable[[Any], Any]]) -> Table:
    """One column for each item, and one row for each figure that any of them has."""
    filled = ([label, *map(read, columns.values())] for label, read in rows.items())
    return table(title, ["", *columns], (row for row in filled if any(cell(value) != "-" for value in row[1:])))


def _beside(value: Any, bound: Any) -> str | None:
    return None if value is None else cell(value) if bound is None else f"{cell(value)} ({cell(bound)})"


def agents_table(design: Design, most: int | None = None) -> Table:
    goals = design.game.split(design.game.equilibrium)
    rows = [
        [agent.name, goals[agent.name], agent.decay_rate, agent.spike_weight["lif"]]
        + [design.certificate[kind].agent_epsilon.get(agent.name) for kind in REALIZATIONS]
        for agent in design.agents[:most]
    ]
    title = "Agents" if len(rows) == len(design.agents) else f"The first {len(rows)} of {len(design.agents):,} agents"
    return table(title, ["agent", "equilibrium", "decay rate", "lif weight", "ε lif", "ε coupled"], rows)


def margins_table(design: Design, most: int) -> Table:
    rows = []
    for agent in design.agents[:most]:
        margins = agent.margins
        gains = f"{cell(margins.least_gain or 0)} to {cell(margins.gain or 'any')}"
        rows.append([agent.name, gains, margins.phase or "any", margins.delay or "any", margins.sensitivity])
    header = ["agent", "gain (times)", "phase (°)", "delay (s)", "peak sensitivity"]
    return table("Margins on the central model", header, rows)


def certificate_table(design: Design, known: Mapping[str, KnownModelBounds]) -> Table:
    rows: dict[str, Callable[[Any], Any]] = {
        "δ: bound on ‖F(y)‖, from data alone": lambda kind: design.certificate[kind].delta or "none",
        "ε: bound on regret, from data alone": lambda kind: design.certificate[kind].epsilon or "none",
    }
    ideal = design.ideal_certificate
    if any(ideal[kind].delta != design.certificate[kind].delta for kind in REALIZATIONS):
        rows["δ of the ideal loop"] = _figure_of(ideal, "delta")
        rows["ε of the ideal loop"] = _figure_of(ideal, "epsilon")
    rows["δ from the true model (ℓ1)"] = _figure_of(known, "l1_delta")
    rows["δ from the true model (the paper's)"] = _figure_of(known, "paper_delta")
    rows["ε from the true model (the paper's)"] = _figure_of(known, "paper_epsilon")
    return _by_column(f"Certificate (noise bound {design.noise})", {kind: kind for kind in design.certificate}, rows)


def _figure_of(bounds: Mapping[str, Any], figure: str) -> Callable[[str], Any]:
    return lambda kind: getattr(bounds[kind], figure) if kind in bounds else None


def _verdict(run: Run) -> str | None:
    certificate = run.design.certificate.get(run.units)
    if certificate is None or certificate.delta is None:
        return None
    return (
        "NO"
        if run.audit.violated or run.status != "ok"
        else "too short to tell"
        if run.audit.violated is None
        else "yes"
    )


def runs_table(runs: Mapping[str, Run]) -> Table:
    rows: dict[str, Callable[[Run], Any]] = {
        "status": lambda run: run.status.upper() if run.status != "ok" else "backlog" if run.backlog else "ok",
        "dt (s)": lambda run: run.dt,
        "spikes": lambda run: run.spikes,
        "  while moving": lambda run: run.effort.get("spikes_moving"),
        "  at rest": lambda run: run.effort.get("spikes_at_rest"),
        "  from sensors": lambda run: run.effort.get("sensor_spikes"),
        "  inside the network": lambda run: run.effort.get("inner_spikes"),
        "  commands": lambda run: run.effort.get("command_spikes"),
        "link spikes": lambda run: run.effort.get("link_spikes"),
        "  of those, at rest": lambda run: run.effort.get("link_spikes_at_rest"),
        "  and heartbeats": lambda run: run.effort.get("link_heartbeats"),
        "peak command": lambda run: run.effort.get("peak_command"),
        "total impulse": lambda run: run.effort.get("total_impulse"),
        "E_F, last tenth (%)": lambda run: run.final(run.E_F),
        "E_y, last tenth (%)": lambda run: run.final(run.E_y),
        "observed ‖F(y)‖": lambda run: run.audit.observed_delta,
        "observed ε": lambda run: run.audit.observed_epsilon,
        "within the certificate": _verdict,
        "ε-Nash from (s)": lambda run: run.audit.nash_time,
        "least interval, s (bound)": lambda run: _beside(run.audit.least_interval, run.audit.interval_bound),
        "longest cascade (bound)": lambda run: _beside(run.audit.longest_cascade, run.audit.cascade_bound),
        "wall time (s)": lambda run: run.seconds,
    }
    longest = max(runs.values(), key=lambda run: run.t[-1])
    return _by_column(f"Runs of {cell(longest.t[-1])} s on the {longest.engine} engine", runs, rows)


def budget_table(runs: Mapping[str, Run]) -> Table:
    labels = {
        "units": "units",
        "synapses": "synapses",
        "fan_in": "largest fan-in",
        "spikes_a_second": "spikes (1/s)",
        "synaptic_operations_a_second": "synaptic operations (1/s)",
        "neuron_updates_a_second": "neuron updates (1/s)",
        "clocked_multiplications_a_second": "multiplications of the clocked controller (1/s)",
        "peak_rate": "peak rate of a unit (1/s)",
        "mean_rate": "mean rate of a unit (1/s)",
        "state_bits": "state bits needed",
        "weight_bits": "weight bits needed",
        "leak_bits": "leak bits needed",
        "overflows": "overflows",
        "lost_spikes": "lost spikes",
    }
    budgets = {name: run.budget for name, run in runs.items() if run.budget}
    return _by_column("Hardware budget", budgets, {label: methodcaller("get", key) for key, label in labels.items()})


def data_table(design: Design, most: int) -> Table:
    rows = []
    for agent in design.agents[:most]:
        models = agent.models
        shares = agent.models.uncertainty
        rows.append(
            [
                agent.name,
                models.samples,
                models.step or None,
                models.window,
                models.label,
                100 * models.unexplained,
                100 * shares.max(),
            ]
        )
    return table(
        "Data",
        ["agent", "samples", "step (s)", "window (s)", "noise bound", "unexplained (%)", "uncertainty of dx/dt (%)"],
        rows,
    )
