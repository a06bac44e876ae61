"""Time and memory. Each section yields a header, and then its rows."""

import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from baselines import event_simulation, plain_brian2_script
from joblib.externals.loky import get_reusable_executor
from networks import formation, platoon, shallow_graph
from scipy import signal

import neuroctl

REPEATS = 3


def timed(work: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[float, Any]:
    started = time.perf_counter()
    result = work(*arguments, **keywords)
    return time.perf_counter() - started, result


def in_fresh_process(work: Callable[..., list], *arguments: Any) -> list:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def peak_megabytes(who: int = resource.RUSAGE_SELF) -> int:
    if who == resource.RUSAGE_SELF and (status := Path("/proc/self/status")).exists():
        # On Linux, getrusage would count the parent's memory from before this process began.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) // 1024
    return round(resource.getrusage(who).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))


def first_result() -> Iterator[list]:
    """Whole commands, reports included, beside the imports that they cannot avoid. They take turns, five times."""
    with tempfile.TemporaryDirectory() as folder:
        commands = {
            "importing brian2, cvxpy, pandas and pyplot": ["-c", "import brian2, cvxpy, pandas, matplotlib.pyplot"]
        }
        commands |= {
            f"`neuroctl run {name}`": ["-m", "neuroctl", "run", name, "--out", folder]
            for name in ("oven", "spacecraft")
        }
        rounds = [
            [
                timed(subprocess.run, [sys.executable, *words], check=True, capture_output=True)[0]
                for words in commands.values()
            ]
            for _ in range(5)
        ]
    medians = np.median(rounds, axis=0)
    yield ["", "median seconds", "over the imports"]
    yield from ([name, seconds, seconds / medians[0]] for name, seconds in zip(commands, medians, strict=True))


def engines() -> Iterator[list]:
    """The LIF spacecraft for 20 s, at dt = 0.1 ms. Contenders take turns, and each keeps its best time."""
    scenario = neuroctl.load_scenario("spacecraft")
    design, plants = neuroctl.design(scenario), scenario.plants()

    def engine(name: str) -> tuple[float, int]:
        run = neuroctl.simulate(design, plants, engine=name, dt=1e-4, duration=20)
        return run.seconds, run.spikes

    def scipy_events() -> tuple[float, int]:
        seconds, result = timed(event_simulation, design, plants, "lif", 20.0, rtol=1e-8, atol=1e-10)
        return seconds, len(result["times"])

    contenders = {
        "plain Brian2 script": lambda: plain_brian2_script(design, plants, 1e-4, 20),
        "the same with an empty hook": lambda: plain_brian2_script(design, plants, 1e-4, 20, empty_hook=True),
        "`brian2`": lambda: engine("brian2"),
        "`standalone`": lambda: engine("standalone"),
        "`solve_ivp`, rtol 1e-8": scipy_events,
        "`exact`": lambda: engine("exact"),
    }
    rounds = [{name: contender() for name, contender in contenders.items()} for _ in range(REPEATS)]
    best = {name: min(each[name] for each in rounds) for name in contenders}
    yield ["", "seconds", "µs a step", "spikes", "speed-up"]
    for number, (name, (seconds, spikes)) in enumerate(best.items()):
        clocked = number < 4
        baseline = best["plain Brian2 script" if clocked else "`solve_ivp`, rtol 1e-8"][0]
        yield [name, seconds, seconds * 5 if clocked else "", spikes, baseline / seconds]


def _network(count: int) -> list:
    scenario, marks = formation(shallow_graph(count)), {}
    neuroctl.simulate(neuroctl.design("motor"), duration=1)  # the imports are no part of the measurement
    started = time.perf_counter()
    design = neuroctl.design(scenario, progress=lambda stage, share: marks.setdefault(stage, time.perf_counter()))
    row = [count, marks["certifying"] - started, time.perf_counter() - marks["certifying"]]
    seconds, result = timed(neuroctl.run, scenario, design=design, units="lif", dt=4e-4)
    compiled = neuroctl.simulate(design, scenario.plants(), engine="standalone", dt=4e-4, duration=20)
    with tempfile.TemporaryDirectory() as folder:
        report, _ = timed(result.save, folder)
    run = result.runs["lif"]
    total = row[1] + row[2] + seconds
    get_reusable_executor().shutdown()  # a worker's memory is counted once it has ended
    memory = f"{peak_megabytes()} + {peak_megabytes(resource.RUSAGE_CHILDREN)}"
    return [*row, seconds, total, compiled.seconds, report, memory, run.final(run.E_F), design.certificate["lif"].delta]


