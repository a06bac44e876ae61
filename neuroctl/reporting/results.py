"""A design with its runs, and the folder that holds them."""

from pathlib import Path
from typing import get_args

from neuroctl.base.files import PathLike, staged, write_json
from neuroctl.base.progress import Progress, silent
from neuroctl.reporting.findings import Findings
from neuroctl.scenario.options import Controller


class Result(Findings):
    """A design with its runs."""

    def save(self, out: PathLike, *, report: bool = True, progress: Progress = silent) -> list[Path]:
        """Write design.json, a .npz for each run, the report, and last summary.json. Return the files."""
        with staged(Path(out)) as stage:
            self.design.save(stage / "design.json")
            for name, run in self.runs.items():
                run.save(stage / f"{name}.npz")
            if report:
                from neuroctl.reporting.page import write_report

                write_report(self, stage, progress)
            names = sorted(path.name for path in stage.iterdir())
            write_json(stage / "summary.json", self.summary() | {"files": names})
        return [Path(out, name) for name in (*names, "summary.json")]


def leftovers(out: Path, written: list[Path]) -> list[str]:
    """Return the result files in `out` that an earlier run made. They are kept, but must not mislead."""
    names = ["summary.json", "report.html", *(f"{name}.npz" for name in get_args(Controller))]
    return [name for name in names if (out / name).exists() and out / name not in written]
