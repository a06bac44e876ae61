"""Closed loops around the deployed controllers, to compare with the engines."""

import ctypes
import subprocess

import numpy as np
from support import spikes_of


def close_loop(design, plants, ticks, dt, duration, schedule=()):
    """`ticks` hold a function for each agent, from (measured, neighbours' outputs) to (counts, impulse, level)."""
    strides = [round(agent.step / dt) or 1 for agent in design.agents]
    steppers = [plant.start(stride * dt) for plant, stride in zip(plants, strides, strict=True)]
    heard, counts = {}, {}
    for step in range(round(duration / dt)):
        for time, number, target in schedule:
            if round(time / dt) == step:
                ticks[number].set_target(target)
        due = [k for k, stride in enumerate(strides) if not step % stride]
        heard |= {design.agents[k].name: steppers[k].y[: len(design.agents[k].output_names)] for k in due}
        for k in due:
            agent, stepper = design.agents[k], steppers[k]
            fired, impulse, level = ticks[k](
                stepper.y if agent.step else stepper.x, [heard[j] for j in agent.cost.R_ij]
            )
            counts |= {(step // strides[k], k, unit): count for unit, count in enumerate(fired) if count}
            stepper.step(level * agent.law().holds)
            stepper.kick(impulse * (not agent.law().holds))
    return counts


def counts_of(run):
    """The spikes of each unit in each of its agent's ticks."""
    strides, counts = [round(agent.step / run.dt) or 1 for agent in run.design.agents], {}
    for step, agent, unit in spikes_of(run):
        key = ((step - 1) // strides[agent], agent, unit)
        counts[key] = counts.get(key, 0) + 1
    return counts


def stepping_tick(controller):
    def tick(measured, heard):
        result = controller.step(measured, heard)
        return np.bincount(result.spikes), result.impulse, result.level

    tick.set_target = controller.set_target
    return tick


def c_tick(source, agent, units):
    stem, wrapper = source.stem, source.with_name(f"level_{source.name}")
    wrapper.write_text(f'#include "{source.name}"\nconst double *level({stem}_state *s) {{ return s->level; }}\n')
    strict = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-O2", "-shared", "-fPIC"]
    subprocess.run(["cc", *strict, wrapper, "-o", source.with_suffix(".so")], check=True)
    compiled, state = ctypes.CDLL(str(source.with_suffix(".so"))), ctypes.create_string_buffer(1 << 16)
    compiled[f"{stem}_reset"](state)
    compiled.level.restype = ctypes.POINTER(ctypes.c_double)

    def tick(measured, heard):
        x, others = np.array(measured), np.concatenate([[], *heard])
        spikes, impulse = np.zeros(agent.units(units).count, np.uint8), np.zeros(len(agent.K))
        pointers = [array.ctypes.data_as(ctypes.c_void_p) for array in (x, others, spikes, impulse)]
        assert compiled[f"{stem}_step"](state, pointers[0], None, *pointers[1:]) == spikes.sum()
        return spikes, impulse, np.array(compiled.level(state)[: len(impulse)])

    tick.set_target = lambda values: compiled[f"{stem}_set_target"](state, (ctypes.c_double * len(values))(*values))
    return tick


class ScriptPlant:
    def __init__(self, plant, dt):
        self._stepper, self.u0 = plant.start(dt), plant.u0
        self.hold, self.kick = self._stepper.step, self._stepper.kick

    x, y = property(lambda self: self._stepper.x), property(lambda self: self._stepper.y)

    def step(self):
        self.hold(0 * self.u0)
