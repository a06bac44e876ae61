"""Spikes between agents: who hears whom, the messages, and an agent's two ends. docs/links.md gives the format."""

import math
import struct
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple
from urllib.parse import quote

import numpy as np

# An output has moved by a threshold once it is this near to having done so, so that rounding cannot decide a spike.
NEARLY = 1e-6
MOST_COUNT = 2**31 - 1
_LAYOUT = struct.Struct("<BBHIIIi")
MESSAGE_BYTES = _LAYOUT.size
# The kinds of message. A later format takes new numbers.
COUNT = 1
GONE = 2
MOST_OUTPUTS = 256
_WRAP = 2**32


@dataclass(frozen=True, eq=False, kw_only=True)
class Links:
    """The links of a network, as `design.links` holds them. Each mapping is by name, in the agents' order.

    An agent keeps a count for each output, which stands for count × threshold. It sends that count whenever the output
    has moved a whole threshold away from it, and repeats it after a quiet `heartbeat`.

    Parameters
    ----------
    thresholds : mapping of str to array (outputs,)
        In the outputs' units.
    neighbors : mapping of str to tuple of str
        The agents that each one hears.
    periods : mapping of str to float
        Seconds between each agent's samples, or zero if it samples in every time step.
    heartbeat : float
        In seconds.
    delay : float
        The most seconds that a message takes. It is heard from the first tick after it was sent that is this late.
    loss : float
        The probability that a message does not reach a listener, in a simulation.
    lost_in_a_row : int
        The longest run of lost messages, on one link, that the certificate allows for.
    """

    thresholds: Mapping[str, np.ndarray]
    neighbors: Mapping[str, tuple[str, ...]]
    periods: Mapping[str, float]
    heartbeat: float
    delay: float = 0.0
    loss: float = 0.0
    lost_in_a_row: int = 0

    @property
    def timeout(self) -> float:
        """Seconds without a message after which a neighbour counts as silent."""
        return max(3, self.lost_in_a_row + 2) * max(self.heartbeat, *self.periods.values()) + self.delay

    @cached_property
    def heard(self) -> frozenset[str]:
        """The agents that somebody hears. No other sends anything."""
        return frozenset(name for names in self.neighbors.values() for name in names)

    @cached_property
    def wiring(self) -> tuple[np.ndarray, np.ndarray]:
        """For each copy that an agent keeps: its place among all outputs, and that agent's number."""
        ends = np.cumsum([len(thresholds) for thresholds in self.thresholds.values()])
        places = {
            name: range(end - len(thresholds), end)
            for (name, thresholds), end in zip(self.thresholds.items(), ends, strict=True)
        }
        pairs = [
            (place, listener)
            for listener, names in enumerate(self.neighbors.values())
            for name in names
            for place in places[name]
        ]
        sources, listeners = np.array(pairs, int).reshape(-1, 2).T
        return sources, listeners


def whole_ticks(seconds: float, tick: float) -> int:
    """Return the ticks that last at least this long, and at least one."""
    return max(1, math.ceil(seconds / tick - 1e-6))


