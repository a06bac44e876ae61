"""The soft start beside the paper's step, and the fewest spikes at its bound. As a script, it draws the picture."""

import sys
from collections.abc import Iterator

import numpy as np

import neuroctl
from neuroctl.common.canvas import agent_colours, panels

_SEARCH = [(rate, effort, leak) for rate, effort in ((0.4, 1), (0.5, 1), (0.5, 0.3), (0.5, 4)) for leak in (2, 3, 4, 5)]


def _row(name: str, run: neuroctl.Run) -> list:
    game, effort = run.design.game, run.effort
    paths = [np.linalg.norm(np.diff(path, axis=0), axis=1).sum() for path in game.split(run.y).values()]
    lines = [np.linalg.norm(line) for line in game.split(game.equilibrium - run.y[0]).values()]
    ratios = f"{sum(paths) / sum(lines):.2f} ({np.divide(paths, lines).max():.2f})"
    settled, delta = run.t[run.E_F >= 2].max(), run.design.certificate["lif"].delta
    return [name, run.spikes, effort["spikes_at_rest"], round(effort["peak_command"]), ratios, settled, delta]


def _runs() -> dict[str, neuroctl.Run]:
    scenario = neuroctl.load_scenario("spacecraft")
    both = {"The paper's step": scenario, "A soft start of 10 s": scenario.changed({"move_time": 10})}
    return {name: neuroctl.run(own, units="lif").runs["lif"] for name, own in both.items()}


def table() -> Iterator[list]:
    yield [
        "",
        "spikes",
        "at rest",
        "peak command (N)",
        "paths / straight lines (the worst)",
        "E_F under 2% from (s)",
        "δ",
    ]
    runs = _runs()
    yield from (_row(name, run) for name, run in runs.items())
    delta, scenario, found = (
        runs["The paper's step"].design.certificate["lif"].delta,
        neuroctl.load_scenario("spacecraft"),
        [],
    )
    for rate, effort, leak in _SEARCH:
        design = neuroctl.design(
            scenario.changed({"move_time": 10, "decay_rate": rate, "effort": effort, "leak": leak})
        )
        design = design.scaled({"lif": delta / design.certificate["lif"].delta})
        run = neuroctl.simulate(design, scenario.plants(), duration=20)
        weight = design.agents[0].spike_weight["lif"][0]
        found.append(_row(f"Tuned: rate {rate}, effort {effort}, leak {leak}, weight {weight:.2f}", run))
    yield min((row for row in found if row[5] <= 14), key=lambda row: row[1])


def picture(path: str) -> None:
    figure, axes = panels(2, 2, height=6.0, sharex="row", sharey="row", height_ratios=[2.2, 1])
    for (top, bottom), (name, run) in zip(axes.T, _runs().items(), strict=True):
        game, colours = run.design.game, agent_colours(len(run.design.agents))
        for own, goal, colour in zip(
            game.split(run.y).values(), game.split(game.equilibrium).values(), colours, strict=True
        ):
            top.plot(*own.T, color=colour, linewidth=1.2)
            top.plot(*own[0], "o", color=colour, fillstyle="none")
            top.plot(*goal, "kx")
        top.set(title=f"{name}: {run.spikes:,} spikes, up to {run.effort['peak_command']:,.0f} N", xlabel="radial (m)")
        rows = 5 * run.spike_agents + run.spike_units
        bottom.scatter(run.spike_times, rows, c=colours[run.spike_agents], marker="|", s=8, linewidths=0.6)
        bottom.set(xlabel="time (s)", yticks=[])
    axes[0, 0].set_ylabel("along-track (m)")
    axes[1, 0].set_ylabel("spikes")
    figure.savefig(path)


if __name__ == "__main__":
    picture(sys.argv[1] if len(sys.argv) > 1 else "docs/spacecraft.png")
