"""A driven agent's links: its messages go in and out, and what goes wrong with them becomes findings."""

from collections.abc import Callable, Iterator
from typing import Any

from neuroctl.base.findings import Finding
from neuroctl.base.wording import counted
from neuroctl.deploy.stepping import SteppingController, Tick, act, announce_again, link_ends
from neuroctl.rig.transports import Transport

# Seconds for which the neighbours may be unheard at the start, before that is worth a word.
_GRACE = 1.0
_MOST_FINDINGS = 100


class LinkedAgent:
    def __init__(
        self, name: str, controller: SteppingController, transport: Transport, say: Callable[[str], None]
    ) -> None:
        self._name = name
        self._controller = controller
        self._ends = link_ends(controller)
        self._transport = transport
        self._say = say
        self._findings: list[Finding] = []
        self._was_connected = True
        self._silent: tuple[str, ...] = ()
        self._has_started = False
        self._told_of_waiting = False

    def act(self, now: float) -> Tick:
        for message in self._transport.arrived(self._name, now):
            self._controller.receive(message)
        self._notice_the_broker(now)
        self._notice_the_neighbors(now)
        tick = act(self._controller, None)
        messages = tick.messages
        if self._transport.is_asked(self._name) and not self._controller.stopped:
            messages = announce_again(self._controller)
        self._transport.send(self._name, messages, now)
        return tick

    def _notice_the_broker(self, now: float) -> None:
        if self._transport.is_connected == self._was_connected:
            return
        self._was_connected = self._transport.is_connected
        if self._was_connected:
            self._say(f"agent {self._name!r}: at {now:g} s the broker is back")
        else:
            message = f"at {now:g} s the broker is out of reach. The loop goes on, and the agent keeps trying"
            self._found(Finding("broker-lost", "only-if", message, "Check the broker and the network", self._name))

    def _notice_the_neighbors(self, now: float) -> None:
        silent = self._ends.inbox.silent
        if not self._has_started:
            self._has_started = self._ends.inbox.has_heard_all
            if not self._has_started and now >= max(_GRACE, 2 * self._controller.dt) and not self._told_of_waiting:
                self._told_of_waiting = True
                self._say(f"agent {self._name!r}: keeps its inputs safe until it hears {', '.join(map(repr, silent))}")
            return
        for name in silent:
            if name not in self._silent:
                message = f"at {now:g} s its neighbour {name!r} is silent. It holds its place by the last that it heard"
                self._found(Finding("neighbor-silent", "only-if", message, "Check that agent", self._name))
        for name in self._silent:
            if name not in silent:
                self._say(f"agent {self._name!r}: at {now:g} s its neighbour {name!r} is back")
        self._silent = silent

    def _found(self, finding: Finding) -> None:
        self._say(str(finding))
        if len(self._findings) < _MOST_FINDINGS:
            self._findings.append(finding)

    @property
    def findings(self) -> list[Finding]:
        """Those that were told as they came."""
        return self._findings

    def last_findings(self) -> Iterator[Finding]:
        inbox = self._ends.inbox
        if not inbox.has_heard_all:
            message = f"it never heard {', '.join(map(repr, inbox.silent))}, so it kept its inputs safe"
            remedy = "Start every agent, with the same design and the same broker"
            yield Finding("neighbor-silent", "only-if", message, remedy, self._name)
        if inbox.ignored:
            reasons = ", ".join(f"{count:,} {reason}" for reason, count in sorted(inbox.ignored.items()))
            message = f"it ignored {counted(inbox.ignored.total(), 'message')} ({reasons})"
            remedy = "Give every agent the same design.json" if inbox.ignored["other-design"] else ""
            yield Finding("messages-ignored", "yes", message, remedy, self._name)

    def counts(self) -> dict[str, Any]:
        inbox = self._ends.inbox
        return {"sent": self._ends.outbox.sent, "received": inbox.received, "ignored": dict(inbox.ignored)}
