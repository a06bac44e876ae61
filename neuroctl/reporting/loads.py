"""The figure of a loop's answer to a load, and to its sensors' noise."""

import numpy as np
from matplotlib.figure import Figure

from neuroctl.reporting.canvas import COLOURS, FEW, drawable, label, panels
from neuroctl.simulation.disturbed import DisturbedRun
from neuroctl.synthesis.controller import AgentDesign, performance_of


def disturbed_figure(agent: AgentDesign, run: DisturbedRun) -> Figure:
    figure, ((top,), (middle,), (bottom,)) = panels(3, height=5.6, sharex=True)
    for name, errors in zip(agent.output_names[:FEW], run.errors.T, strict=False):
        top.plot(run.t, drawable(errors), linewidth=1, label=label(name))
    for name, levels in zip(agent.input_names[:FEW], run.levels.T, strict=False):
        middle.plot(run.t, drawable(levels), linewidth=1, drawstyle="steps-post", label=label(name))
    bottom.plot(run.t, np.cumsum(run.spikes), color=COLOURS["lif"], linewidth=1)
    for ax, title in ((top, "reading less target"), (middle, "input"), (bottom, "spikes so far")):
        ax.axvline(run.load_time, color="k", linewidth=0.6, linestyle="--")
        ax.set_ylabel(title)
    top.legend(frameon=False)
    middle.legend(frameon=False)
    bottom.set_xlabel("time (s)")
    return figure


def disturbed_caption(agent: AgentDesign, run: DisturbedRun) -> str:
    peak = np.abs(run.errors[len(run.t) // 2 :]).max(axis=0)
    worst = int((peak / agent.models.point.output_scale).argmax())
    return (
        f"Agent {agent.name!r} at its target, with the log's noise on its readings. At rest it spends "
        f"{run.resting_spike_rate:.2g} spikes a second. At the dashed line a load of {run.load:.2g} is added to "
        f"{agent.input_names[0]}, which moves {agent.output_names[worst]} by up to {peak[worst]:.2g}."
    )


def load_step_figure(agent: AgentDesign) -> Figure:
    """For a design in continuous time, which has no sampled noise to show."""
    performance = performance_of(agent)
    t, outputs = performance.loop.load_steps(2 * performance.settling, 300)
    figure, ((ax,),) = panels(height=2.6)
    for k, name in enumerate(agent.output_names[:FEW]):
        ax.plot(t, drawable(outputs[:, k, 0]), linewidth=1, label=label(name))
    ax.set(xlabel="time (s)", ylabel="output less target")
    ax.legend(frameon=False)
    return figure
