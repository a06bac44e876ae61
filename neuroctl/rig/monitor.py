"""`check`, again and again on the rows of a rig that is being driven."""

import threading

from neuroctl.base.findings import Finding, first_objection
from neuroctl.checking.comparison import Comparison
from neuroctl.checking.guard import response_time
from neuroctl.rig.connections import Connection
from neuroctl.synthesis.controller import AgentDesign

# In response times: the least and the most from one look to the next, and how far back each looks.
_SOONEST = 2.0
_LATEST = 10.0
_REACH = 30.0


class Monitor:
    """`mismatch` is the first contradiction that it finds."""

    def __init__(self, agent: AgentDesign, connection: Connection) -> None:
        self._agent = agent
        self._connection = connection
        self._ticks_to_respond = response_time(agent) / connection.tick
        self._next_look = _SOONEST * self._ticks_to_respond
        self._looking: threading.Thread | None = None
        self.mismatch: Finding | None = None

    def tick(self, in_background: bool) -> None:
        """A look takes longer than a tick may, so beside a real device it has a thread of its own."""
        ticks = self._connection.ticks
        if ticks < self._next_look or self.mismatch or (self._looking and self._looking.is_alive()):
            return
        # A change is likeliest to show in the first move.
        self._next_look = ticks + min(
            max(ticks / 2, _SOONEST * self._ticks_to_respond), _LATEST * self._ticks_to_respond
        )
        if in_background:
            self._looking = threading.Thread(target=self.look, name="neuroctl monitor", daemon=True)
            self._looking.start()
        else:
            self.look()

    def look(self) -> None:
        log = self._connection.log(round(_REACH * self._ticks_to_respond))
        if log is not None and self.mismatch is None:
            self.mismatch = first_objection(Comparison(self._agent, [log]).findings())
