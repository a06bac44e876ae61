"""`drive`: close the loop on each agent's device, in real time where it is real."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from neuroctl.base.errors import InputError, as_input_error, warn
from neuroctl.base.files import PathLike, check_writable, write_json
from neuroctl.base.tables import choice
from neuroctl.deploy.digital import central_forecast, step_of_units
from neuroctl.deploy.stepping import SteppingController
from neuroctl.designing.provenance import adopted
from neuroctl.designs.design import Design
from neuroctl.designs.scheduled import ScheduledDesign
from neuroctl.forecasting.forecast import forecast
from neuroctl.rig.closed_loops import ClosedLoops
from neuroctl.rig.connections import Connection, check_devices_apart, open_device
from neuroctl.rig.log_files import fresh_path, fresh_paths
from neuroctl.rig.recording import Recording
from neuroctl.rig.session import Session, Watch
from neuroctl.scenario.loading import resolve
from neuroctl.scenario.model import Agent, Scenario
from neuroctl.scenario.options import Realization
from neuroctl.scenario.safety import Safety
from neuroctl.synthesis.controller import AgentDesign
from plant_bridge import Device
from plant_bridge.devices import PlantDevice
from plant_bridge.protocol import initial_inputs, plant_sizes

FORMAT = 1


def drive(
    scenario: Scenario | PathLike,
    *,
    design: Design | PathLike,
    out: PathLike | None = None,
    units: str = "lif",
    duration: Any = None,
    watch: Watch | None = None,
) -> Recording:
    """Close the loop on each agent's device, or else on its plant, and return a Recording.

    If it stops early, the inputs are made safe and the rows so far are kept, and then StoppedError is raised.

    Parameters
    ----------
    scenario : Scenario or path
        A Scenario, a TOML file, or the name of a built-in example.
    design : Design or path
        The controllers. They take the scenario's targets and limits.
    out : path, optional
        The folder for a log of each agent, and for drive.json.
    units : str
        "lif" or "coupled".
    duration : float, optional
        Seconds. Left out, a real device runs until it is stopped.
    watch : callable, optional
        Called after each tick with the time in seconds, the agent's name, its readings and its inputs, both by name.
        If it falls behind a real device, the loop goes on without it.
    """
    loaded = resolve(scenario, duration=duration)
    choice("units", units, Realization)
    for agent in loaded.agents:
        if agent.device is None and agent.plant is None:
            raise InputError(f"agent {agent.name!r}: has nothing to drive; add [agents.device] or [agents.plant]")
    if out is not None:
        check_writable(Path(out))
    check_devices_apart(loaded.agents)
    adopted_design = adopted(design, loaded)
    warn(adopted_design.warnings)
    adopted_design = _with_safe_inputs(adopted_design)
    session = Session()
    with session.connecting() as opened:
        controllers = _controllers(adopted_design, units, loaded)
        for agent, designed in zip(loaded.agents, adopted_design.agents, strict=True):
            session.connections.append(
                _connection(agent, designed, controllers[agent.name], loaded.simulation.seed, opened)
            )
        connections = session.connections
        if out is not None:
            paths = fresh_paths(Path(out), loaded.agents, "-driven")
            for connection, path in zip(connections, paths, strict=True):
                connection.path = path
        seconds = loaded.simulation.duration or np.inf
        if seconds == np.inf and all(connection.is_simulated for connection in connections):
            seconds = _forecast_duration(adopted_design)
        loops = ClosedLoops(adopted_design, controllers, session)
        stop = session.operate(loops.next_level, seconds, watch)
    warn(loops.last_mismatches() if stop is None else ())
    spikes = loops.spikes
    missed = {connection.name: connection.missed for connection in connections}
    files = [connection.path for connection in connections if connection.path]
    if out is not None:
        agents = {
            connection.name: {
                "ticks": len(connection.rows),
                "missed_ticks": connection.missed,
                "spikes": spikes[connection.name],
                "log": connection.path.name if connection.path else None,
            }
            for connection in connections
        }
        summary = {"format": FORMAT, "units": units, "stopped": str(stop) if stop else None, "agents": agents}
        files.append(write_json(fresh_path(Path(out, "drive.json")), summary))
    warn(
        f"agent {name!r}: {count} ticks were missed, and the inputs were held through them"
        for name, count in missed.items()
        if count
    )
    logs = {}
    for connection in connections:
        log = connection.log()
        if log:
            logs[connection.name] = (log,)
    result = Recording(logs, tuple(files), missed, dict(spikes))
    if stop is not None:
        stop.result = result
        raise stop
    return result


def _with_safe_inputs(design: Design) -> Design:
    """A driven rig always has safe inputs, also where its controller gives impulses and the scenario names none."""
    agents = []
    for agent in design.agents:
        safety = agent.safety or Safety()
        agents.append(replace(agent, safety=replace(safety, safe_inputs=safety.inputs_within(agent.law().bounds))))
    return replace(design, agents=tuple(agents))


def _controllers(design: Design, units: str, scenario: Scenario) -> dict[str, SteppingController]:
    """Return each agent's controller. Those with no sample period share one time step."""
    continuous = [agent for agent in design.agents if not agent.step]
    dt = None
    if continuous:
        dt = step_of_units(design, continuous, units, scenario.simulation.dt, central_forecast(design))
    return {
        agent.name: SteppingController(design, agent.name, units=units, dt=agent.step or dt) for agent in design.agents
    }


def _forecast_duration(design: Design) -> float:
    """Return how many seconds to run simulated devices for, since nobody is there to stop them."""
    plants = [agent.central_plant(agent.start, agent.start_inputs) for agent in design.agents]
    scheduled = ScheduledDesign(design, design.schedule)
    return forecast(scheduled.final, plants, scheduled.moved(design.feedback())).duration


def _connection(
    agent: Agent, designed: AgentDesign, controller: SteppingController, seed: int, opened: ExitStack
) -> Connection:
    """Connect to the agent's device, or else to its simulated plant, and reset the controller to match."""
    plant = agent.true_plant()
    if agent.device is None and plant is not None:
        with as_input_error():
            designed.law().check_fits(plant_sizes(plant), f"agent {agent.name!r}: plant")
        device: Device = PlantDevice(plant, controller.dt, states=not designed.step)
    else:
        device = open_device(agent, seed, opened)
    names = (designed.input_names, designed.state_names)
    outputs = len(designed.output_names) if designed.step else None
    assert designed.safety is not None
    connection = Connection(agent.name, device, controller.dt, *names, outputs, designed.law().bounds, designed.safety)
    if agent.device is None and plant is not None:
        controller.reset(initial_inputs(plant))
    else:
        controller.reset(connection.safe)  # a device is taken to be at its safe inputs
    return connection
