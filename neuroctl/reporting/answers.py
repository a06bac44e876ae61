"""A rig owner's questions, answered in the log's own terms."""

from collections.abc import Mapping, Sequence

import numpy as np

from neuroctl.base.quantities import round_up
from neuroctl.designs.design import LATER, UNREACHABLE, Design, partly_blind
from neuroctl.designs.move_time import softened
from neuroctl.simulation.run import Run
from neuroctl.synthesis.speed import Trial, noise_spread

_MOST_PROMISES, _SLOWEST = 4, 12
_LOOSE = 0.5


def answers(design: Design, runs: Mapping[str, Run], warnings: Sequence[str]) -> list[tuple[str, list[str]]]:
    design = next(iter(runs.values())).design if runs else design  # with a schedule's last targets
    close = promises(design, _MOST_PROMISES + 1)
    if len(close) > _MOST_PROMISES:
        close[-1] = "and so on: design.json has the bound for each output"
    return [
        ("Will it work?", [_verdict(design, runs, warnings), *_unlimited(design, runs)]),
        ("How fast?", [_speed(design)]),
        ("How close?", [*close, *_looseness(design)] or ["There is no bound"]),
        (
            "How many spikes?",
            [_spikes(run) for name, run in runs.items() if name != "analogue"] or ["A run counts them"],
        ),
    ]


def _verdict(design: Design, runs: Mapping[str, Run], warnings: Sequence[str]) -> str:
    if failure := next((run.failure for run in runs.values() if run.failure), None):
        return f"No: {failure}"
    if broken := [name for name, run in runs.items() if run.audit.violated]:
        return f"No: the {broken[0]} run went beyond its certificate, so an assumption is broken"
    if lacking := {kind: own.reason for kind, own in design.certificate.items() if own.reason}:
        kind, reason = next(iter(lacking.items()))
        reason = next((line.partition(": ")[2] for line in design.warnings if line.startswith(UNREACHABLE)), reason)
        return f"It is not certified{f' with {kind} units' * (len(lacking) == 1)}: {reason}"
    if later := next((line for line in warnings if line.startswith(LATER)), None):
        return f"Not at every target: {later}"
    if partly_blind(design):
        return "Only if the rig has no sharp resonance that its log missed; see the warning"
    noise = " within the stated noise" if design.noise == "stated" else f", with its noise {design.noise}"
    yes = f"Yes, for every plant that fits the log{noise.replace('estimated,', 'estimated at')}"
    return yes + ("" if not warnings else f", but see the warning{'s' * (len(warnings) > 1)}")


def _unlimited(design: Design, runs: Mapping[str, Run]) -> list[str]:
    free = np.concatenate([np.isinf(agent.law().bounds).all(axis=1) for agent in design.agents])
    if not (runs and free.any()) or any(run.failure for run in runs.values()):
        return []
    inputs = np.concatenate([run.u[:, free].ravel() for run in runs.values()])
    return [f"It needs inputs from {inputs.min():.3g} to {inputs.max():.3g}; if the rig has less, set input_limits"]


def _speed(design: Design) -> str:
    slowest = sorted(design.agents, key=lambda agent: agent.decay_rate)[:_SLOWEST]
    seconds = max(_arrival(Trial(agent.models, agent.cost, agent.K), design.move_time) for agent in slowest)
    whose = "it" if len(design.agents) == 1 else "an agent by itself"
    return f"On the model, {whose} is within 5% of a new target after about {float(f'{seconds:.2g}'):g} s"


def _arrival(trial: Trial, move_time: float) -> float:
    if not (move_time and np.isfinite(trial.settling)):
        return trial.settling
    t, _, steps = trial.loop.moves(move_time + 1.5 * trial.settling, 400)
    errors = softened(t, steps, move_time) - np.eye(steps.shape[1])
    scale = trial.models.point.output_scale
    return float(t[np.abs(errors * scale / scale[:, None]).max(axis=(1, 2)) > 0.05].max())


def _looseness(design: Design) -> list[str]:
    goals, bounds = design.game.split(design.game.equilibrium), design.certificate["lif"].output_bounds
    for agent in (agent for agent in design.agents if agent.name in bounds):
        move = np.abs(goals[agent.name] - agent.models.outputs_at(agent.start))
        if (bounds[agent.name] > _LOOSE * np.maximum(move, agent.models.point.output_scale)).any():
            return ["That is loose beside the move; a smaller spike_weight or epsilon tightens it, with more spikes"]
    return []


def _spikes(run: Run) -> str:
    resting = run.effort["spikes_at_rest"]
    return f"{run.spikes:,} in {run.t[-1]:g} s with {run.units} units, of which {resting:,} at rest"


def promises(design: Design, most: int) -> list[str]:
    """Return a line for each output, such as "T1 stays within ±0.4 of 50". They hold in the long run."""
    goals, lines = design.game.split(design.game.equilibrium), []
    lif, coupled = (design.certificate[kind].output_bounds for kind in ("lif", "coupled"))
    ranges = design.certificate["lif"].input_ranges
    for agent in design.agents[:most]:
        if agent.name not in lif or agent.name not in coupled:
            continue
        spreads = noise_spread(agent.models, agent.cost, agent.K)[1]
        for k, name in enumerate(agent.output_names):
            first, second = (round_up(bounds[agent.name][k]) for bounds in (lif, coupled))
            line = f"{name} stays within ±{first:g} of {goals[agent.name][k]:.6g}"
            line += f" (±{second:g} with coupled units)" if second != first else ""
            line += f", and the log's noise adds a deviation of {spreads[k]:.2g} to its readings" if agent.step else ""
            lines.append(f"{agent.name}: {line}" if len(design.agents) > 1 else line)
        owner = f"{agent.name}: " * (len(design.agents) > 1)
        for name, (low, high), limits in zip(
            agent.input_names, ranges.get(agent.name, ()), agent.law().bounds, strict=False
        ):
            lines.append(
                f"{owner}{name} rests at {(low + high) / 2:.4g} ± {(high - low) / 2:.2g}, "
                f"inside its limits of {limits[0]:g} and {limits[1]:g}"
            )
    return lines[:most]
