"""Keeping time on devices, writing down what happens, and always leaving the inputs safe."""

import csv
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from neuroctl.base.errors import StoppedError
from neuroctl.base.files import as_text, writing_to
from neuroctl.logs.log import Log
from plant_bridge import Device

# Called after each tick with the time, the agent's name, its measured signals and its inputs, each by name.
Watch = Callable[[float, str, dict[str, float], dict[str, float]], None]


@dataclass(eq=False)
class Connection:
    """One agent's device, with what may be done to it and what has been seen."""

    name: str
    device: Device
    tick: float
    input_names: Sequence[str]
    measured_names: Sequence[str]
    outputs: int | None  # how many of the measured signals are outputs; None if they are the states
    limits: np.ndarray
    safe: np.ndarray
    trip_levels: np.ndarray
    path: Path | None = None
    missed: int = 0
    ticks: int = 0  # that have come, missed ones too
    rows: list[list[float]] = field(default_factory=list)
    file: TextIO | None = None

    def read(self) -> np.ndarray:
        measured = np.asarray(self.device.read(), dtype=float).ravel()
        if len(measured) != len(self.measured_names):
            raise _Trip(f"its device reads {len(measured)} signals, not {len(self.measured_names)}")
        return measured

    def check(self, measured: np.ndarray) -> None:
        for name, value, (low, high) in zip(self.measured_names, measured, self.trip_levels, strict=True):
            if not np.isfinite(value):
                raise _Trip(f"{name} is {value}; check the sensor")
            if not low <= value <= high:
                raise _Trip(f"{name} = {value:.6g} is past its trip level of {high if value > high else low:g}")

    def note(self, inputs: np.ndarray, measured: np.ndarray) -> None:
        self.rows.append([float(f"{self.ticks * self.tick:.12g}"), *map(float, inputs), *map(float, measured)])
        if self.file is not None:
            csv.writer(self.file, lineterminator="\n").writerow(self.rows[-1])
            self.file.flush()

    def log(self) -> Log | None:
        if len(self.rows) < 2:
            return None
        t, inputs, measured = np.hsplit(np.array(self.rows), [1, 1 + len(self.input_names)])
        names = list(self.measured_names)
        p = self.outputs
        keys: dict[str, Any] = {"states": measured, "state_names": names}
        if p is not None:
            keys = {"outputs": measured[:, :p], "output_names": names[:p]}
            keys |= {"sensors": measured[:, p:], "sensor_names": names[p:]} if names[p:] else {}
        return Log(t=t, inputs=inputs, input_names=self.input_names, source=str(self.path or self.name), **keys)


class _Trip(Exception):
    """A reason to stop that the loop found by itself."""


class _Signals:
    """A signal only sets a flag, so that it cannot cut an exchange with a device in two. A second one does."""

    def __init__(self) -> None:
        self.number: int | None = None
        self.stopping = False

    def _handle(self, number: int, _: Any) -> None:
        again = self.number is not None
        self.number = number
        if again and not self.stopping:
            raise KeyboardInterrupt

    @contextmanager
    def caught(self) -> Iterator[None]:
        with ExitStack() as restore:
            for name in (
                ("SIGINT", "SIGTERM", "SIGHUP") if threading.current_thread() is threading.main_thread() else ()
            ):
                if (number := getattr(signal, name, None)) and signal.getsignal(number) not in (signal.SIG_IGN, None):
                    restore.callback(signal.signal, number, signal.signal(number, self._handle))
            yield

    def sleep_until(self, deadline: float) -> None:
        while self.number is None and (left := deadline - time.monotonic()) > 0:
            time.sleep(min(left, 0.05))


