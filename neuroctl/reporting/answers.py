"""A rig owner's questions, answered in the log's own terms."""

from collections.abc import Mapping, Sequence

from neuroctl.base.quantities import round_up
from neuroctl.designs.design import Design
from neuroctl.simulation.run import Run
from neuroctl.synthesis.speed import Trial, noise_spread

_MOST_PROMISES, _SLOWEST = 4, 12


def answers(design: Design, runs: Mapping[str, Run], warnings: Sequence[str]) -> list[tuple[str, list[str]]]:
    close = promises(design, _MOST_PROMISES + 1)
    if len(close) > _MOST_PROMISES:
        close[-1] = "and so on: design.json has the bound for each output"
    return [
        ("Will it work?", [_verdict(design, runs, warnings)]),
        ("How fast?", [_speed(design)]),
        ("How close?", close or ["there is no bound"]),
        (
            "How many spikes?",
            [_spikes(run) for name, run in runs.items() if name != "analogue"] or ["a run counts them"],
        ),
    ]


def _verdict(design: Design, runs: Mapping[str, Run], warnings: Sequence[str]) -> str:
    if failure := next((run.failure for run in runs.values() if run.failure), None):
        return f"No: {failure}"
    if broken := [name for name, run in runs.items() if run.audit.violated]:
        return f"No: the {broken[0]} run went beyond its certificate, so an assumption is broken"
    if lacking := {kind: own.reason for kind, own in design.certificate.items() if own.reason}:
        kind, reason = next(iter(lacking.items()))
        return f"It is not certified{f' with {kind} units' * (len(lacking) == 1)}: {reason}"
    yes = f"Yes, for every plant that fits the log, with its noise {design.noise.replace(',', ' at')}"
    return yes + ("" if not warnings else f", but see the warning{'s' * (len(warnings) > 1)}")


def _speed(design: Design) -> str:
    slowest = sorted(design.agents, key=lambda agent: agent.decay_rate)[:_SLOWEST]
    settling = max(Trial(agent.models, agent.cost, agent.K).settling for agent in slowest)
    whose = "the loop" if len(design.agents) == 1 else "an agent by itself"
    said = f"on the model, {whose} is within 5% of a step after {float(f'{settling:.2g}'):g} s"
    return f"a move is spread over {design.move_time:g} s; {said}" if design.move_time else said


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
        for name, (low, high), limits in zip(
            agent.input_names, ranges.get(agent.name, ()), agent.law().bounds, strict=False
        ):
            lines.append(
                f"{name} rests at {(low + high) / 2:.4g} ± {(high - low) / 2:.2g}, "
                f"inside its limits of {limits[0]:g} and {limits[1]:g}"
            )
    return lines[:most]
