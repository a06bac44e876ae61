"""`sweep`: run what is not done yet, and gather the table."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from neuroctl.base.errors import InputError
from neuroctl.base.files import PathLike, check_writable, plain, write_json
from neuroctl.base.progress import Progress, silent
from neuroctl.base.tables import choice
from neuroctl.designing.network import design_inputs
from neuroctl.pipeline import controller_names
from neuroctl.scenario.loading import resolve
from neuroctl.scenario.model import Scenario
from neuroctl.scenario.options import REALIZATIONS, Engine
from neuroctl.sweeps import output
from neuroctl.sweeps.fingerprints import Fingerprints, software
from neuroctl.sweeps.grid import points
from neuroctl.sweeps.work import FIGURES, LINK_FIGURES, Row, Task, failed_row, on_dask, on_processes

FORMAT = 1
# Only these depend on nothing but the point. The rest, such as a missing compiler, are tried again on resuming.
_FINAL = ("ok", "diverged", "stopped", "no design")


def sweep(
    scenario: Scenario | PathLike,
    values: Mapping[str, Sequence[Any]],
    *,
    seeds: int = 1,
    units: str | Sequence[str] = REALIZATIONS,
    engine: str = "brian2",
    duration: Any = None,
    dt: Any = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    progress: Progress = silent,
) -> pd.DataFrame:
    """Run every combination of values with each seed, and return a DataFrame with one row a run.

    A plant that is the user's own code is never resumed, and runs in this process unless there is a scheduler.

    Parameters
    ----------
    scenario : Scenario or path
        A Scenario, a TOML file, or the name of a built-in example.
    values : mapping of str to list
        For each dotted scenario key, such as "units.leak", the values to try.
    seeds : int
        How many seeds to run for each combination. They count up from the scenario's.
    units : str or sequence of str
        The controllers to simulate.
    engine : str
        "brian2", "standalone" or "exact".
    duration : float, optional
        Seconds to simulate. Left out, the run lasts until the loop has settled.
    dt : float, optional
        The time step in seconds. Left out, it is chosen from the design.
    jobs : int, optional
        The number of processes. Left out, all cores are used where that pays.
    scheduler : str, optional
        The address of a Dask scheduler, in place of local processes.
    out : path, optional
        The folder for sweep.csv and sweep.png. Finished points are kept there, so that a repeated call resumes.
    progress : callable, optional
        Called with the name of a stage and the share of it that is done.
    """
    if jobs is not None and scheduler is not None:
        raise InputError("give jobs or a scheduler, not both")
    if wrong := [key for key, listed in values.items() if not isinstance(listed, list | tuple | range | np.ndarray)]:
        raise InputError(f"{wrong[0]}: must be a list of values to try")
    controllers = tuple(controller_names(units))
    choice("engine", engine, Engine)
    if out is not None:
        check_writable(Path(out))
    grid = list(points(resolve(scenario, duration=duration, dt=dt), values, seeds))

    digest = Fingerprints()
    release = software()
    keys = []
    tasks = {}
    for point in grid:
        key = ""
        if (varied := point.scenario) is not None:
            design_key = digest(design_inputs(varied))
            key = digest([release, design_key, varied.simulation, varied.hardware, varied.links, controllers, engine])
            tasks[key] = Task(varied, controllers, engine, design_key)
        keys.append(key)
    done = _run(tasks, None if out is None else Path(out, "points"), jobs, scheduler, progress)

    rows = [
        {**{name: _shown(value) for name, value in point.values.items()}, "seed": point.seed} | row
        for point, key in zip(grid, keys, strict=True)
        for row in (done[key] if key else [failed_row(name, "bad input", point.problem) for name in controllers])
    ]
    columns = list(
        dict.fromkeys([*values, "seed", "units", "status", "reason", *FIGURES, "delta", "epsilon", "warnings"])
    )
    link_columns = LINK_FIGURES if any(task.scenario.links for task in tasks.values()) else ()
    table = pd.DataFrame(rows, columns=[*columns, *link_columns])
    table = table.astype(dict.fromkeys(("spikes", *link_columns), "Int64"))
    if out is not None:
        output.write(table, list(values), Path(out))
    return table


def _run(
    tasks: Mapping[str, Task], folder: Path | None, jobs: int | None, scheduler: str | None, progress: Progress
) -> dict[str, list[Row]]:
    done = {} if folder is None else {key: rows for key in tasks if (rows := _stored(folder / f"{key}.json"))}
    if pending := {key: task for key, task in tasks.items() if key not in done}:
        stage = f"sweeping {len(pending)} points" + (f" ({len(done)} were done already)" if done else "")
        progress(stage, len(done) / len(tasks))
        for key, rows in on_processes(pending, jobs) if scheduler is None else on_dask(pending, scheduler):
            done[key] = rows
            if folder is not None and tasks[key].is_data and all(row["status"] in _FINAL for row in rows):
                write_json(folder / f"{key}.json", {"format": FORMAT, "rows": rows})
            progress(stage, len(done) / len(tasks))
    return done


def _stored(path: Path) -> list[Row] | None:
    """Return a finished point's rows. A point whose file is missing or damaged is simply run again."""
    try:
        content = json.loads(path.read_bytes())
        return [dict(row) for row in content["rows"]] if content["format"] == FORMAT else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _shown(value: Any) -> Any:
    """Return a value as one cell: a number or a word as it is, and anything else as JSON."""
    value = plain(value)
    return (
        value if isinstance(value, int | float | str) else "none" if value is None else json.dumps(value, default=str)
    )
