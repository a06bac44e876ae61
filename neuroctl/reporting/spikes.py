"""Figures of the spikes."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from neuroctl.designs.design import Design
from neuroctl.reporting.canvas import COLOURS, FEW, TITLES, agent_colours, drawable, label, panels, plain_ticks
from neuroctl.simulation.run import Run

CLOSE_UP_SPIKES = 16
_MOST_MARKS = 30_000


def close_up_window(run: Run, agent: int) -> tuple[float, float] | None:
    """Return the latest stretch with a few of this agent's spikes that the samples resolve, if any."""
    times = run.spike_times[run.spike_agents == agent]
    if len(times) <= CLOSE_UP_SPIKES:
        return 0.0, float(run.t[-1])
    resolved = np.flatnonzero(times[CLOSE_UP_SPIKES:] - times[:-CLOSE_UP_SPIKES] >= 8 * CLOSE_UP_SPIKES * run.t[1])
    return (times[resolved[-1]], times[resolved[-1] + CLOSE_UP_SPIKES]) if len(resolved) else None


def close_up(run: Run, agent: int, B: np.ndarray, window: tuple[float, float]) -> Figure:
    """The states that the spikes kick, with the auxiliary x + B w, above the units that kick them."""
    agents = run.design.agents
    shown_agent = agents[agent]
    units = agents[agent].units(run.units)
    shown = (run.t >= window[0]) & (run.t <= window[1])
    first_state = sum(len(other.state_names) for other in agents[:agent])
    first_unit = sum(other.units(run.units).count for other in agents[:agent])
    t = run.t[shown]
    x = drawable(run.x[shown, first_state : first_state + len(B)])
    z = drawable(run.z[shown, first_unit : first_unit + units.count])
    auxiliary = x + z @ (B @ units.readout).T
    fired = (run.spike_agents == agent) & (run.spike_times >= window[0]) & (run.spike_times <= window[1])

    inputs = min(B.shape[1], 3)
    figure, axes = panels(2, inputs, width=max(7.5, 5.0 * min(inputs, 2)), height=5.0, sharex=True)
    for k, (top, bottom) in enumerate(axes.T):
        state = int((np.abs(B[:, k]) / shown_agent.models.point.state_scale).argmax())
        top.plot(t, x[:, state], color=COLOURS[run.units], label="spike-driven")
        top.plot(t, auxiliary[:, state], color="k", linestyle="--", linewidth=1.1, label="auxiliary, x + B w")
        top.set(
            ylabel=label(shown_agent.state_names[state]),
            title=f"{label(shown_agent.name)}, input {label(shown_agent.input_names[k])}",
        )
        for unit, colour in zip(
            np.flatnonzero(units.directions[k]), ("#009E73", "#CC79A7", "#E69F00", "#56B4E9"), strict=False
        ):
            sign = "+" if units.directions[k, unit] > 0 else "−"
            bottom.plot(
                t, z[:, unit] / units.thresholds[unit], color=colour, linewidth=1.1, label=f"unit {unit} ({sign})"
            )
            resets = run.spike_times[fired & (run.spike_units == unit)]
            bottom.plot(resets, np.full(len(resets), 1.08), "v", color=colour, markersize=5)
        bottom.axhline(1.0, color="k", linewidth=0.6, linestyle=":")
        bottom.set(xlabel="time (s)", ylabel="z / threshold; ▾ reset")
        for ax in (top, bottom):
            ax.margins(y=0.25)
            ax.legend(fontsize=8, ncols=2, loc="upper right", frameon=False)
    return figure


def raster(design: Design, runs: Mapping[str, Run]) -> Figure:
    count = min(len(design.agents), FEW)
    figure, axes = panels(len(runs), height=0.7 + len(runs) * (1.2 + 0.2 * count), sharex=True)
    for (ax,), (name, run) in zip(axes, runs.items(), strict=True):
        sizes = np.array([agent.units(name).count for agent in design.agents[:count]])
        first = np.cumsum(sizes + 1) - sizes - 1
        shown = np.flatnonzero(run.spike_agents < count)
        rows = first[run.spike_agents[shown]] + run.spike_units[shown]
        # Spikes of one unit that fall on one pixel are drawn once.
        pixels = (run.spike_times[shown] / run.t[-1] * (_MOST_MARKS // 20)).astype(int)
        distinct = np.unique(rows * _MOST_MARKS + pixels, return_index=True)[1]
        colours = agent_colours(count)[run.spike_agents[shown[distinct]]]
        ax.scatter(
            run.spike_times[shown[distinct]],
            rows[distinct],
            c=colours,
            marker="|",
            s=14 if count > 2 else 80,
            linewidths=0.6,
        )
        if count == 1:
            ax.set_yticks(range(sizes[0]), [f"unit {unit}" for unit in range(sizes[0])])
        else:
            ax.set_yticks(first + (sizes - 1) / 2, [label(agent.name, 14) for agent in design.agents[:count]])
        ax.set(ylim=(first[-1] + sizes[-1], -1), xlim=(0, max(other.t[-1] for other in runs.values())))
        ax.set_title(
            f"{TITLES[name]}: {run.spikes:,} spikes"
            + (f" (the first {count} agents)" if count < len(design.agents) else "")
        )
        ax.grid(False)
    axes[-1, 0].set_xlabel("time (s)")
    return figure


def comparison(runs: Mapping[str, Run]) -> Figure:
    figure, ((left, right),) = panels(1, 2, height=0.9 + 0.55 * len(runs), sharey=True)
    names = [TITLES[name] for name in runs]
    colours = [COLOURS[name] for name in runs]
    residuals = [run.final(run.gradient_norm) for run in runs.values()]
    for ax, values, form, title in (
        (left, [run.spikes for run in runs.values()], "{:,.0f}", "Spikes"),
        (right, np.nan_to_num(drawable(np.array(residuals))), "{:.3g}", "Largest ‖F(y)‖ in the last tenth"),
    ):
        texts = [
            "diverged" if run.diverged else form.format(value) for run, value in zip(runs.values(), values, strict=True)
        ]
        ax.bar_label(ax.barh(names, values, color=colours, height=0.6), texts, padding=3)
        ax.set_title(title)
        ax.margins(x=0.18)
    left.invert_yaxis()
    return figure


def trade_off(series: Mapping[str, Sequence[Run]]) -> Figure:
    """Each series is one realization at several spike weights, the design's own first."""
    figure, ((ax,),) = panels(width=7.5, height=3.8)
    for name, runs in series.items():
        spikes = [max(1, run.spikes) for run in runs]
        colour = COLOURS[name]
        observed = [run.audit.observed_delta for run in runs]
        ax.plot(spikes, observed, "o-", color=colour, label=f"observed, {name}")
        ax.plot(spikes[0], observed[0], "o", color=colour, markersize=13, fillstyle="none")
        if runs[0].design.certificate[name].delta:
            ax.plot(
                spikes,
                [run.design.certificate[name].delta for run in runs],
                "s--",
                color=colour,
                label=f"certified δ, {name}",
            )
    ax.set(xscale="log", yscale="log", xlabel="spikes spent", ylabel="‖F(y)‖ after the transient")
    ax.margins(0.1)
    plain_ticks(ax.xaxis)
    figure.legend(loc="outside right upper", frameon=False)
    return figure
