"""What the columns of a log mean."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from neuroctl.base.tables import Bounds, Listed, Table, Time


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
    states: _Columns | None = None
    outputs: _Columns | None = None
    sensors: _Columns | None = None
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
        if self.states is None and self.outputs is None:
            raise ValueError("needs `outputs`, the columns to control; or `states`, if the log holds the whole state")
        used = [self.time, *self.inputs, *(self.states or self.outputs or ()), *(self.sensors or ())]
        if twice := [column for column in used if used.count(column) > 1]:
            raise ValueError(
                f"column {twice[0]!r} is listed twice among the time, the inputs and what is measured; list it once"
            )
        return self
