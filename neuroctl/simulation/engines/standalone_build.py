"""Builds the standalone program. It runs in a process of its own, since it must switch Brian2's device.

Only the network's structure is compiled in. Every number, the time step and the length of the run come
from the program's command line, and its clock just counts steps.
"""

import json
import sys
from pathlib import Path
from typing import Any

import brian2
import numpy as np
from brian2 import EventMonitor, NeuronGroup, SpikeMonitor, Synapses, linked_var, second

from brian_models import UnitGroup, Units
from neuroctl.simulation.engines.runtime import exact_flags

_TIMING = "stride : integer (shared, constant)\nlast : integer (shared, constant)\n"
_SAMPLING = "(t_in_timesteps % stride == 0 or t_in_timesteps == last)"


@brian2.implementation(
    "cpp",
    "inline int halt(bool now) { if (now) Network::_globally_stopped = true; return now; }",
    headers=['"network.h"'],
)
@brian2.declare_types(now="boolean", result="integer")
@brian2.check_units(now=1, result=1)
def halt(now: bool) -> int:
    raise NotImplementedError("only the C++ version is ever called")


def build(folder: Path) -> None:
    """Read structure.npz in `folder`; leave the program and monitors.json there."""
    structure = dict(np.load(folder / "structure.npz"))
    brian2.set_device("cpp_standalone", build_on_run=False)
    brian2.prefs.codegen.cpp.extra_compile_args_gcc = exact_flags(brian2.prefs.codegen.cpp.extra_compile_args_gcc)
    brian2.prefs.devices.cpp_standalone.extra_make_args_unix = ["-j4"]
    clock = brian2.defaultclock
    clock.dt = 1 * second

    def wire(name: str, source: Any, target: Any, model: str = "", **keywords: Any) -> Any:
        synapses = Synapses(source, target, f"w : 1\n{model}", name=name, **keywords)
        synapses.connect(i=structure[name][1], j=structure[name][0])
        return synapses

    # The plants, their exosystems and the internal models: one "neuron" for each state.
    loop = _sampled("loop", int(structure["states"]), "s : 1\nahead : 1\n")
    loop.run_regularly("s = ahead", when="groups", order=1, name="advance")
    watch = NeuronGroup(
        int(structure["outputs"]), _TIMING + "y : 1\ngoal : 1\nreach : 1\nstopped : integer", name="watch"
    )
    escaped = f"{_SAMPLING} and t_in_timesteps > 0 and not (abs(y - goal) < reach)"
    watch.run_regularly(f"stopped = halt(t_in_timesteps >= last or ({escaped}))", when="groups", order=1, name="check")
    monitors = {"s": EventMonitor(loop, "sample", "s", record=False, when="start", order=1, name="states")}
    objects = [loop, watch, wire("flow", loop, loop, "ahead_post = w*s_pre : 1 (summed)")]
    objects.append(wire("output", loop, watch, "y_post = w*s_pre : 1 (summed)"))
    results = {"s": monitors["s"].variables["s"]}

    if len(structure["counts"]):
        kind = "coupled" if structure["coupled"] else "lif"
        units = UnitGroup([_placeholder(kind, count) for count in structure["counts"]], name="units")
        probe = _sampled("probe", len(units), "z : 1 (linked)\ntheta : 1 (linked)\n", waiting="z >= theta")
        probe.z, probe.theta = linked_var(units, "z"), linked_var(units, "theta")
        objects += [units, probe, wire("drive", loop, units, "drive_post = w*s_pre*Hz : Hz (summed)")]
        objects.append(wire("jump", units, loop, on_pre="s_post += w"))
        monitors["z"] = EventMonitor(probe, "sample", "z", record=False, when="start", order=1, name="potentials")
        monitors["waiting"] = EventMonitor(probe, "waiting", "z", when="start", order=1, name="backlog")
        monitors["spike"] = SpikeMonitor(units, name="spikes")
        results["z"] = monitors["z"].variables["z"]
        results |= {f"waiting_{name}": monitors["waiting"].variables[name] for name in "tiz"}
        results |= {f"spike_{name}": monitors["spike"].variables[name] for name in "ti"}
        results |= {"peak": units.variables["peak"]} if kind == "lif" else {}

    brian2.Network(*objects, *monitors.values()).run((2**31 - 2) * second, namespace={"halt": halt})
    brian2.device.build(directory=str(folder / "project"), run=False, with_output=False)
    files = {key: [brian2.device.get_array_filename(var), np.dtype(var.dtype).name] for key, var in results.items()}
    (folder / "monitors.json").write_text(json.dumps(files))


def _sampled(name: str, size: int, model: str, **events: str) -> Any:
    """Return a group whose events are looked for at the start of a step, before anything moves."""
    group = NeuronGroup(size, _TIMING + model, events={"sample": _SAMPLING, **events}, name=name)
    for event in ("sample", *events):
        group.set_event_schedule(event, when="start", order=0)
    return group


def _placeholder(kind: Any, count: int) -> Units:
    """Return units of the right number. Their values are set when the program starts."""
    row = np.ones((1, count))
    return Units(kind, row, row[0], row[0], np.ones((count, count)), row.T, row)


if __name__ == "__main__":
    build(Path(sys.argv[1]))
