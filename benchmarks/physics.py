"""Rigs from physics, with the flaws of everyday sensors and actuators. They are simulated without neuroctl."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

import neuroctl

Rates = Callable[[Sequence[float], Sequence[float]], list[float]]


@dataclass(frozen=True)
class Rig:
    """dx/dt = rates(x, u). The outputs are the first states, one for each input."""

    kind: str
    rates: Rates
    cold: tuple[float, ...]  # the state with everything switched off
    limits: tuple[float, float]
    usual: tuple[float, float]  # the inputs between which its owner would log it
    row: float  # seconds between readings
    hold: int  # rows in a usual step of its experiment
    delay: float = 0.0
    inputs: int = 1
    substeps: int = 4
    integrates: bool = False
    off: float = 0.0  # the input that is safe
    # The flaws. Those of the sensor are shares of the output's usual range, and those of the actuator of `usual`.
    span: float = 1.0
    noise: float = 0.002
    digit: float = 0.0
    glitches: float = 0.0  # the share of readings that fail
    stiction: float = 0.0
    wander: float = 0.0  # the deviation of a slow load

    @property
    def middle(self) -> float:
        return sum(self.usual) / 2


class Bench:
    """A rig in motion, as a neuroctl device. `load` acts on its inputs, and `trace` holds (time, true outputs)."""

    def __init__(self, rig: Rig, seed: int = 0, *, warm: bool = False) -> None:
        self.rig = rig
        self.rng = np.random.default_rng([seed, 5])
        self.x = list(rig.cold)
        self.step = rig.row / rig.substeps
        self.u = [rig.middle if warm else rig.off] * rig.inputs
        self.acting = list(self.u)
        self.line = deque([list(self.u)] * round(rig.delay / self.step))
        self.load = self.wander = self.time = self.owed = 0.0
        self.trace: list[tuple[float, ...]] = []
        if warm and not rig.integrates:
            self.advance(8 * rig.hold * rig.row)
            self.time = 0.0
            self.trace = []

    @property
    def true(self) -> np.ndarray:
        return np.array(self.x[: self.rig.inputs])

    def read(self) -> np.ndarray:
        rig = self.rig
        readings = self.true + rig.noise * rig.span * self.rng.standard_normal(rig.inputs)
        if rig.digit:
            readings = np.round(readings / (rig.digit * rig.span)) * (rig.digit * rig.span)
        return readings - 4 * rig.span * (self.rng.random() < rig.glitches)

    def hold(self, inputs: Sequence[float]) -> None:
        self.u = [float(value) for value in inputs]

    def advance(self, seconds: float) -> None:
        rig = self.rig
        width = rig.usual[1] - rig.usual[0]
        if rig.wander:
            kept = math.exp(-seconds / (6 * rig.hold * rig.row))
            self.wander = kept * self.wander + rig.wander * width * math.sqrt(1 - kept**2) * self.rng.standard_normal()
        self.owed += seconds
        while self.owed > self.step * (1 - 1e-6):
            self.line.append(self.u)
            # A sticking actuator stays where it is until it is asked to be far enough from there.
            pairs = zip(self.line.popleft(), self.acting, strict=True)
            self.acting = [asked if abs(asked - at) > rig.stiction * width else at for asked, at in pairs]
            u = [value + self.load + self.wander for value in self.acting]
            self.x = [value + self.step * rate for value, rate in zip(self.x, rig.rates(self.x, u), strict=True)]
            self.owed -= self.step
            self.time += self.step
        self.trace.append((self.time, *self.x[: rig.inputs]))


def _root(value: float) -> float:
    return math.sqrt(max(value, 0.0))


def _radiated(temperature: float) -> float:
    return (temperature + 273) ** 4 - 295**4


# Each takes three factors near one, which make one rig of its kind unlike another.
def oven(a: float, b: float, c: float) -> Rig:
    def rates(x: Sequence[float], u: Sequence[float]) -> list[float]:
        heat = x[2] - 1.5 * (x[1] - 22) - 5e-9 * a * _radiated(x[1])
        return [(x[1] - x[0]) / (5 * c), heat / (700 * b), (14 * u[0] - x[2]) / 20]

    return Rig("oven", rates, (22, 22, 0), (0, 100), (12, 36), 3.0, 70, delay=3 * c)


def hot_end(a: float, b: float, c: float) -> Rig:
    def rates(x: Sequence[float], u: Sequence[float]) -> list[float]:
        return [(x[1] - x[0]) / (3 * c), (40 * u[0] - 0.07 * a * (x[1] - 22) - 6e-11 * _radiated(x[1])) / (12 * b)]

    return Rig("hot end", rates, (22, 22), (0, 1), (0.3, 0.5), 1.0, 90, delay=c)


def tank(a: float, b: float, c: float) -> Rig:
    """It drains through a hole, so its gain and its lag grow with its level."""

    def rates(x: Sequence[float], u: Sequence[float]) -> list[float]:
        return [(x[1] - 8 * a * _root(x[0])) / (70 * b), (u[0] - x[1]) / (4 * c)]

    return Rig("tank", rates, (0, 0), (0, 100), (35, 65), 3.0, 60, delay=3 * c)


def motor(a: float, b: float, c: float) -> Rig:
    """It needs more to break away than to keep turning."""

    def rates(x: Sequence[float], u: Sequence[float]) -> list[float]:
        turns = x[1] > 1 or u[0] > 55 * c
        return [
            (x[1] - x[0]) / 0.02,
            max(3.2 * a * (u[0] - 35 * c) - x[1], -x[1] * 20) / (0.2 * b) if turns else -x[1] * 20,
        ]

    return Rig("motor", rates, (0, 0), (0, 255), (110, 190), 0.02, 30)


def duct(a: float, b: float, c: float) -> Rig:
    """Air that is heated, and measured far downstream. The heater's power is the square of its voltage."""

    def rates(x: Sequence[float], u: Sequence[float]) -> list[float]:
        return [(x[1] - x[0]) / 1.5, (20 + 0.6 * a * u[0] * abs(u[0]) - x[1]) / (4 * b)]

    return Rig("duct", rates, (20, 20), (0, 10), (5.5, 7.5), 0.5, 45, delay=5 * c)


