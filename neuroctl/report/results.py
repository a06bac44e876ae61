"""A design with its runs, and the folder that holds them."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

from neuroctl.common.files import PathLike, staged, write_json
from neuroctl.common.markup import render
from neuroctl.common.tasks import Progress, silent
from neuroctl.designs.display import as_repr, verdict_text
from neuroctl.designs.records import make_room
from neuroctl.report.answers import answers, runs_table
from neuroctl.report.outcome import Outcome, final_design, summary_of
from neuroctl.scenario.options import Controller

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Outcome):
    """A design with its runs, as `neuroctl.run` returns it. Look at `verdict` first.

    Parameters
    ----------
    scenario : Scenario
        What was asked for.
    design : Design
        The controllers and their certificates.
    runs : mapping of str to Run
        The simulations, by controller: "analogue", "lif", "coupled".
    known_model : mapping of str to KnownModelBounds
        For each realization, the bounds from the true plants, where those are known and linear.
    choices : tuple of str
        What was chosen where the scenario was silent.
    warnings : tuple of str
        The findings of the design and the runs, in words.
    """

    def summary(self) -> dict[str, Any]:
        """Return the content of summary.json."""
        return summary_of(self)

    def save(self, out: PathLike, *, report: bool = True, progress: Progress = silent) -> list[Path]:
        """Write design.json, a .npz for each run, the report, and last summary.json. Return the files.

        Parameters
        ----------
        out : path
            The folder. It is made if need be.
        report : bool
            Whether to write report.html and its figures.
        progress : callable
            Called with the name of a stage and the share of it that is done.
        """
        with staged(Path(out)) as stage:
            self.design.save(stage / "design.json")
            for name, run in self.runs.items():
                run.save(stage / f"{name}.npz")
            if report:
                from neuroctl.report.page import write_report

                write_report(self, stage, progress)
            names = sorted(path.name for path in stage.iterdir())
            write_json(stage / "summary.json", self.summary() | {"files": names})
            make_room(Path(out), self.design)
        return [Path(out, name) for name in (*names, "summary.json")]

    def plot(self) -> "Figure":
        """Return a Matplotlib figure of the outputs in each run, from their start to the equilibrium."""
        from neuroctl.report.motion import trajectories

        return trajectories(final_design(self), self.runs)

    def __repr__(self) -> str:
        runs = [
            f"{name}: {run.spikes:,} spikes in {run.t[-1]:g} s, and then ‖F(y)‖ up to {run.audit.observed_delta:.3g}"
            for name, run in self.runs.items()
        ]
        return as_repr(f"Result of {self.scenario.name!r}", [*verdict_text(self.design, self.verdict), *runs])

    def _repr_html_(self) -> str:
        answered = answers(self.design, self.runs, self.verdict)
        tables = [runs_table(self.runs)] if self.runs else []
        return render("notebook.html.j2", answers=answered, warnings=self.warnings, tables=tables)


def leftovers(out: Path, written: list[Path]) -> list[str]:
    """Return the result files in `out` that an earlier run made. They are kept, but must not mislead."""
    names = ["summary.json", "report.html", *(f"{name}.npz" for name in get_args(Controller))]
    return [name for name in names if (out / name).exists() and out / name not in written]
