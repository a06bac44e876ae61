"""From a logged experiment to a certified spiking controller, running in Brian2.

The names in `__all__` are the public interface; the modules behind them are not. Each is imported on
first use, so that a stepping controller loads neither cvxpy nor Brian2.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from neuroctl.base.errors import (
        DivergenceError,
        InputError,
        NeuroctlError,
        NeuroctlWarning,
        NoDesignError,
        StoppedError,
    )
    from neuroctl.base.findings import Finding, Verdict
    from neuroctl.certificates.certificate import Certificate
    from neuroctl.deploy.exporters.exporting import export
    from neuroctl.deploy.stepping import SteppingController, Tick
    from neuroctl.designs.design import Design
    from neuroctl.later_logs import check
    from neuroctl.logs.log import Log
    from neuroctl.logs.source import read_log
    from neuroctl.pipeline import design, run, simulate
    from neuroctl.reporting.results import Result
    from neuroctl.rig.driving import drive
    from neuroctl.rig.recording import Recording, record
    from neuroctl.scenario.game import Cost, Game
    from neuroctl.scenario.loading import load_scenario
    from neuroctl.scenario.model import Agent, Scenario
    from neuroctl.scenario.options import Hardware
    from neuroctl.scenario.starting import init
    from neuroctl.simulation.known_model import KnownModelBounds, known_model_bounds
    from neuroctl.simulation.run import Audit, Run
    from neuroctl.storage.design_file import load_design
    from neuroctl.sweeps.sweeping import sweep
    from neuroctl.synthesis.controller import AgentDesign

__all__ = [
    "Agent",
    "AgentDesign",
    "Audit",
    "Certificate",
    "Cost",
    "Design",
    "DivergenceError",
    "Finding",
    "Game",
    "Hardware",
    "InputError",
    "KnownModelBounds",
    "Log",
    "NeuroctlError",
    "NeuroctlWarning",
    "NoDesignError",
    "Recording",
    "Result",
    "Run",
    "Scenario",
    "SteppingController",
    "StoppedError",
    "Tick",
    "Verdict",
    "check",
    "design",
    "drive",
    "export",
    "init",
    "known_model_bounds",
    "load_design",
    "load_scenario",
    "read_log",
    "record",
    "run",
    "simulate",
    "sweep",
]

_HOMES = {
    "base.errors": (
        "DivergenceError",
        "InputError",
        "NeuroctlError",
        "NeuroctlWarning",
        "NoDesignError",
        "StoppedError",
    ),
    "logs.log": ("Log",),
    "logs.source": ("read_log",),
    "scenario.game": ("Cost", "Game"),
    "scenario.loading": ("load_scenario",),
    "scenario.starting": ("init",),
    "scenario.model": ("Agent", "Scenario"),
    "scenario.options": ("Hardware",),
    "synthesis.controller": ("AgentDesign",),
    "certificates.certificate": ("Certificate",),
    "designs.design": ("Design",),
    "storage.design_file": ("load_design",),
    "base.findings": ("Finding", "Verdict"),
    "simulation.known_model": ("KnownModelBounds", "known_model_bounds"),
    "simulation.run": ("Audit", "Run"),
    "deploy.exporters.exporting": ("export",),
    "deploy.stepping": ("SteppingController", "Tick"),
    "rig.recording": ("Recording", "record"),
    "rig.driving": ("drive",),
    "reporting.results": ("Result",),
    "pipeline": ("design", "run", "simulate"),
    "later_logs": ("check",),
    "sweeps.sweeping": ("sweep",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"neuroctl.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