def two_heaters(a: float, b: float, c: float) -> Rig:
    def rates(x: Sequence[float], u: Sequence[float]) -> list[float]:
        across = 0.012 * c * (x[2] - x[3])
        losses = [0.012 * (each - 22) + 6e-11 * _radiated(each) for each in x[2:]]
        heats = (0.016 * a * u[0] - losses[0] - across, 0.012 * u[1] - losses[1] + across)
        return [(x[2] - x[0]) / 12, (x[3] - x[1]) / 12, heats[0] / (2.5 * b), heats[1] / 2.5]

    return Rig("two heaters", rates, (22,) * 4, (0, 100), (25, 65), 4.0, 40, inputs=2)


def sump(a: float, b: float, c: float) -> Rig:
    """A steady inflow, and a pump that empties it: the level integrates, and a pump that is off floods it."""

    def rates(x: Sequence[float], u: Sequence[float]) -> list[float]:
        return [0.008 * a * (50 - x[1] * (1 + 0.001 * (x[0] - 50))), (u[0] - x[1]) / (5 * b)]

    return Rig("sump", rates, (50, 50), (0, 100), (35, 65), 2.0, 25, delay=4 * c, integrates=True, off=50)


def peltier(a: float, b: float, c: float) -> Rig:
    """It cools with its current, and heats with the square of that."""

    def rates(x: Sequence[float], u: Sequence[float]) -> list[float]:
        return [(x[1] - x[0]) / (6 * c), (24 - 14 * a * u[0] + 1.1 * u[0] ** 2 - x[1]) / (60 * b)]

    return Rig("Peltier", rates, (24, 24), (0, 4), (0.8, 2.0), 2.0, 60, delay=2 * c)


def turntable(a: float, b: float, c: float) -> Rig:
    """An angle, under a torque, with viscous and dry friction."""

    def rates(x: Sequence[float], u: Sequence[float]) -> list[float]:
        return [x[1], (60 * a * (u[0] - 0.15 * c * math.tanh(x[1] / 4)) - x[1]) / (0.15 * b)]

    return Rig("turntable", rates, (0, 0), (-12, 12), (-4, 4), 0.02, 20, integrates=True)


