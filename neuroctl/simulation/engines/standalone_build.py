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
from neuroctl.simulation.engines.preferences import needed_preferences

_TIMING = "stride : integer (shared, constant)\nlast : integer (shared, constant)\n"
_SAMPLING = "(t_in_timesteps % stride == 0 or t_in_timesteps == last)"
_TERM = """
done = clip((t_in_timesteps - begin)*pace, 0, 1)
value = int(t_in_timesteps >= begin and t_in_timesteps < finish)*(1 - done*done*done*(10 - done*(15 - 6*done)))
"""
# Most of a build is spent on the same headers for each code object, and on optimising code that runs once.
_SHARED_HEADERS = ('"objects.h"', '"brianlib/common_math.h"', '"brianlib/stdint_compat.h"', "<iostream>", "<fstream>")
_QUICK_RULES = """
../shared.h.gch:
\t$(CXX) $(CXXFLAGS) -x c++-header ../shared.h -o $@
code_objects/%.o: code_objects/%.cpp ../shared.h.gch
\t$(CXX) $(CXXFLAGS) -include ../shared.h $< -o $@
main.o run.o objects.o: %.o: %.cpp
\t$(CXX) $(CXXFLAGS) -O0 $< -o $@
make.deps:
\ttouch $@
"""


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
    brian2.prefs.update(needed_preferences())
    brian2.prefs.devices.cpp_standalone.extra_make_args_unix = ["-j4", "-f", "makefile", "-f", "../quick.mk"]
    (folder / "quick.mk").write_text(_QUICK_RULES)
    (folder / "shared.h").write_text("".join(f"#include {name}\n" for name in _SHARED_HEADERS))
    clock = brian2.defaultclock
    clock.dt = 1 * second

    objects = []

    def wire(
        name: str, source: Any, target: Any, summed: str = "", when: tuple[str, int] | None = None, **keywords: Any
    ) -> None:
        """Connect two groups, if the structure has these Synapses. `summed` is "target's variable = expression"."""
        if name in structure:
            model = f"w : 1\n{summed} (summed)" if summed else "w : 1"
            synapses = Synapses(source, target, model, name=name, **keywords)
            synapses.connect(i=structure[name][1], j=structure[name][0])
            if when is not None:
                (updater,) = synapses.summed_updaters.values()
                updater.when, updater.order = when
            objects.append(synapses)

    # The plants, their exosystems and the controllers: one "neuron" for each state.
    inputs = int(structure["inputs"])
    loop = _sampled("loop", int(structure["states"]), _variables("s ahead shifted held unwound kicked every phase"))
    if inputs:
        # A held level needs the step's spikes, so the states advance after those.
        due = "int(t_in_timesteps % every == phase)"
        update = f"s = {due}*(ahead + shifted + held + unwound) + (1 - {due})*s + kicked\nkicked = 0"
        loop.run_regularly(update, when="after_resets", order=4, name="advance")
        command, level = (
            NeuronGroup(inputs, _variables("asked value low high every"), name=name) for name in ("command", "level")
        )
        due = "int(t_in_timesteps % every == 0)"
        command.run_regularly(
            f"value = {due}*clip(asked, low, high) + (1 - {due})*value", when="before_groups", order=1, name="limit"
        )
        level.run_regularly("value = clip(asked, low, high)", when="after_resets", order=2, name="deliver")
        objects += [command, level]
        wire("asking", loop, command, "asked_post = w*s_pre : 1", ("before_groups", 0))
        carried = (loop, "s") if len(structure["counts"]) else (command, "value")
        wire("carrying", carried[0], level, f"asked_post = w*{carried[1]}_pre : 1", ("after_resets", 1))
        wire("holding", level, loop, "held_post = w*value_pre : 1", ("after_resets", 3))
        wire("unwinding", command, loop, "unwound_post = w*value_pre : 1")
    else:
        loop.run_regularly("s = ahead + shifted", when="groups", order=1, name="advance")
    wire("flow", loop, loop, "ahead_post = w*s_pre : 1", ("after_resets", 3) if inputs else None)
    if structure["terms"]:
        terms = NeuronGroup(int(structure["terms"]), _variables("begin finish pace value"), name="terms")
        terms.run_regularly(_TERM, when="before_groups", name="fade")
        objects.append(terms)
        wire("shift", terms, loop, "shifted_post = w*value_pre : 1")
    watch = NeuronGroup(
        int(structure["outputs"]), _TIMING + "y : 1\ngoal : 1\nreach : 1\nstopped : integer", name="watch"
    )
    escaped = f"{_SAMPLING} and t_in_timesteps > 0 and not (abs(y - goal) < reach)"
    watch.run_regularly(f"stopped = halt(t_in_timesteps >= last or ({escaped}))", when="groups", order=1, name="check")
    monitors = {"s": EventMonitor(loop, "sample", "s", record=False, when="start", order=1, name="states")}
    objects += [loop, watch]
    wire("output", loop, watch, "y_post = w*s_pre : 1")
    results = {"s": monitors["s"].variables["s"]}

    if len(structure["counts"]):
        kind = "coupled" if structure["coupled"] else "lif"
        period = float(structure["periodic"])
        units = UnitGroup([_placeholder(kind, count, period) for count in structure["counts"]], name="units")
        linked = ("z", "theta", "every") if period else ("z", "theta")
        waiting = "z >= theta and t_in_timesteps % every == 0" if period else "z >= theta"
        probe = _sampled("probe", len(units), "".join(f"{name} : 1 (linked)\n" for name in linked), waiting=waiting)
        for name in linked:
            setattr(probe, name, linked_var(units, name))
        objects += [units, probe]
        source = (command, "value") if inputs else (loop, "s")
        wire("drive", source[0], units, f"drive_post = w*{source[1]}_pre*Hz : Hz")
        wire("jump", units, loop, on_pre="kicked_post += w" if inputs else "s_post += w")
        wire("gather", units, loop, on_pre="s_post += w")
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


def _variables(names: str) -> str:
    return "".join(f"{name} : 1\n" for name in names.split())


def _sampled(name: str, size: int, model: str, **events: str) -> Any:
    """Return a group whose events are looked for at the start of a step, before anything moves."""
    group = NeuronGroup(size, _TIMING + model, events={"sample": _SAMPLING, **events}, name=name)
    for event in ("sample", *events):
        group.set_event_schedule(event, when="start", order=0)
    return group


def _placeholder(kind: Any, count: int, period: float) -> Units:
    """Return units of the right number. Their values are set when the program starts."""
    row = np.ones((1, count))
    return Units(kind, row, row[0], row[0], np.ones((count, count)), row.T, row, period=period)


if __name__ == "__main__":
    build(Path(sys.argv[1]))
