"""Where an agent's data and its simulated plant come from."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, PlainValidator, model_validator

from neuroctl.data.log import Log
from neuroctl.errors import warn
from neuroctl.scenario.tables import (
    Bounds,
    Count,
    Listed,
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
from plant_bridge import BasiliskPlant, LinearPlant, Plant, clohessy_wiltshire


def _column(value: Any) -> str | int:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError(f"must be a column's name, or its number (got {value!r})")
    if isinstance(value, int) and value < 1:
        raise ValueError(f"columns are numbered from 1 (got {value}); add one to each number")
    return value


_Column = Annotated[str | int, PlainValidator(_column)]
_Columns = Annotated[tuple[_Column, ...], Field(min_length=1), Listed]


class LogColumns(Table):
    """What the columns of a log mean."""

    inputs: _Columns
    states: _Columns
    outputs: _Columns | None = None
    time: _Column | None = None
    time_unit: str | None = None
    sample_time: Time | None = None
    decimal: Literal[".", ","] | None = None
    noise: Bounds | None = None
    output_noise: Bounds | None = None
    derivatives: _Columns | None = None
    derivative_noise: Bounds | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.time is None) == (self.sample_time is None):
            raise ValueError("give `time`, the time column, or else `sample_time` in seconds, and not both")
        used = [self.time, *self.inputs, *self.states]
        if twice := [column for column in used if used.count(column) > 1]:
            raise ValueError(f"column {twice[0]!r} is listed twice among time, inputs and states; list it once")
        return self


class LogFile(LogColumns):
    """The [agents.log] table. Several files are pooled."""

    file: Annotated[tuple[Annotated[str, BeforeValidator(str)], ...], Field(min_length=1), Listed]

    def read(self) -> list[Log]:
        from neuroctl.readers.read import read

        return [read(path, self) for path in self.file]


def read_log(source: Any, **keys: Any) -> Log:
    """Read a text, .npz or .mat file, a DataFrame, or a mapping of arrays.

    The keywords are the keys of a scenario's [agents.log] table: `time` or `sample_time`, `inputs`,
    `states`, `outputs`, `noise` and so on.
    """
    from neuroctl.readers.read import read

    log = read(source, LogColumns(**keys))
    warn(log.warnings)
    return log


_PLANT_KEYS = {
    "linear": ({"A", "B"}, {"C", "W", "E", "V", "omega0"}),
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


class Experiment(Table):
    """The [agents.experiment] table: how a plant with no log is recorded in the simulator."""

    model_config = ConfigDict(title="[agents.experiment]")

    sample_time: Time | None = None
    samples: Annotated[Count, Field(le=1_000_000)] | None = None
    hold: Count | None = None
    repeats: Annotated[Count, Field(le=100)] | None = None
    amplitude: Weights | None = None
    spread: Bounds | None = None
    noise: Bounds | None = None
    derivative_noise: Bounds | None = None