def kiln(a: float, b: float, c: float) -> Rig:
    def rates(x: Sequence[float], u: Sequence[float]) -> list[float]:
        to_air = 25 * (x[2] - x[1])
        losses = 1.2 * (x[1] - 22) + 8e-10 * a * _radiated(x[1])
        return [(x[1] - x[0]) / (40 * c), (to_air - losses) / (9000 * b), (40 * u[0] - to_air) / 1500]

    return Rig("kiln", rates, (22,) * 3, (0, 100), (30, 55), 30.0, 70)


def cone(a: float, b: float, c: float) -> Rig:
    """A tank that widens towards its top."""

    def rates(x: Sequence[float], u: Sequence[float]) -> list[float]:
        return [(x[1] - 8 * a * _root(x[0])) / (b * (20 + 1.2 * max(x[0], 0))), (u[0] - x[1]) / (3 * c)]

    return Rig("cone", rates, (0, 0), (0, 100), (42, 60), 3.0, 55, delay=3 * c)


def stirred_reactor(a: float, b: float, c: float) -> Rig:
    """A second-order reaction uses up what is fed, and an analyser reads what is left."""

    def rates(x: Sequence[float], u: Sequence[float]) -> list[float]:
        return [(x[1] - x[0]) / (8 * c), (0.05 * u[0] - x[1] - 0.5 * a * x[1] * abs(x[1])) / (120 * b)]

    return Rig("stirred reactor", rates, (0, 0), (0, 100), (30, 65), 3.0, 45, delay=12 * c)


def jacketed_reactor(a: float, b: float, c: float) -> Rig:
    """Its reaction gives off more heat as it gets warmer."""

    def rates(x: Sequence[float], u: Sequence[float]) -> list[float]:
        reaction = 6 * a * 2 / (1 + math.exp(-(x[0] - 70) / 18))
        return [(x[1] - x[0] + reaction) / (150 * b), (20 + 0.9 * u[0] - x[1]) / (25 * c)]

    return Rig("jacketed reactor", rates, (21, 20), (0, 100), (35, 60), 5.0, 60, delay=5.0)


def four_tanks(a: float, b: float, c: float) -> Rig:
    """Each pump fills its own tank, and by way of an upper one the other."""

    def rates(x: Sequence[float], u: Sequence[float]) -> list[float]:
        out = [0.9 * _root(level) for level in x]
        flows = (
            0.7 * a * u[0] + out[2] - out[0],
            0.65 * u[1] + out[3] - out[1],
            0.35 * u[1] - out[2],
            0.3 * u[0] - out[3],
        )
        return [flow / area for flow, area in zip(flows, (9 * b, 10, 9 * c, 10), strict=True)]

    return Rig("four tanks", rates, (0,) * 4, (0, 7), (2.5, 4), 3.0, 40, inputs=2)


def exchanger(a: float, b: float, c: float) -> Rig:
    """Steam passes an equal-percentage valve."""

    def rates(x: Sequence[float], u: Sequence[float]) -> list[float]:
        return [(15 + 150 * a * (8 ** (x[1] / 100) - 1) / 7 - x[0]) / (30 * b), (u[0] - x[1]) / 4]

    return Rig("exchanger", rates, (15, 0), (0, 100), (45, 65), 1.5, 55, delay=6 * c)


def lamp(a: float, b: float, c: float) -> Rig:
    """A light sensor that answers as a power of the light, and more slowly in the dark."""

    def rates(x: Sequence[float], u: Sequence[float]) -> list[float]:
        return [(5 + 90 * a * max(u[0], 0) ** 0.75 - x[0]) / (0.04 * b * (1.5 - 0.008 * min(x[0], 100)))]

    return Rig("lamp", rates, (5,), (0, 1), (0.3, 0.7), 0.005, 35, delay=0.005 * c)


