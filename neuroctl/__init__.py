"""From a logged experiment to a certified spiking controller, running in Brian2.

The names in `__all__` are the public interface; the modules behind them are not. Each is imported on
first use, so that a stepping controller loads neither cvxpy nor Brian2.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from neuroctl.certificates.known_model import KnownModelBounds, known_model_bounds
    from neuroctl.data.log import Log
    from neuroctl.design_file import load_design
    from neuroctl.designs import AgentDesign, Certificate, Design
    from neuroctl.engines.run import Audit, Run
    from neuroctl.errors import DivergenceError, InputError, NeuroctlError, NeuroctlWarning, NoDesignError
    from neuroctl.exporters.exporting import export
    from neuroctl.game import Cost, Game
    from neuroctl.pipeline import design, run, simulate
    from neuroctl.results import Result
    from neuroctl.scenario.loading import init, load_scenario
    from neuroctl.scenario.model import Agent, Scenario
    from neuroctl.scenario.options import Hardware
    from neuroctl.scenario.sources import read_log
    from neuroctl.stepping import SteppingController, Tick
    from neuroctl.sweeps.sweeping import sweep

__all__ = [
    "Agent",
    "AgentDesign",
    "Audit",
    "Certificate",
    "Cost",
    "Design",
    "DivergenceError",
    "Game",
    "Hardware",
    "InputError",
    "KnownModelBounds",
    "Log",
    "NeuroctlError",
    "NeuroctlWarning",
    "NoDesignError",
    "Result",
    "Run",
    "Scenario",
    "SteppingController",
    "Tick",
    "design",
    "export",
    "init",
    "known_model_bounds",
    "load_design",
    "load_scenario",
    "read_log",
    "run",
    "simulate",
    "sweep",
]

_HOMES = {
    "certificates.known_model": ("KnownModelBounds", "known_model_bounds"),
    "data.log": ("Log",),
    "design_file": ("load_design",),
    "designs": ("AgentDesign", "Certificate", "Design"),
    "engines.run": ("Audit", "Run"),
    "errors": ("DivergenceError", "InputError", "NeuroctlError", "NeuroctlWarning", "NoDesignError"),
    "exporters.exporting": ("export",),
    "game": ("Cost", "Game"),
    "pipeline": ("design", "run", "simulate"),
    "results": ("Result",),
    "scenario.loading": ("init", "load_scenario"),
    "scenario.model": ("Agent", "Scenario"),
    "scenario.options": ("Hardware",),
    "scenario.sources": ("read_log",),
    "stepping": ("SteppingController", "Tick"),
    "sweeps.sweeping": ("sweep",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"neuroctl.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