def first_counts(outputs: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """Return the counts that an agent begins with: the nearest."""
    return np.clip(np.floor(outputs / thresholds + 0.5 + NEARLY), -MOST_COUNT, MOST_COUNT)


def next_counts(counts: np.ndarray, outputs: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """Return the counts, moved by the whole thresholds that lie between them and the outputs."""
    away = outputs / thresholds - counts
    return np.clip(counts + np.trunc(away + NEARLY * np.sign(away)), -MOST_COUNT, MOST_COUNT)


class Message(NamedTuple):
    kind: int
    output: int  # its place among the sender's outputs
    sender: int  # its place among the design's agents
    design: int
    boot: int  # differs from one start of the sender to the next
    sequence: int
    value: int  # the count

    def packed(self) -> bytes:
        return _LAYOUT.pack(*self)


def topic_of(name: str) -> str:
    """Return the MQTT topic of an agent's messages. No character of a name can act as a level or a wildcard."""
    return f"neuroctl/{quote(name, safe='', errors='replace')}/spikes"


class Outbox:
    """Turns one agent's outputs into messages."""

    def __init__(self, links: Links, name: str, tick: float, design: int, boot: int) -> None:
        self._thresholds = links.thresholds[name]
        self._is_heard = name in links.heard
        self.heartbeat_ticks = whole_ticks(links.heartbeat, tick)
        self._last = Message(COUNT, 0, list(links.thresholds).index(name), design, boot, 0, 0)
        self._counts: np.ndarray | None = None
        self._quiet = np.zeros(len(self._thresholds), int)  # ticks since each output was sent
        self.sent = 0

    @property
    def farewell(self) -> bytes:
        """The message which says that this agent has gone."""
        return self._last._replace(kind=GONE, output=0, value=0).packed()

    def announce(self, outputs: np.ndarray) -> tuple[bytes, ...]:
        """Return a message for every output, between two ticks."""
        return self._messages(outputs, everything=True)

    def tick(self, outputs: np.ndarray) -> tuple[bytes, ...]:
        """Return a message for each output that has moved, or has been quiet for a heartbeat."""
        messages = self._messages(outputs, everything=False)
        self._quiet += 1
        return messages

    def _messages(self, outputs: np.ndarray, everything: bool) -> tuple[bytes, ...]:
        if not self._is_heard:
            return ()
        if self._counts is None:
            counts = first_counts(outputs, self._thresholds)
            due = np.ones(len(counts), bool)
        else:
            counts = next_counts(self._counts, outputs, self._thresholds)
            due = (counts != self._counts) | (self._quiet >= self.heartbeat_ticks) | everything
        self._counts = counts
        self._quiet[due] = 0
        messages = []
        for output in np.flatnonzero(due):
            sequence = (self._last.sequence + 1) % _WRAP
            self._last = self._last._replace(output=int(output), sequence=sequence, value=int(counts[output]))
            messages.append(self._last.packed())
        self.sent += len(messages)
        return tuple(messages)


@dataclass
class _Copy:
    """What an agent knows of one output of one neighbour."""

    neighbor: str
    threshold: float
    last: Message | None = None
    earlier_boot: int | None = None
    patience: int = 0  # ticks until it counts as silent
    # After a silence the count may be far from the last one. The gap is closed over some ticks, as a move is.
    gap: int = 0
    closing: int = 0


class Inbox:
    """Turns messages into the neighbours' outputs, and counts those that it ignores."""

    def __init__(self, links: Links, name: str, tick: float, design: int, move_time: float) -> None:
        self._design = design
        self.timeout_ticks = whole_ticks(links.timeout, tick)
        self.closing_ticks = whole_ticks(move_time or links.heartbeat, tick)
        numbers = {other: number for number, other in enumerate(links.thresholds)}
        self.copies = {
            (numbers[neighbor], output): _Copy(neighbor, float(threshold))
            for neighbor in links.neighbors[name]
            for output, threshold in enumerate(links.thresholds[neighbor])
        }
        self.received = 0
        self.ignored = Counter[str]()

    @property
    def has_heard_all(self) -> bool:
        return all(copy.last is not None for copy in self.copies.values())

    @property
    def silent(self) -> tuple[str, ...]:
        """The neighbours that have not been heard yet, or not for too long, or that have gone."""
        return tuple(dict.fromkeys(copy.neighbor for copy in self.copies.values() if not copy.patience))

    def receive(self, content: bytes) -> bool:
        """Take one message, and return whether it was used."""
        reason = self._take(content)
        if reason:
            self.ignored[reason] += 1
        else:
            self.received += 1
        return not reason

    def _take(self, content: bytes) -> str | None:
        """Return why the message is ignored, if it is."""
        if len(content) != MESSAGE_BYTES:
            return "too-large" if len(content) > MESSAGE_BYTES else "malformed"
        message = Message(*_LAYOUT.unpack(content))
        if message.kind not in (COUNT, GONE):
            return "malformed"
        if message.design != self._design:
            return "other-design"
        copy = self.copies.get((message.sender, message.output))
        if copy is None:
            return "no-neighbor"
        if message.kind == GONE:
            return self._take_farewell(message)
        if copy.last is not None:
            if objection := _not_newer(copy, copy.last, message):
                return objection
            if message.boot != copy.last.boot or not copy.patience:
                copy.gap = self._count(copy) - message.value
                copy.closing = self.closing_ticks
            if message.boot != copy.last.boot:
                copy.earlier_boot = copy.last.boot
        copy.last = message
        copy.patience = self.timeout_ticks
        return None

    def _take_farewell(self, message: Message) -> str | None:
        reason: str | None = "late"
        for (sender, _), copy in self.copies.items():
            if sender == message.sender and copy.last is not None and copy.last.boot == message.boot:
                copy.patience = 0
                reason = None
        return reason

    def _count(self, copy: _Copy) -> int:
        assert copy.last is not None
        left = abs(copy.gap) * copy.closing // self.closing_ticks
        return copy.last.value + (left if copy.gap > 0 else -left)

    def tick(self) -> np.ndarray | None:
        """Let a tick pass. Return the neighbours' outputs as last heard, or None until all have been."""
        outputs = None
        if self.has_heard_all:
            outputs = np.array([self._count(copy) * copy.threshold for copy in self.copies.values()])
        for copy in self.copies.values():
            copy.patience = max(copy.patience - 1, 0)
            copy.closing = max(copy.closing - 1, 0)
        return outputs


def _not_newer(copy: _Copy, last: Message, message: Message) -> str | None:
    if message.boot != last.boot:
        return "late" if message.boot == copy.earlier_boot and copy.patience else None
    ahead = (message.sequence - last.sequence) % _WRAP
    if ahead == 0:
        return "repeated"
    return "late" if ahead >= _WRAP // 2 else None