def air_vessel(a: float, b: float, c: float) -> Rig:
    """It is filled from a supply of 8 bar, and leaks."""

    def rates(x: Sequence[float], u: Sequence[float]) -> list[float]:
        return [(0.01 * a * x[1] * _root(8 - x[0]) - 0.55 * _root(x[0])) / (4 * b), (u[0] - x[1]) / (0.8 * c)]

    return Rig("air vessel", rates, (0, 0), (0, 100), (35, 65), 0.4, 60, delay=0.4)


def mixer(a: float, b: float, c: float) -> Rig:
    """Hot and cold water fill a tank that drains. The outputs are its level, and a tenth of its temperature."""

    def rates(x: Sequence[float], u: Sequence[float]) -> list[float]:
        hot, cold = (0.02 * max(each, 0) for each in u)
        warming = (hot * (7 * a - x[2]) + cold * (1.2 - x[2])) / (8 * b * max(x[0], 1))
        return [(hot + cold - 0.9 * _root(x[0])) / (8 * b), (x[2] - x[1]) / (4 * c), warming]

    return Rig("mixer", rates, (0, 2, 2), (0, 100), (40, 60), 1.5, 40, inputs=2, delay=1.5)


KINDS = (oven, hot_end, tank, motor, duct, two_heaters, sump, peltier, turntable)
# No rule or threshold was chosen with these.
KEPT_ASIDE = (kiln, cone, stirred_reactor, jacketed_reactor, four_tanks, exchanger, lamp, air_vessel, mixer)
FLAWS = (
    {},
    {"digit": 0.02},
    {"stiction": 0.04},
    {"wander": 0.03},
    {"noise": 0.01},
    {"glitches": 0.004, "digit": 0.005},
)


def rig_of(number: int, kinds: Sequence[Callable[..., Rig]] = KINDS) -> Rig:
    """Kinds take turns, and so do the flaws."""
    rig = kinds[number % len(kinds)](*np.exp(np.random.default_rng([number, 3]).uniform(-0.25, 0.25, 3)))
    span = float(np.ptp(recorded(replace(rig, noise=0.0), number).y, axis=0).mean())
    return replace(rig, span=span, **FLAWS[number // len(kinds) % len(FLAWS)])


def recorded(rig: Rig, seed: int, *, warm: bool = True, steps: int = 24) -> neuroctl.Log:
    """Steps of random sizes and lengths within the usual inputs. Those of a rig that integrates come in pairs."""
    bench = Bench(rig, seed, warm=warm)
    rng = np.random.default_rng([seed, 4])
    columns = []
    for _ in range(rig.inputs):
        levels = rng.permutation(np.linspace(*rig.usual, steps))
        lengths = rng.integers(rig.hold // 2, 3 * rig.hold // 2, steps)
        if rig.integrates:
            levels[1::2] = 2 * rig.middle - levels[::2]
            lengths[1::2] = lengths[::2]
        columns.append(np.resize(np.repeat(levels, lengths), steps * rig.hold))
    inputs = np.column_stack(columns)
    readings = []
    for row in inputs:
        readings.append(bench.read())
        bench.hold(row)
        bench.advance(rig.row)
    return neuroctl.Log(sample_time=rig.row, inputs=inputs, outputs=readings)


def log_range(log: neuroctl.Log) -> np.ndarray:
    """Return (lowest, highest) of each output, without its glitches."""
    medians = np.median(np.lib.stride_tricks.sliding_window_view(log.y, 5, axis=0), axis=2)
    return np.array([medians.min(axis=0), medians.max(axis=0)])


def target_in(log: neuroctl.Log, share: float) -> np.ndarray:
    """Return outputs that the rig had together, that far up the range of the first."""
    low, high = log_range(log)
    if log.y.shape[1] == 1:
        return low + share * (high - low)
    middle = np.median(log.y, axis=0)
    return middle + (share - 0.5) * (high - low) * np.eye(len(low))[0] / 2


def scenario_of(rig: Rig, target: Sequence[float], **keys: object) -> neuroctl.Scenario:
    limits = {"input_limits": [rig.limits], "safe_inputs": [rig.off]}
    return neuroctl.Scenario(agents=[neuroctl.Agent(name="rig", target=target, **limits | keys)])
