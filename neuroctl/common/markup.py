"""Tables of plain text, and HTML from templates. Everything that is put in is escaped, so users' text stays text."""

from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from neuroctl.common.files import printable


class TextTable(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


def cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return "-"
    if isinstance(value, str):
        return printable(value)
    if isinstance(value, np.ndarray):
        return ", ".join(f"{number:.4g}" for number in value)
    return f"{value:,}" if isinstance(value, int) else f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"


def table(title: str, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> TextTable:
    return TextTable(title, [cell(name) for name in header], [[cell(value) for value in row] for row in rows])


@cache
def _environment() -> Environment:
    environment = Environment(loader=PackageLoader("neuroctl.common"), autoescape=True, undefined=StrictUndefined)
    environment.filters["printable"] = printable
    return environment


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(**values)
