"""What the columns of a log mean."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from neuroctl.common.keys import Bounds, Listed, Table, Time, Vector, Wait, listed


def _column(value: Any) -> str | int:
    value = value.item() if isinstance(value, np.generic) else value
    value = str(value) if isinstance(value, tuple) else value  # a label of a MultiIndex
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError(f"must be a column's name, or its number (got {value!r})")
    if isinstance(value, int) and value < 1:
        raise ValueError(f"columns are numbered from 1 (got {value}); add one to each number")
    return value


def _labels(value: Any) -> Any:
    """A part of a DataFrame's `columns` holds labels, even where they are numbers."""
    return list(map(str, value)) if hasattr(value, "get_loc") else value


def _clocks(value: Any) -> Any:
    found = tuple(map(_column, listed(_labels(value))))
    if not found:
        raise ValueError("must not be empty")
    return found if len(found) > 1 else found[0]


_Column = Annotated[str | int, PlainValidator(_column)]
_Columns = Annotated[tuple[_Column, ...], Field(min_length=1), Listed, BeforeValidator(_labels)]


class LogColumns(Table):
    """What the columns of a log mean."""

    inputs: _Columns
    states: _Columns | None = None
    outputs: _Columns | None = None
    sensors: _Columns | None = None
    loads: _Columns | None = None
    set_points: _Columns | None = None
    span: tuple[Wait, float] | None = None
    time: Annotated[str | int | tuple[str | int, ...], PlainValidator(_clocks)] | None = None
    time_unit: str | None = None
    sample_time: Time | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    noise: Bounds | None = None
    output_noise: Bounds | None = None
    derivatives: _Columns | None = None
    derivative_noise: Bounds | None = None
    inputs_before: Vector | None = None

    @property
    def clocks(self) -> tuple[str | int, ...]:
        return () if self.time is None else self.time if isinstance(self.time, tuple) else (self.time,)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.time is not None and self.sample_time is not None:
            raise ValueError("give `time`, the time column, or else `sample_time` in seconds, and not both")
        if self.states is None and self.outputs is None:
            raise ValueError("needs `outputs`, the columns to control; or `states`, if the log holds the whole state")
        used = [
            *self.clocks,
            *self.inputs,
            *(self.states or self.outputs or ()),
            *(self.sensors or ()),
            *(self.loads or ()),
        ]
        used += self.set_points or ()
        if self.span and not self.span[0] < self.span[1]:
            raise ValueError(f"span: must be [from, to] in seconds after the first row (got {list(self.span)})")
        if twice := [column for column in used if used.count(column) > 1]:
            raise ValueError(
                f"column {twice[0]!r} is listed twice among the time, the inputs and what is measured; list it once"
            )
        return self
