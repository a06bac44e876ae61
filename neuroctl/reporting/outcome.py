"""The data that the summary, the report and a notebook all show."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from neuroctl.base.findings import Verdict
from neuroctl.designs.design import Design
from neuroctl.scenario.model import Scenario
from neuroctl.simulation.hardware import uncovered
from neuroctl.simulation.known_model import KnownModelBounds
from neuroctl.simulation.run import Run


@dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """The fields of a `Result`, which documents them."""

    scenario: Scenario
    design: Design
    runs: Mapping[str, Run]
    known_model: Mapping[str, KnownModelBounds] = field(default_factory=dict)
    choices: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def verdict(self) -> Verdict:
        """Whether it will work: the design's verdict, with all that the runs add to it."""
        from_runs = [finding for run in self.runs.values() for finding in run.findings]
        return Verdict(
            tuple(dict.fromkeys((*self.design.verdict.findings, *uncovered(self.scenario.hardware), *from_runs)))
        )

    @property
    def failures(self) -> list[str]:
        """For each run that diverged, why."""
        return [run.failure for run in self.runs.values() if run.failure]


def final_design(outcome: Outcome) -> Design:
    """Return the design with the targets that are in force when the runs end."""
    return next(iter(outcome.runs.values())).design if outcome.runs else outcome.design
