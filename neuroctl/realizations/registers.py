"""Arithmetic on registers, so that code written for numbers becomes rows of an integer program.

A `Value` is a sum of registers times factors, which costs nothing until a row needs it. A row cannot branch: a test is
a row that is clamped to one bit, and a choice is a product with that bit.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from spiking_controller.program import SCRATCH, Bank, ProgramBuilder
from spiking_controller.rules import Arithmetic


class Value:
    __array_ufunc__ = None  # so that an array leaves its arithmetic with a Value to this class

    def __init__(self, rows: "Rows", parts: dict[bytes, tuple[Any, Bank]], constant: Any, scale: np.ndarray) -> None:
        """`scale` is what a one stands for in the register that would hold it."""
        self.rows = rows
        self.parts = parts
        self.constant = constant
        self.scale = scale

    @property
    def register(self) -> Bank:
        """Registers that hold just this value. They are written now, unless there are such already."""
        if len(self.parts) == 1 and not np.any(self.constant):
            ((factor, bank),) = self.parts.values()
            if np.ndim(factor) < 2 and np.all(factor == 1) and np.array_equal(bank.scale, self.scale):
                return bank
        return self.rows.held(self).register

    def __add__(self, other: Any) -> "Value":
        if not isinstance(other, Value):
            return Value(self.rows, self.parts, self.constant + other, self.scale)
        parts = dict(self.parts)
        for key, (factor, bank) in other.parts.items():
            parts[key] = (factor + parts.get(key, (0.0,))[0], bank)
        kept = {key: part for key, part in parts.items() if np.any(part[0])}
        return Value(self.rows, kept, self.constant + other.constant, np.maximum(self.scale, other.scale))

    def __mul__(self, factor: Any) -> "Value":
        parts = {key: (own * factor, bank) for key, (own, bank) in self.parts.items() if np.any(factor)}
        return Value(self.rows, parts, self.constant * factor, self.scale)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Value":
        return -1 * self

    def __sub__(self, other: Any) -> "Value":
        return self + -1 * other

    def __rsub__(self, other: Any) -> "Value":
        return -self + other

    def __abs__(self) -> "Value":
        return 2 * self.rows.held(self, low=0.0) - self

    def __gt__(self, other: Any) -> "Value":
        difference = self - other
        bit = self.rows.bank(difference.scale, 1)
        self.rows.write(bit, difference, 0.0, difference.scale)
        return self.rows.value(bit._replace(scale=np.ones(len(bit.places))))

    def __lt__(self, other: Any) -> "Value":
        return -self > -1 * other

    def __and__(self, other: "Value") -> "Value":
        return self + other > 1

    def __or__(self, other: "Value") -> "Value":
        return self + other > 0


class Rows:
    """Adds the rows of such arithmetic to a builder's present routine. Nothing that it clamps is a fault."""

    def __init__(self, builder: ProgramBuilder) -> None:
        self.builder = builder
        self.arithmetic = Arithmetic(self._maximum, lambda a, b: -self._maximum(-1 * a, -1 * b), self._where)
        self._states: dict[str, Bank] = {}

    def bank(self, scale: np.ndarray, most: int | None = None, name: str = "") -> Bank:
        return self.builder.bank(name or f"{SCRATCH} {len(self.builder.banks)}", scale, most)

    def value(self, bank: Bank, scale: np.ndarray | None = None) -> Value:
        return Value(self, {bank.places.tobytes(): (1.0, bank)}, 0.0, bank.scale if scale is None else scale)

    def sum(self, scale: np.ndarray, *parts: tuple[Any, Bank]) -> Value:
        """Return Σ matrix · bank."""
        return Value(self, {bank.places.tobytes(): (matrix, bank) for matrix, bank in parts}, 0.0, scale)

    def write(self, bank: Bank, value: Value, low: Any = -np.inf, high: Any = np.inf) -> None:
        reach = bank.scale * (self.builder.most - 1)
        # A constant beyond the reach of every register stands for infinity.
        constant = np.clip(value.constant, -3 * reach, 3 * reach)
        within = (np.maximum(low, -reach), np.minimum(high, reach))
        self.builder.linear(bank, *value.parts.values(), constant=constant, within=within)

    def held(self, value: Value, low: float = -np.inf) -> Value:
        """Return the same value in a register of its own, but no lower than `low`."""
        bank = self.bank(value.scale)
        self.write(bank, value, low)
        return self.value(bank)

    def _maximum(self, first: Any, second: Any) -> Value:
        first, second = (first, second) if isinstance(second, Value) else (second, first)
        return second + self.held(first - second, low=0.0)

    def _where(self, bit: Value, first: Any, second: Any) -> Value:
        difference = first - second
        product = self.bank(difference.scale)
        self.builder.product(product, difference.register, bit.register)
        return self.value(product) + second

    def keep(self, owner: Any, count: int) -> None:
        """Give each state of a rule registers, and set them to what they are now."""
        for name, first in vars(owner).items():
            if isinstance(first, Value | int):
                first = first if isinstance(first, Value) else Value(self, {}, first, np.ones(count))
                bank = self._states[name] = self.bank(first.scale, name=name)
                self.write(bank, first)
                setattr(owner, name, self.value(bank))

    @contextmanager
    def updating(self, owner: Any) -> Iterator[None]:
        """After the block, write each state that it has changed. What it returns must be `held` before it ends."""
        before = dict(vars(owner))
        yield
        changed = {name: value for name, value in vars(owner).items() if value is not before[name]}
        while changed:
            name, value = changed.popitem()
            bank = self._states[name]
            for other, later in changed.items():
                if bank.places.tobytes() in later.parts:
                    changed[other] = self.held(later)
            self.write(bank, value)
            setattr(owner, name, before[name])
