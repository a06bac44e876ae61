"""`drive`: close the loop on each agent's device, in real time where it is real."""

from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from warnings import catch_warnings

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
from neuroctl.rig.connections import connect, fresh_path, fresh_paths, open_device
from neuroctl.rig.recording import Recording
from neuroctl.rig.session import Connection, Watch, operate
from neuroctl.scenario.loading import resolve
from neuroctl.scenario.model import Agent, Scenario
from neuroctl.scenario.options import Realization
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
    """
    loaded = resolve(scenario, duration=duration)
    choice("units", units, Realization)
    if bare := [agent.name for agent in loaded.agents if agent.device is None and agent.plant is None]:
        raise InputError(f"agent {bare[0]!r}: has nothing to drive; add [agents.device] or [agents.plant]")
    if out is not None:
        check_writable(Path(out))
    made = adopted(design, loaded)
    warn(made.warnings)
    unclocked = [agent for agent in made.agents if not agent.step]
    dt = step_of_units(made, unclocked, units, loaded.simulation.dt, central_forecast(made)) if unclocked else None
    controllers = {a.name: SteppingController(made, a.name, units=units, dt=a.step or dt) for a in made.agents}
    waiting = list(made.schedule)
    spikes = Counter[str](dict.fromkeys(controllers, 0))

    def next_level(connection: Connection, latest: dict[str, np.ndarray]) -> np.ndarray:
        controller = controllers[connection.name]
        now = connection.ticks * connection.tick
        for entry in [
            entry for entry in waiting if entry.agent == connection.name and entry.time <= now + 1e-6 * connection.tick
        ]:
            with catch_warnings(action="ignore"):  # said before the start
                controller.set_target(entry.target)
            waiting.remove(entry)
        heard = {name: made.agent(name).models.outputs_at(latest[name]) for name in controller.neighbors}
        tick = controller.step(latest[connection.name], heard)
        spikes[connection.name] += len(tick.spikes)
        return tick.level

    with ExitStack() as opened:
        connections = [
            _connection(agent, designed, controllers[designed.name], loaded.simulation.seed, opened)
            for agent, designed in zip(loaded.agents, made.agents, strict=True)
        ]
        for connection, path in zip(
            connections, fresh_paths(Path(out), loaded.agents, "-driven") if out is not None else (), strict=False
        ):
            connection.path = path
        length = loaded.simulation.duration or np.inf
        if length == np.inf and all(hasattr(connection.device, "advance") for connection in connections):
            plants = [designed.central_plant(designed.start, designed.start_inputs) for designed in made.agents]
            scheduled = ScheduledDesign(made, made.schedule)
            length = forecast(scheduled.final, plants, scheduled.moved(made.feedback())).duration
        stop = operate(connections, next_level, length, watch)
    missed = {connection.name: connection.missed for connection in connections}
    files = [connection.path for connection in connections if connection.path]
    if out is not None:
        agents = {
            connection.name: {
                "ticks": len(connection.rows),
                "missed_ticks": connection.missed,
                "spikes": spikes[connection.name],
                "log": connection.path and connection.path.name,
            }
            for connection in connections
        }
        summary = {"format": FORMAT, "units": units, "stopped": stop and str(stop), "agents": agents}
        files.append(write_json(fresh_path(Path(out, "drive.json")), summary))
    warn(
        f"agent {name!r}: {count} ticks were missed, and the inputs were held through them"
        for name, count in missed.items()
        if count
    )
    result = Recording(
        {connection.name: (log,) for connection in connections if (log := connection.log())},
        tuple(files),
        missed,
        dict(spikes),
    )
    if stop is not None:
        stop.result = result
        raise stop
    return result


def _connection(
    agent: Agent, designed: AgentDesign, controller: SteppingController, seed: int, opened: ExitStack
) -> Connection:
    plant = agent.true_plant()
    if agent.device is None and plant is not None:
        with as_input_error():
            designed.law().check_fits(plant_sizes(plant), f"agent {agent.name!r}: plant")
        device: Device = PlantDevice(plant, controller.dt, states=not designed.step)
    else:
        device = open_device(agent, seed, opened)
    names = (designed.input_names, designed.state_names)
    outputs = len(designed.output_names) if designed.step else None
    connection = connect(agent, device, controller.dt, names, outputs, designed.input_limits)
    # A device is taken to be at its safe inputs.
    controller.reset(initial_inputs(plant) if agent.device is None and plant is not None else connection.safe)
    return connection
