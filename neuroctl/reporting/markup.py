"""HTML from templates. Everything that is put in is escaped, so users' text stays text."""

from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from neuroctl.base.files import printable


@cache
def _environment() -> Environment:
    environment = Environment(loader=PackageLoader("neuroctl.reporting"), autoescape=True, undefined=StrictUndefined)
    environment.filters["printable"] = printable
    return environment


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(**values)
