"""Figures of the data, and of how well they pin the plant down."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from neuroctl.common.canvas import COLOURS, drawable, label, panels
from neuroctl.common.systems import System, decay_of, pole_rates
from neuroctl.designs.core import DesignCore
from neuroctl.identification.consistent_set import ConsistentSet, Ellipsoid
from neuroctl.identification.prediction import Prediction
from neuroctl.logs.log import Log
from neuroctl.synthesis.controller import AgentDesign, performance_of
from neuroctl.synthesis.loop import Loop

_MOST_ROWS = 3000
_MOST_SIGNALS = 12
_MODELS_DRAWN = 150
_CURVES_DRAWN = 30
_MOST_PANELS = 4


def log_figure(log: Log) -> Figure:
    every = slice(None, None, -(-len(log.t) // _MOST_ROWS))
    signals = [(name, column, True) for name, column in zip(log.input_names, log.u.T, strict=True)]
    signals += [(name, column, False) for name, column in zip(log.state_names, log.x.T, strict=True)]
    signals = signals[:_MOST_SIGNALS]
    columns = 2 if len(signals) <= 4 else 3
    rows = -(-len(signals) // columns)
    figure, axes = panels(rows, columns, height=0.6 + 1.6 * rows)
    for ax, (name, values, is_input) in zip(axes.flat, signals, strict=False):
        style = {"drawstyle": "steps-post", "color": COLOURS["coupled"]} if is_input else {"color": COLOURS["lif"]}
        ax.plot(log.t[every], values[every], linewidth=1, **style)
        ax.set_title(f"{'input' if is_input else 'measured'} {label(name)}", fontsize=10)
    for ax in axes.flat[len(signals) :]:
        ax.set_axis_off()
    figure.supxlabel("time (s)", fontsize=10)
    return figure


def least_explained(design: DesignCore) -> AgentDesign:
    """Return the agent whose log its model explains least well. The figures are about that one."""
    return max(design.agents, key=lambda agent: agent.models.unexplained)


def prediction_figure(agent: AgentDesign, prediction: Prediction) -> Figure:
    count = min(len(agent.state_names), _MOST_PANELS)
    figure, axes = panels(count, height=0.9 + 1.9 * count, sharex=True)
    for k, (ax,) in enumerate(axes):
        ax.plot(prediction.t, prediction.measured[:, k], color="#999999", linewidth=1, label="logged")
        ax.plot(prediction.t, prediction.predicted[:, k], color=COLOURS["lif"], linewidth=1.1, label="predicted")
        ax.set_title(f"{label(agent.state_names[k])}: {prediction.fit[k]:.0%} fit", fontsize=10)
    axes[-1, 0].set_xlabel("time (s)")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def about_restarts(prediction: Prediction) -> str:
    return f"It runs on the inputs alone for {prediction.horizon:.3g} s at a time, and then starts again from the log."


def _members(models: ConsistentSet, count: int) -> list[ConsistentSet]:
    """Return models from the boundary of the set."""
    rng = np.random.default_rng(0)
    pairs = (
        [Ellipsoid.exact(part.boundary_sample(rng)) for part in (models.dynamics, models.outputs)] for _ in range(count)
    )
    return [replace(models, dynamics=dynamics, outputs=outputs) for dynamics, outputs in pairs]


def responses(agent: AgentDesign) -> Figure:
    """Each output's answer to the input that moves it most, and to its target, over the set."""
    models = agent.models
    point = agent.models.point
    performance = performance_of(agent)
    p = len(agent.output_names)
    m = len(agent.K)
    span = 1.5 * performance.settling
    top = np.pi / point.sample_time
    frequencies = np.geomspace(min(0.1 / span, top / 100), min(top, 3000 / span), 200)
    count = min(p, _MOST_PANELS)
    figure, axes = panels(count, 3, width=11.0, height=0.9 + 2.3 * count)
    drawn = [*_members(models, _CURVES_DRAWN), models]
    plants = [System(member.A, member.B, member.C, np.zeros((p, m)), models.step) for member in drawn]
    growth = max(-decay_of(models.A, models.step), 1e-300)
    steps = [plant.steps(min(span, 3 / growth), 200) for plant in plants]
    strongest = (np.abs(steps[-1][1]).max(axis=0) * point.input_scale).argmax(axis=1)
    for member, plant, (t, step) in zip(drawn, plants, steps, strict=True):
        style: dict = {"color": "k", "linewidth": 1.2} if member is models else {"color": COLOURS["lif"], "alpha": 0.15}
        gains = np.abs(plant.response(frequencies))
        times, _, outputs = Loop(member, agent.cost, agent.K).moves(span, 200)
        for k, (left, middle, right) in enumerate(axes):
            left.plot(t, drawable(step[:, k, strongest[k]]), **style)
            middle.loglog(frequencies, gains[:, k, strongest[k]], **style)
            right.plot(times, drawable(outputs[:, k, k]), **style)
    for k, (left, middle, right) in enumerate(axes):
        left.set_ylabel(label(agent.output_names[k]))
        left.set_title(f"a unit step of {label(agent.input_names[strongest[k]])}", fontsize=10)
        middle.set_title("gain from that input", fontsize=10)
        right.set_title("a unit step of the target", fontsize=10)
    for ax, name in zip(axes[-1], ("time (s)", "frequency (rad/s)", "time (s)"), strict=True):
        ax.set_xlabel(name)
    return figure


def pole_clouds(agent: AgentDesign) -> Figure:
    """The poles of models from the boundary of the set, without the controller and with it."""
    models = agent.models
    drawn = _members(models, _MODELS_DRAWN)
    figure, ((left, right),) = panels(1, 2)
    for ax, matrix, title in (
        (left, lambda member: member.A, "The plant's poles"),
        (right, lambda member: replace(agent, models=member).closed_loop(), "With the controller"),
    ):
        cloud = np.concatenate([pole_rates(matrix(member), agent.step) for member in drawn])
        centre = pole_rates(matrix(models), agent.step)
        ax.scatter(cloud.real, cloud.imag, s=6, color=COLOURS["lif"], alpha=0.35, label="models that fit the log")
        ax.scatter(centre.real, centre.imag, marker="x", color="k", label="central model")
        ax.axvline(0.0, color="k", linewidth=0.6)
        ax.set(title=title, xlabel="real part (1/s)", ylabel="imaginary part (rad/s)")
        if -cloud.real.min() > 100 * agent.decay_rate:
            ax.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(agent.decay_rate)))
    right.axvline(-agent.decay_rate, color=COLOURS["coupled"], linestyle="--", label="certified decay rate")
    figure.legend(*right.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure
