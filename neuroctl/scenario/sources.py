"""An agent's simulated plant, and the experiment on it."""

from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from neuroctl.base.tables import (
    Bounds,
    Count,
    Matrix,
    Number,
    Positive,
    Rate,
    Table,
    Time,
    Vector,
    Weights,
    Word,
)
from plant_bridge import BasiliskPlant, Device, LinearPlant, Plant, TCLabBoard, TCLabEmulator, clohessy_wiltshire

_PLANT_KEYS = {
    "linear": ({"A", "B"}, {"C", "W", "E", "V", "omega0", "delay", "u0"}),
    "clohessy-wiltshire": ({"mass", "mean_motion"}, {"disturbance"}),
    "basilisk": ({"mass", "mean_motion"}, {"inclination", "j2"}),
}


class PlantTable(Table):
    """The [agents.plant] table."""

    model_config = ConfigDict(title="[agents.plant]")

    model: Annotated[Literal["linear", "clohessy-wiltshire", "basilisk"], Word] = "linear"
    x0: Vector | None = None
    A: Matrix | None = None
    B: Matrix | None = None
    C: Matrix | None = None
    W: Matrix | None = None
    E: Matrix | None = None
    V: Matrix | None = None
    omega0: Vector | None = None
    delay: Vector | Matrix | None = None
    u0: Vector | None = None
    mass: Positive | None = None
    mean_motion: Rate | None = None
    disturbance: Vector | None = None
    inclination: Number | None = None
    j2: bool | None = None

    @model_validator(mode="after")
    def _builds(self) -> Self:
        needed, optional = _PLANT_KEYS[self.model]
        given = {key for key, value in self if value is not None} - {"model", "x0"}
        if stray := sorted(given - needed - optional):
            raise ValueError(f"{stray[0]} does not apply to model = {self.model!r}; remove it, or set `model`")
        if missing := sorted(needed - given):
            raise ValueError(f"model = {self.model!r} needs {' and '.join(missing)}")
        self.build()
        return self

    def build(self) -> Plant:
        keys = {key: value for key, value in self if value is not None and key != "model"}
        if self.model == "clohessy-wiltshire":
            return clohessy_wiltshire(**keys)
        return BasiliskPlant(**keys) if self.model == "basilisk" else LinearPlant(**keys)


class DeviceTable(Table):
    """The [agents.device] table."""

    model_config = ConfigDict(title="[agents.device]")

    model: Annotated[Literal["tclab"], Word] = "tclab"
    port: Annotated[str, Field(min_length=1)] | None = None

    @property
    def limits(self) -> tuple[tuple[float, float], ...]:
        return TCLabBoard.limits

    def open(self, seed: int) -> Device:
        return TCLabEmulator(seed) if self.port is None else TCLabBoard(self.port)


class ScheduledTarget(Table):
    """An entry of an agent's `schedule`."""

    time: Time
    target: Vector


class Experiment(Table):
    """The [agents.experiment] table: how a plant or a device is recorded."""

    model_config = ConfigDict(title="[agents.experiment]")

    measure: Annotated[Literal["states", "outputs"], Word] | None = None
    sample_time: Time | None = None
    samples: Annotated[Count, Field(le=1_000_000)] | None = None
    hold: Count | None = None
    repeats: Annotated[Count, Field(le=100)] | None = None
    amplitude: Weights | None = None
    spread: Bounds | None = None
    noise: Bounds | None = None
    derivative_noise: Bounds | None = None
