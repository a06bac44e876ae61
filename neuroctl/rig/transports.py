"""How the messages between driven agents travel."""

from collections.abc import Sequence
from typing import Protocol

from spiking_controller import Links


class Transport(Protocol):
    """No call may block, since the loop makes them."""

    @property
    def is_connected(self) -> bool: ...

    def send(self, name: str, messages: Sequence[bytes], now: float) -> None:
        """Send the messages of this agent, whose clock shows `now`."""

    def arrived(self, name: str, now: float) -> list[bytes]:
        """Return the messages that have come for this agent."""

    def is_asked(self, name: str) -> bool:
        """Whether this agent should repeat all its outputs, since a listener may have none of them."""


class WithinTheProcess:
    """A message is heard from the first tick after it was sent, and none is lost."""

    is_connected = True

    def __init__(self, links: Links) -> None:
        self._listeners: dict[str, list[str]] = {name: [] for name in links.neighbors}
        for listener, neighbors in links.neighbors.items():
            for name in neighbors:
                self._listeners[name].append(listener)
        self._waiting: dict[str, list[tuple[float, bytes]]] = {name: [] for name in links.neighbors}

    def send(self, name: str, messages: Sequence[bytes], now: float) -> None:
        for listener in self._listeners[name]:
            self._waiting[listener] += [(now, message) for message in messages]

    def arrived(self, name: str, now: float) -> list[bytes]:
        waiting = self._waiting[name]
        earlier = now * (1 - 1e-9)
        self._waiting[name] = [(sent, message) for sent, message in waiting if sent >= earlier]
        return [message for sent, message in waiting if sent < earlier]

    def is_asked(self, name: str) -> bool:
        return False
