"""Figures of a recurrent network: its wiring, and its spikes by role."""

from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from neuroctl.reporting.canvas import label, panels
from neuroctl.simulation.run import Run
from spiking_controller import RecurrentNetwork

# Each role's colour, and its place in the diagram.
_ROLES = {
    "sensors": ("#0072B2", (0.0, 0.35)),
    "neighbours": ("#56B4E9", (0.0, 1.0)),
    "target and start": ("#999999", (0.0, 1.65)),
    "move": ("#CC79A7", (1.0, 2.0)),
    "filter": ("#E69F00", (1.5, 0.0)),
    "internal model": ("#009E73", (2.0, 1.5)),
    "limit": ("#555555", (3.0, 2.0)),
    "command": ("#D55E00", (3.2, 0.6)),
}
_OF_CHANNELS = {"measured": "sensors", "output": "sensors", "neighbor": "neighbours"}
_MOST_MARKS = 20_000


def _roles(network: RecurrentNetwork) -> np.ndarray:
    channels = [_OF_CHANNELS.get(role, "target and start") for role in network.source_roles[network.count :]]
    return np.array([*network.roles, *channels])


def wiring(run: Run, number: int) -> Figure:
    """One agent's populations with the synapses between them, beside its weights."""
    network = run.networks[number]
    figure, ((left, right),) = panels(1, 2, height=4.4, width_ratios=[1.25, 1])
    roles = _roles(network)
    synapses = network.synapses
    _diagram(left, roles, synapses)
    used = np.r_[np.ones(network.count, bool), synapses[:, network.count :].any(axis=0)]
    order = [k for role in _ROLES for k in np.flatnonzero(used & (roles == role))]
    weights = np.c_[network.held + network.pulses - network.resets, network.from_inputs][:, order]
    most = np.abs(weights).max()
    image = right.imshow(
        weights,
        cmap="RdBu_r",
        norm=SymLogNorm(1e-4 * most, vmin=-most, vmax=most),
        aspect="auto",
        interpolation="nearest",
    )
    figure.colorbar(image, ax=right, label="weight (steps)", ticks=[-most, 0, most], format="%.2g")
    _name_the_blocks(right.xaxis, roles[order])
    _name_the_blocks(right.yaxis, roles[: network.count])
    right.tick_params(axis="x", labelrotation=60)
    right.set(xlabel="from", ylabel="to")
    right.grid(False)
    return figure


def _diagram(ax: Any, roles: np.ndarray, synapses: np.ndarray) -> None:
    heard = np.r_[np.ones(len(synapses), bool), synapses[:, len(synapses) :].any(axis=0)]
    boxes = {}
    for role, (colour, place) in _ROLES.items():
        if count := int((heard & (roles == role)).sum()):
            style = {"boxstyle": "round,pad=0.4", "facecolor": "white", "edgecolor": colour, "linewidth": 2}
            text = f"{role}\n{count} {'neurons' if role in roles[: len(synapses)] else 'inputs'}"
            boxes[role] = ax.text(*place, text, ha="center", va="center", fontsize=8, bbox=style, zorder=3)
    for source, box in boxes.items():
        for target in dict.fromkeys(roles[: len(synapses)][synapses[:, roles == source].any(axis=1)]):
            if target != source:
                ends: dict[str, Any] = {"patchA": box.get_bbox_patch(), "patchB": boxes[target].get_bbox_patch()}
                look: dict[str, Any] = {"arrowstyle": "-|>", "mutation_scale": 12, "connectionstyle": "arc3,rad=0.12"}
                ax.add_patch(
                    FancyArrowPatch(
                        _ROLES[source][1], _ROLES[target][1], color=_ROLES[source][0], zorder=4, **ends, **look
                    )
                )
    ax.set(xlim=(-0.6, 3.7), ylim=(-0.4, 2.4))
    ax.set_axis_off()


def _name_the_blocks(axis: Any, roles: np.ndarray) -> None:
    blocks = [(role, len(list(members))) for role, members in groupby(roles)]
    sizes = np.array([size for _, size in blocks])
    axis.set_ticks(np.cumsum(sizes) - sizes / 2 - 0.5, [role for role, _ in blocks], fontsize=7)


def raster_by_role(run: Run, number: int) -> Figure:
    """One agent's spikes, with a row for each signal."""
    network = run.networks[number]
    roles = _roles(network)
    signals = np.array([*network.signals, *np.array([*network.inputs.names, "start"])[network.inputs.channel_signals]])
    is_its = run.spike_agents == number
    units = run.spike_units[is_its]
    times = run.spike_times[is_its]
    rows = [(role, name) for role in _ROLES for name in dict.fromkeys(signals[np.unique(units[roles[units] == role])])]
    figure, ((ax,),) = panels(height=1.4 + 0.16 * min(len(rows), 50))
    for row, (role, name) in enumerate(rows):
        fired = np.unique(times[((roles == role) & (signals == name))[units]])
        fired = fired[:: 1 + len(fired) // _MOST_MARKS]
        legend = None if row and rows[row - 1][0] == role else f"{role}: {int((roles[units] == role).sum()):,}"
        ax.plot(
            fired, np.full(len(fired), row), "|", color=_ROLES[role][0], markersize=7, markeredgewidth=0.7, label=legend
        )
    ax.set_yticks(range(len(rows)), [label(name, 16) for _, name in rows], fontsize=7)
    ax.set(ylim=(len(rows), -1), xlim=(0, run.t[-1]), xlabel="time (s)")
    ax.grid(False)
    figure.legend(loc="outside right upper", frameon=False, fontsize=8, title="spikes")
    return figure