def scale() -> Iterator[list]:
    """LIF spacecraft on a graph of three layers, for 20 s at dt = 0.4 ms."""
    yield [
        "agents",
        "design (s)",
        "certify (s)",
        "`brian2` (s)",
        "those three (s)",
        "`standalone` (s)",
        "report (s)",
        "MB: main + largest child",
        "E_F (%)",
        "δ",
    ]
    for count in (100, 1000):
        yield in_fresh_process(_network, count)


def _write_log(path: Path, rows: int) -> list:
    rng = np.random.default_rng(0)
    A, B = np.array([[0, 1, 0, 0], [-1, -1, 1, 0], [0, 0, -2, 1], [0, 0, 0, -3.0]]), np.eye(4)[:, [1, 3]]
    u = np.repeat(rng.uniform(-1, 1, (rows // 20, 2)), 20, axis=0)
    x = signal.dlsim(signal.cont2discrete((A, B, np.eye(4), np.zeros((4, 2))), 0.01), u)[2]
    table = np.c_[np.arange(rows) / 100, u, x + 1e-4 * rng.uniform(-1, 1, x.shape)]
    np.savetxt(path, table, fmt="%.9g", delimiter=",", header="t,u1,u2,x1,x2,x3,x4", comments="")
    return []


def _design_from(path: Path) -> list:
    neuroctl.design("motor")  # as above
    before = peak_megabytes()
    columns = {"inputs": ["u1", "u2"], "states": ["x1", "x2", "x3", "x4"], "outputs": ["x1", "x3"]}
    reading, log = timed(neuroctl.read_log, path, time="t", **columns)
    designing, _ = timed(neuroctl.design, neuroctl.Scenario(agents=[neuroctl.Agent(name="a", target=[1, 1], log=log)]))
    return [f"{len(log.t):,}", reading, designing, peak_megabytes(), peak_megabytes() - before]


def logs() -> Iterator[list]:
    """A CSV log with four states and two inputs."""
    yield ["rows", "read (s)", "design (s)", "peak MB", "of which above the libraries'"]
    with tempfile.TemporaryDirectory() as folder:
        for rows in (100_000, 1_000_000):
            in_fresh_process(_write_log, Path(folder, "log.csv"), rows)
            yield in_fresh_process(_design_from, Path(folder, "log.csv"))


def sweep() -> Iterator[list]:
    """Three spike weights times four seeds of the LIF spacecraft, each designed anew."""
    yield ["processes", "seconds for 12 points"]
    for jobs in (1, 2):
        yield [
            jobs,
            timed(neuroctl.sweep, "spacecraft", {"spike_weight": [2, 4, 8]}, seeds=4, units="lif", jobs=jobs)[0],
        ]


_C_DRIVER = """
#include <stdio.h>
#include <time.h>
#include "NAME.h"
int main(void) {
    NAME_state state;
    double x[4] = {0, 0, 0, 0}, heard[4] = {1, 2, 3, 4}, impulse[2];
    unsigned char spikes[4];
    clock_t started = clock();
    NAME_reset(&state);
    for (long tick = 0; tick < 10000000; tick++) {
        if (NAME_step(&state, x, NULL, heard, spikes, impulse) < 0) return 1;
        for (int k = 0; k < 2; k++) {
            x[k] += 2.5e-4 * x[k + 2];
            x[k + 2] += impulse[k] / 12;
        }
    }
    printf("%f", (double)(clock() - started) / CLOCKS_PER_SEC * 100);
    return 0;
}
"""


def c_export() -> Iterator[list]:
    """One tick of the spacecraft sc4, which has two neighbours. The C loop is closed, and built with -O2."""
    design = neuroctl.design("spacecraft")
    yield ["units", "C (ns a tick)", "`SteppingController` (µs a tick)"]
    for units in ("lif", "coupled"):
        with tempfile.TemporaryDirectory() as folder:
            source, _ = neuroctl.export(design, to="c", units=units, dt=2.5e-4, agent="sc4", out=folder)
            Path(folder, "main.c").write_text(_C_DRIVER.replace("NAME", source.stem))
            subprocess.run(["cc", "-std=c99", "-O2", "main.c", source, "-o", "main"], cwd=folder, check=True)
            compiled = float(subprocess.run([Path(folder, "main")], capture_output=True, check=True).stdout)
        controller, started = neuroctl.SteppingController(design, "sc4", units=units, dt=2.5e-4), time.perf_counter()
        for _ in range(10_000):
            controller.step(np.zeros(4), np.zeros((2, 2)))
        yield [units, compiled, (time.perf_counter() - started) * 100]


def platoons() -> Iterator[tuple]:
    yield "vehicles", "seconds to design and certify", "for each vehicle", "δ with LIF units"
    neuroctl.design(platoon(2))
    for count in (10, 20, 30, 45, 80):
        seconds, design = timed(neuroctl.design, platoon(count), jobs=1)
        yield count, seconds, seconds / count, design.certificate["lif"].delta
