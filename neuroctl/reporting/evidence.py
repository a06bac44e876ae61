"""Figures of the data, and of how well they pin the plant down."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from neuroctl.logs.log import Log
from neuroctl.models.consistent_set import Ellipsoid
from neuroctl.reporting.canvas import COLOURS, label, panels
from neuroctl.synthesis.controller import AgentDesign

_MOST_ROWS = 3000
_MOST_SIGNALS = 12
_MODELS_DRAWN = 150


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
        ax.set_title(f"{'input' if is_input else 'state'} {label(name)}", fontsize=10)
    for ax in axes.flat[len(signals) :]:
        ax.set_axis_off()
    figure.supxlabel("time (s)", fontsize=10)
    return figure


def pole_clouds(agent: AgentDesign) -> Figure:
    """The poles of models from the boundary of the set, without the controller and with it."""
    rng, models = np.random.default_rng(0), agent.models
    pairs = (
        [Ellipsoid.exact(part.boundary_sample(rng)) for part in (models.dynamics, models.outputs)]
        for _ in range(_MODELS_DRAWN)
    )
    drawn = [replace(models, dynamics=dynamics, outputs=outputs) for dynamics, outputs in pairs]
    figure, ((left, right),) = panels(1, 2)
    for ax, matrix, title in (
        (left, lambda member: member.A, "The plant's poles"),
        (right, lambda member: replace(agent, models=member).closed_loop(), "With the controller"),
    ):
        cloud, centre = (
            np.concatenate([np.linalg.eigvals(matrix(member)) for member in drawn]),
            np.linalg.eigvals(matrix(models)),
        )
        ax.scatter(cloud.real, cloud.imag, s=6, color=COLOURS["lif"], alpha=0.35, label="models that fit the log")
        ax.scatter(centre.real, centre.imag, marker="x", color="k", label="central model")
        ax.axvline(0.0, color="k", linewidth=0.6)
        ax.set(title=title, xlabel="real part (1/s)", ylabel="imaginary part (rad/s)")
        if -cloud.real.min() > 100 * agent.decay_rate:
            ax.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(agent.decay_rate)))
    right.axvline(-agent.decay_rate, color=COLOURS["coupled"], linestyle="--", label="certified decay rate")
    figure.legend(*right.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure
