"""A design with its runs, and the folder that holds them."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, get_args

from neuroctl.certificates.known_model import KnownModelBounds
from neuroctl.designs import Design
from neuroctl.engines.run import Run
from neuroctl.errors import InputError
from neuroctl.files import PathLike, write_json
from neuroctl.progress import Progress, silent
from neuroctl.scenario.model import Scenario
from neuroctl.scenario.options import Controller

FORMAT = 1


@dataclass(frozen=True, eq=False)
class Result:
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
        game = self.design.game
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
        **asdict(run.audit),
        "budget": run.budget and dict(run.budget),
    }


@contextmanager
def _writing_to(out: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{out}: cannot be written ({error.strerror}); choose another folder with --out") from None


@contextmanager
def staged(out: Path) -> Iterator[Path]:
    """Yield a scratch folder whose files move into `out` together, once all of them are written."""
    with _writing_to(out):
        out.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=out, prefix=".writing-") as scratch:
            yield Path(scratch)
            for path in sorted(Path(scratch).iterdir(), key=lambda path: path.name == "summary.json"):
                path.replace(out / path.name)


def check_writable(out: Path) -> None:
    """Fail before the work, not after it. Nothing is created."""
    nearest = next(path for path in (out, *out.absolute().parents) if path.exists())
    with _writing_to(out):
        tempfile.TemporaryFile(dir=nearest).close()


def leftovers(out: Path, written: list[Path]) -> list[str]:
    """Return the result files in `out` that an earlier run made. They are kept, but must not mislead."""
    names = ["summary.json", "report.html", *(f"{name}.npz" for name in get_args(Controller))]
    return [name for name in names if (out / name).exists() and out / name not in written]
