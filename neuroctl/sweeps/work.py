"""One point of a sweep, and the places where points run."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from neuroctl.base.errors import InputError, NeuroctlError, NoDesignError, warn
from neuroctl.base.files import plain
from neuroctl.designing.network import design_scenario, on_hardware
from neuroctl.designs.design import Design
from neuroctl.reporting.summary import run_summary
from neuroctl.scenario.model import Scenario
from neuroctl.scenario.schedule import schedule_of
from neuroctl.simulation.simulator import Simulator, with_forms

Row = dict[str, Any]
FIGURES = ("spikes", "dt", "final_E_F", "final_E_y", "observed_delta", "observed_epsilon", "violated", "backlog")
LINK_FIGURES = ("link_spikes", "link_spikes_at_rest")
_KEPT_DESIGNS = 16
_ENVIRONMENT = ("NEUROCTL_CACHE", "XDG_CACHE_HOME", "HOME", "CXX", "PATH")
_designs: dict[str, Design] = {}


@dataclass(frozen=True, eq=False)
class Task:
    scenario: Scenario
    controllers: tuple[str, ...]
    engine: str
    design_key: str  # equal for points that differ only in how they are simulated

    @property
    def is_data(self) -> bool:
        return all(agent.is_data for agent in self.scenario.agents)

    def failed(self, status: str, reason: str) -> list[Row]:
        return [failed_row(name, status, reason) for name in self.controllers]


def failed_row(controller: str, status: str, reason: str) -> Row:
    return {"units": controller, "status": status, "reason": reason}


def run_task(key: str, task: Task) -> tuple[str, list[Row]]:
    """Return one row for each controller. Whatever goes wrong becomes a row too."""
    scenario = task.scenario
    try:
        design = _designs.get(task.design_key) or design_scenario(scenario, jobs=1)
        if len(_designs) >= _KEPT_DESIGNS:
            _designs.clear()
        _designs[task.design_key] = design
        design = with_forms(on_hardware(design, scenario), task.controllers)
        simulator = Simulator(
            design, scenario.plants(), scenario.simulation, scenario.hardware, task.engine, schedule_of(scenario)
        )
        return key, [_row(simulator, name) for name in task.controllers]
    except NeuroctlError as error:
        return key, task.failed("no design" if isinstance(error, NoDesignError) else "bad input", str(error))
    except Exception as error:  # a user's own plant may raise anything, and must not end the other points
        return key, task.failed("error", f"{type(error).__name__}: {error}")


def _row(simulator: Simulator, controller: str) -> Row:
    try:
        run = simulator.run(controller)
    except InputError as error:
        return failed_row(controller, "bad input", str(error))
    summary = run_summary(run)
    certificate = run.design.certificate.get(controller)
    reason = run.failure or "; ".join(finding.message for finding in run.findings if finding.code == "stopped")
    row = {"units": controller, "status": run.status, "reason": reason} | {
        key: summary[key] for key in (*FIGURES, *LINK_FIGURES)
    }
    row |= {"delta": certificate and certificate.delta, "epsilon": certificate and certificate.epsilon}
    return plain(row | {"warnings": "; ".join((*run.design.warnings, *run.warnings))})


def _as_if_here(folder: Path, settings: Mapping[str, str | None], key: str, task: Task) -> tuple[str, list[Row]]:
    """A reused worker still has the folder and the environment that it began with."""
    os.chdir(folder)
    for name, value in settings.items():
        os.environ.pop(name, None) if value is None else os.environ.update({name: value})
    return run_task(key, task)


def on_processes(tasks: Mapping[str, Task], jobs: int | None) -> Iterator[tuple[str, list[Row]]]:
    from joblib import Parallel, cpu_count, delayed, parallel_config
    from joblib.externals.loky import BrokenProcessPool

    pending = dict(tasks)
    workers = min(jobs or cpu_count(), len(pending)) if all(task.is_data for task in tasks.values()) else 1
    settings = {name: os.environ.get(name) for name in _ENVIRONMENT}
    try:
        with parallel_config("loky", inner_max_num_threads=1):
            calls = (delayed(_as_if_here)(Path.cwd(), settings, *item) for item in tasks.items())
            for key, rows in Parallel(workers, return_as="generator_unordered", batch_size=1)(calls):
                del pending[key]
                yield key, rows
    except BrokenProcessPool:
        reason = "a worker process died, perhaps for lack of memory; run the sweep again, with fewer --jobs"
        yield from ((key, task.failed("error", reason)) for key, task in pending.items())


def on_dask(tasks: Mapping[str, Task], address: str) -> Iterator[tuple[str, list[Row]]]:
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise InputError("a scheduler needs Dask; install neuroctl with its `dask` extra") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({error}); start one, or check the address") from None
    with client:
        if not all(task.is_data for task in tasks.values()):
            warn(["a plant is your own code: the workers run their own copy of any module that it reads"])
        if not client.nthreads():
            warn([f"the scheduler at {address} has no workers yet; waiting for one"])
        # Bound arguments are opaque to Dask, which would otherwise walk through every scenario.
        futures = {client.submit(partial(run_task, key, task), pure=False): key for key, task in tasks.items()}
        for future in as_completed(futures, loop=client.loop):
            try:
                yield future.result()
            except Exception as error:  # the point's workers all died, or they lack neuroctl
                key = futures[future]
                yield key, tasks[key].failed("error", f"on the cluster: {type(error).__name__}: {error}")
