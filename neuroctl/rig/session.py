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
class Station:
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
        names, p = list(self.measured_names), self.outputs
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
        again, self.number = self.number is not None, number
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
    stations: Sequence[Station],
    decide: Callable[[Station, dict[str, np.ndarray]], np.ndarray],
    duration: float,
    watch: Watch | None,
) -> StoppedError | None:
    """Read each station on its tick, and hold what `decide` makes of the latest readings. Return any early stop."""
    signals, stop = _Signals(), None
    with signals.caught(), ExitStack() as files:
        for station in stations:
            files.enter_context(_written(station))
        try:
            _loop(stations, decide, duration, watch, signals)
        except _Trip as trip:
            stop = StoppedError(str(trip))
        except KeyboardInterrupt:
            signals.number = signals.number or signal.SIGINT
        except Exception as error:  # a device may fail in any way
            stop = StoppedError(f"{type(error).__name__}: {error}")
            stop.__cause__ = error
        finally:
            signals.stopping = True
            unsafe = [problem for station in stations if (problem := _made_safe(station))]
    if signals.number is not None:
        stop = StoppedError(f"stopped by {signal.Signals(signals.number).name}")
        stop.exit_status = 128 + signals.number
    if unsafe:
        stop = StoppedError("; ".join([*([str(stop)] if stop else []), *unsafe]))
    elif stop is not None:
        stop.args = (f"{stop}. The inputs are at their safe values",)
    return stop


def _loop(
    stations: Sequence[Station],
    decide: Callable[[Station, dict[str, np.ndarray]], np.ndarray],
    duration: float,
    watch: Watch | None,
    signals: _Signals,
) -> None:
    real = not all(hasattr(station.device, "advance") for station in stations)
    started, latest, reached = time.monotonic(), dict[str, np.ndarray](), dict.fromkeys(stations, 0.0)
    while (now := min(station.ticks * station.tick for station in stations)) <= duration * (1 + 1e-9):
        if real:
            signals.sleep_until(started + now)
        if signals.number is not None:
            return
        due = [station for station in stations if station.ticks * station.tick <= now * (1 + 1e-9)]
        for station in due:
            if advance := getattr(station.device, "advance", None):
                advance(now - reached[station])
            reached[station] = now
            try:
                latest[station.name] = station.read()
                station.check(latest[station.name])
            except _Trip as trip:
                raise _Trip(f"agent {station.name!r}, at {now:g} s: {trip}") from None
        for station in due:
            inputs = np.clip(decide(station, latest), *station.limits.T)
            if not np.isfinite(inputs).all():
                raise _Trip(f"agent {station.name!r}, at {now:g} s: the command is not finite")
            station.device.hold(inputs)
            station.note(inputs, latest[station.name])
            if watch is not None:
                named = zip((station.measured_names, station.input_names), (latest[station.name], inputs), strict=True)
                watch(now, station.name, *(dict(zip(names, values.tolist(), strict=True)) for names, values in named))
            # A tick that is over half gone is skipped, so that the later ones keep their times.
            behind = int((time.monotonic() - started) / station.tick + 0.5) - station.ticks - 1 if real else 0
            station.missed += max(behind, 0)
            station.ticks += 1 + max(behind, 0)


def _made_safe(station: Station) -> str | None:
    problem = None
    for _ in range(3):
        try:
            station.device.hold(station.safe)
            return None
        except Exception as error:  # as above, and the other stations must still get their turn
            problem = error
    return f"THE INPUTS OF AGENT {station.name!r} COULD NOT BE MADE SAFE ({problem}); switch the device off by hand"


@contextmanager
def _written(station: Station) -> Iterator[None]:
    """Rows go to a .part file as they come, so that even a killed process keeps them. It takes its name at the end."""
    if station.path is None:
        yield
        return
    part = station.path.with_name(station.path.name + ".part")
    with writing_to(station.path.parent):
        station.path.parent.mkdir(parents=True, exist_ok=True)
        station.file = part.open("x", encoding="utf-8", newline="")
        csv.writer(station.file, lineterminator="\n").writerow(
            map(as_text, ["time (s)", *station.input_names, *station.measured_names])
        )
    try:
        yield
    finally:
        with suppress(OSError):
            station.file.close()
        with writing_to(station.path.parent):
            part.replace(station.path)
