"""Generated code. Users' text enters only as escaped string literals."""

import string
from collections.abc import Sequence

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from neuroctl.checking.guard import Guard
from neuroctl.deploy.digital import DigitalController
from spiking_controller.watchdog import LENIENCE, NOISE_MEMORY, NOISY

_HARMLESS = frozenset((string.ascii_letters + string.digits + " _-+.,:;()[]=%").encode())


def c_string(text: str) -> str:
    """Return a literal that is safe in code and in a comment: no quote, `*/`, trigraph or line break survives."""
    return (
        '"'
        + "".join(chr(byte) if byte in _HARMLESS else f"\\{byte:03o}" for byte in text.encode(errors="replace"))
        + '"'
    )


def literal(array: np.ndarray, brackets: str, indent: int) -> str:
    """Return the numbers with all their digits, one row to a line."""
    opening = brackets[0]
    closing = brackets[1]
    if array.ndim == 1:
        return opening + ", ".join(repr(float(value)) for value in np.clip(array, -1e300, 1e300)) + closing
    rows = "".join(f"\n{' ' * (indent + 4)}{literal(row, brackets, indent)}," for row in array)
    return f"{opening}{rows}\n{' ' * indent}{closing}"


def _numpy_literal(array: np.ndarray, indent: int = 8) -> str:
    return f"np.array({literal(array, '[]', indent)})" if array.size else f"np.zeros({array.shape})"


def _verilog_bus(values: Sequence[int], width: int) -> str:
    """Return one literal with the first value in its lowest bits, in two's complement."""
    return f"{width * len(values)}'h{sum(int(value) % 2**width << width * k for k, value in enumerate(values)):x}"


def render(template: str, **values: object) -> str:
    environment = Environment(
        loader=PackageLoader("neuroctl.deploy.exporters"),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {
        "c_string": c_string,
        "c_array": lambda array: literal(array, "{}", 0),
        "bits": lambda value, width: _verilog_bus([value], width),
        "bus": _verilog_bus,
        "py_string": ascii,
        "py_array": _numpy_literal,
    }
    return environment.get_template(template).render(**values)


def brian2_script(controllers: Sequence[DigitalController], dt: float, duration: float) -> str:
    plants = [c.agent.central_plant(c.agent.start, c.agent.start_inputs) for c in controllers]
    coupled = controllers[0].units.kind == "coupled"
    values = {"agents": list(zip(controllers, plants, strict=True)), "dt": dt, "duration": duration}
    return render("script.py.j2", coupled=coupled, **values)


def c_sources(controller: DigitalController, guard: Guard, stem: str) -> dict[str, str]:
    """Return the header and the source, by suffix. `stem` prefixes every identifier."""
    values = {"c": controller, "agent": controller.agent, "name": stem, "NAME": stem.upper()}
    values |= {"coupled": controller.units.kind == "coupled", "law": controller.law, "guard": guard, "rule": guard.rule}
    values |= {"noisy": NOISY, "noise_memory": NOISE_MEMORY, "lenience": LENIENCE}
    return {suffix: render(f"controller.{suffix}.j2", **values) for suffix in "hc"}