def operate(
    connections: Sequence[Connection],
    decide: Callable[[Connection, dict[str, np.ndarray]], np.ndarray],
    duration: float,
    watch: Watch | None,
) -> StoppedError | None:
    """Read each connection on its tick, and hold what `decide` makes of the latest readings. Return any early stop."""
    signals = _Signals()
    stop = None
    with signals.caught(), ExitStack() as files:
        for connection in connections:
            files.enter_context(_written(connection))
        try:
            _loop(connections, decide, duration, watch, signals)
        except _Trip as trip:
            stop = StoppedError(str(trip))
        except KeyboardInterrupt:
            signals.number = signals.number or signal.SIGINT
        except Exception as error:  # a device may fail in any way
            stop = StoppedError(f"{type(error).__name__}: {error}")
            stop.__cause__ = error
        finally:
            signals.stopping = True
            unsafe = [problem for connection in connections if (problem := _made_safe(connection))]
    if signals.number is not None:
        stop = StoppedError(f"stopped by {signal.Signals(signals.number).name}")
        stop.exit_status = 128 + signals.number
    if unsafe:
        stop = StoppedError("; ".join([*([str(stop)] if stop else []), *unsafe]))
    elif stop is not None:
        stop.args = (f"{stop}. The inputs are at their safe values",)
    return stop


def _loop(
    connections: Sequence[Connection],
    decide: Callable[[Connection, dict[str, np.ndarray]], np.ndarray],
    duration: float,
    watch: Watch | None,
    signals: _Signals,
) -> None:
    real = not all(hasattr(connection.device, "advance") for connection in connections)
    started = time.monotonic()
    latest = dict[str, np.ndarray]()
    reached = dict.fromkeys(connections, 0.0)
    while (now := min(connection.ticks * connection.tick for connection in connections)) <= duration * (1 + 1e-9):
        if real:
            signals.sleep_until(started + now)
        if signals.number is not None:
            return
        due = [connection for connection in connections if connection.ticks * connection.tick <= now * (1 + 1e-9)]
        for connection in due:
            if advance := getattr(connection.device, "advance", None):
                advance(now - reached[connection])
            reached[connection] = now
            try:
                latest[connection.name] = connection.read()
                connection.check(latest[connection.name])
            except _Trip as trip:
                raise _Trip(f"agent {connection.name!r}, at {now:g} s: {trip}") from None
        for connection in due:
            inputs = np.clip(decide(connection, latest), *connection.limits.T)
            if not np.isfinite(inputs).all():
                raise _Trip(f"agent {connection.name!r}, at {now:g} s: the command is not finite")
            connection.device.hold(inputs)
            connection.note(inputs, latest[connection.name])
            if watch is not None:
                named = zip(
                    (connection.measured_names, connection.input_names), (latest[connection.name], inputs), strict=True
                )
                watch(
                    now, connection.name, *(dict(zip(names, values.tolist(), strict=True)) for names, values in named)
                )
            # A tick that is over half gone is skipped, so that the later ones keep their times.
            behind = int((time.monotonic() - started) / connection.tick + 0.5) - connection.ticks - 1 if real else 0
            connection.missed += max(behind, 0)
            connection.ticks += 1 + max(behind, 0)


def _made_safe(connection: Connection) -> str | None:
    problem = None
    for _ in range(3):
        try:
            connection.device.hold(connection.safe)
            return None
        except Exception as error:  # as above, and the other connections must still get their turn
            problem = error
    return f"THE INPUTS OF AGENT {connection.name!r} COULD NOT BE MADE SAFE ({problem}); switch the device off by hand"


@contextmanager
def _written(connection: Connection) -> Iterator[None]:
    """Rows go to a .part file as they come, so that even a killed process keeps them. It takes its name at the end."""
    if connection.path is None:
        yield
        return
    part = connection.path.with_name(connection.path.name + ".part")
    with writing_to(connection.path.parent):
        connection.path.parent.mkdir(parents=True, exist_ok=True)
        connection.file = part.open("x", encoding="utf-8", newline="")
        csv.writer(connection.file, lineterminator="\n").writerow(
            map(as_text, ["time (s)", *connection.input_names, *connection.measured_names])
        )
    try:
        yield
    finally:
        with suppress(OSError):
            connection.file.close()
        with writing_to(connection.path.parent):
            part.replace(connection.path)
