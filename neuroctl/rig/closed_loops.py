"""What `drive` does in each tick: new targets, one step of the controller, and the watch on the rig."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from neuroctl.base.findings import Finding
from neuroctl.deploy.stepping import SteppingController, act, send_warnings, sense
from neuroctl.designs.design import Design
from neuroctl.rig.connections import Connection, Trip
from neuroctl.rig.linking import LinkedAgent
from neuroctl.rig.monitor import Monitor
from neuroctl.rig.session import Session
from neuroctl.rig.transports import Transport


class ClosedLoops:
    def __init__(
        self,
        design: Design,
        controllers: Mapping[str, SteppingController],
        session: Session,
        transport: Transport | None,
    ) -> None:
        self._agents = {agent.name: agent for agent in design.agents}
        self._controllers = controllers
        self._session = session
        self._pending_targets = list(design.schedule)
        self._monitors = {each.name: Monitor(self._agents[each.name], each) for each in session.connections}
        self._outputs: dict[str, np.ndarray | None] = {}  # as each controller has screened them
        self._told: set[str] = set()
        self._said: list[str] = []
        self.spikes = Counter[str](dict.fromkeys(controllers, 0))
        self.linked: dict[str, LinkedAgent] = {}
        self.findings: list[Finding] = []
        for name, controller in controllers.items():
            send_warnings(controller, self._said.append)
            if transport is not None:
                self.linked[name] = LinkedAgent(name, controller, transport, session.warn)

    def sense(self, connection: Connection, measured: np.ndarray) -> None:
        controller = self._controllers[connection.name]
        self._retarget(connection, controller)
        self._outputs[connection.name] = sense(controller, measured)

    def next_level(self, connection: Connection) -> np.ndarray:
        controller = self._controllers[connection.name]
        if self.linked:
            tick = self.linked[connection.name].act(connection.ticks * connection.tick)
        else:
            heard = [self._outputs[name] for name in controller.neighbors]
            known = [outputs for outputs in heard if outputs is not None]
            tick = act(controller, np.concatenate(known) if known and len(known) == len(heard) else None)
        if controller.stopped:
            raise Trip(controller.stopped)
        while self._said:
            self._session.warn(f"agent {connection.name!r}: {self._said.pop(0)}")
        self._monitor(connection)
        self.spikes[connection.name] += len(tick.spikes)
        return tick.level

    def _retarget(self, connection: Connection, controller: SteppingController) -> None:
        cutoff = (connection.ticks + 1e-6) * connection.tick  # so that rounding cannot put a target off by a tick
        for entry in [each for each in self._pending_targets if each.agent == connection.name and each.time <= cutoff]:
            controller.set_target(entry.target)
            self._pending_targets.remove(entry)
            self._said.clear()  # those warnings were given before the start

    def _monitor(self, connection: Connection) -> None:
        monitor = self._monitors[connection.name]
        monitor.tick(in_background=self._session.runs_by_the_clock)
        if monitor.mismatch is None or connection.name in self._told:
            return
        if connection.safety.on_mismatch == "stop":
            raise Trip(monitor.mismatch.message)
        self._told.add(connection.name)
        self.findings.append(replace(monitor.mismatch, agent=connection.name))
        self._session.warn(str(self.findings[-1]))

    def last_mismatches(self) -> Iterator[Finding]:
        """Look at each rig once more, now that the run is over."""
        for name, monitor in self._monitors.items():
            monitor.look()
            if monitor.mismatch is not None and name not in self._told:
                yield replace(monitor.mismatch, agent=name)
