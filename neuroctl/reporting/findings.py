"""What a design and its runs found: the content of the summary and of the report."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from neuroctl.designs.design import Design
from neuroctl.designs.known_model import KnownModelBounds
from neuroctl.scenario.model import Scenario
from neuroctl.simulation.run import Run

FORMAT = 1


@dataclass(frozen=True, eq=False)
class Findings:
    scenario: Scenario
    design: Design
    runs: Mapping[str, Run]  # by controller: "analogue", "lif", "coupled"
    known_model: Mapping[str, KnownModelBounds] = field(default_factory=dict)  # where the true plants are linear
    choices: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def failures(self) -> list[str]:
        return [run.failure for run in self.runs.values() if run.failure]

    def summary(self) -> dict[str, Any]:
        """Return the content of summary.json."""
        game = next(iter(self.runs.values())).design.game if self.runs else self.design.game
        return {
            "format": FORMAT,
            "status": "diverged" if self.failures else "ok",
            "equilibrium": {name: part.tolist() for name, part in game.split(game.equilibrium).items()},
            "runs": {name: run_summary(run) for name, run in self.runs.items()},
            "known_model": {kind: asdict(bounds) for kind, bounds in self.known_model.items()},
            "hardware": self.scenario.hardware.model_dump(mode="json", include=set(self.scenario.hardware.limits)),
            "choices": self.choices,
            "warnings": self.warnings,
        }


def run_summary(run: Run) -> dict[str, Any]:
    return {
        "engine": run.engine,
        "dt": run.dt,
        "spikes": run.spikes,
        "seconds": run.seconds,
        "status": "diverged" if run.diverged else "ok",
        "failure": run.failure,
        "duration": float(run.t[-1]),
        "final_E_F": run.final(run.E_F),
        "final_E_y": run.final(run.E_y),
        "backlog": run.backlog,
        **run.effort,
        **asdict(run.audit),
        "budget": run.budget and dict(run.budget),
    }
