"""The figure of the spikes between agents."""

import numpy as np
from matplotlib.figure import Figure

from neuroctl.reporting.canvas import COLOURS, FEW, agent_colours, label, panels
from neuroctl.simulation.run import Run

_BINS = 60
_MOST_MARKS = 20_000


def _senders(run: Run) -> np.ndarray:
    assert run.links is not None
    sizes = [len(agent.output_names) for agent in run.design.agents]
    return np.repeat(np.arange(len(sizes)), sizes)[run.links.outputs]


def sent_by_agent(run: Run) -> dict[str, int]:
    assert run.links is not None
    counts = np.bincount(_senders(run)[~run.links.is_heartbeat], minlength=len(run.design.agents))
    return dict(zip(run.design.game.costs, counts.tolist(), strict=True))


def link_raster(run: Run) -> Figure:
    """The first agents' link spikes, above the rate of all agents'."""
    links = run.links
    assert links is not None and run.design.links is not None
    agents = run.design.agents
    shown = [number for number, agent in enumerate(agents) if agent.name in run.design.links.heard][:FEW]
    figure, ((top,), (bottom,)) = panels(2, height=2.8 + 0.3 * len(shown), sharex=True, height_ratios=[2, 1])
    senders = _senders(run)
    colours = agent_colours(len(agents))
    for row, number in enumerate(shown):
        outputs = run.design.game.slices[agents[number].name]
        heights = row + 0.7 * ((links.outputs - outputs.start + 0.5) / (outputs.stop - outputs.start) - 0.5)
        moved = np.flatnonzero((senders == number) & ~links.is_heartbeat)
        moved = moved[:: 1 + len(moved) // _MOST_MARKS]
        top.plot(links.times[moved], heights[moved], "|", color=colours[number], markersize=5, markeredgewidth=0.6)
        repeated = (senders == number) & links.is_heartbeat
        top.plot(links.times[repeated], heights[repeated], ".", color="k", markersize=3)
    top.set_yticks(range(len(shown)), [label(agents[number].name, 14) for number in shown])
    top.set(ylim=(len(shown) - 0.5, -0.5), xlim=(0, run.t[-1]))
    top.grid(False)
    counts, edges = np.histogram(links.times, _BINS, (0, run.t[-1]))
    bottom.stairs(counts / np.diff(edges), edges, fill=True, color=COLOURS[run.units])
    bottom.set(xlabel="time (s)", ylabel="all links (1/s)")
    return figure
