"""A rig owner's questions, answered in the log's own terms."""

from collections.abc import Iterator, Mapping

import numpy as np

from neuroctl.base.codes import CONDITIONS
from neuroctl.base.findings import Verdict, warning_lines
from neuroctl.base.quantities import round_up
from neuroctl.base.wording import capitalised, counted
from neuroctl.designing.move_time import softened
from neuroctl.designs.design import Design
from neuroctl.scenario.options import REALIZATIONS, RECURRENT
from neuroctl.simulation.run import Run
from neuroctl.synthesis.controller import AgentDesign, performance_of
from neuroctl.synthesis.performance import LoopPerformance, noise_spread

_MOST_PROMISES = 4
# The speed is worked out for so many agents: those with the lowest decay rates.
_SLOWEST_AGENTS = 12
# A bound of more than this share of the move is called loose.
_LOOSE = 0.5
_ARRIVED = 0.05


def answers(design: Design, runs: Mapping[str, Run], verdict: Verdict) -> list[tuple[str, list[str]]]:
    """Return each question with the lines of its answer."""
    design = next(iter(runs.values())).design if runs else design  # with a schedule's last targets
    close = promises(design, _MOST_PROMISES + 1)
    if len(close) > _MOST_PROMISES:
        close[-1] = "and so on: design.json has the bound for each output"
    spikes = [_spikes(run) for name, run in runs.items() if name != "analogue"]
    spikes += [network_cost(run) for run in runs.values() if run.networks]
    return [
        ("Will it work?", [*verdict_lines(design, verdict), *_unlimited(design, runs), *_default_trips(design)]),
        ("How fast?", [_speed(design)]),
        ("How close?", [*close, *_looseness(design)] or ["There is no bound"]),
        ("How many spikes?", spikes or ["A run counts them"]),
    ]


def verdict_lines(design: Design, verdict: Verdict) -> list[str]:
    """Return the verdict in words: the answer first, and then what to do about it."""
    deciding = [finding for finding in verdict.findings if finding.effect == verdict.answer]
    if verdict.answer == "no":
        # What a run showed comes before what the design feared.
        deciding.sort(key=lambda finding: finding.code != "diverged")
        reasons = warning_lines(deciding, len(design.agents))
        others = [f"The warnings give {counted(len(reasons) - 1, 'more reason')}"] if len(reasons) > 1 else []
        return [f"No: {reasons[0]}", *others]
    if verdict.answer == "only-if":
        conditions = dict.fromkeys(CONDITIONS[finding.code] for finding in deciding)
        remedies = dict.fromkeys(finding.remedy for finding in deciding if finding.remedy)
        return ["Only if " + ", and ".join(conditions), *list(remedies)[:_MOST_PROMISES]]
    line = "Yes, for every plant that fits the log"
    if design.noise == "stated":
        line += " within the stated noise"
    else:
        line += f", with its noise {design.noise.replace('estimated,', 'estimated at')}"
    if deciding:
        line += ", but see the warning" if len(deciding) == 1 else ", but see the warnings"
    return [line]


def check_lines(verdict: Verdict) -> list[str]:
    """Return the verdict of `check` in words."""
    opening = {
        "yes": "Yes: the log agrees with the design, and would have shown a change that matters",
        "only-if": "It cannot tell: nothing contradicts the design, but the log could not test all of it",
        "no": "No: the log contradicts the design",
    }
    messages = [capitalised(finding.message) for finding in verdict.findings]
    return [opening[verdict.answer], *messages, *dict.fromkeys(finding.remedy for finding in verdict.findings)]


def _unlimited(design: Design, runs: Mapping[str, Run]) -> list[str]:
    free = np.concatenate([np.isinf(agent.law().bounds).all(axis=1) for agent in design.agents])
    if not (runs and free.any()) or any(run.failure for run in runs.values()):
        return []
    inputs = np.concatenate([run.u[:, free].ravel() for run in runs.values()])
    return [f"It needs inputs from {inputs.min():.3g} to {inputs.max():.3g}; if the rig has less, set input_limits"]


def _default_trips(design: Design) -> list[str]:
    if len(design.agents) == 1:
        return design.guards[design.agents[0].name].defaults
    if any(agent.safety.trip_levels is None for agent in design.agents):
        return ["With no trip_levels, an agent stops if an output goes far beyond its log, its start and its targets"]
    return []


def _speed(design: Design) -> str:
    slowest = sorted(design.agents, key=lambda agent: agent.decay_rate)[:_SLOWEST_AGENTS]
    seconds = max(_arrival_time(performance_of(agent), design.move_time) for agent in slowest)
    whose = "it" if len(design.agents) == 1 else "an agent by itself"
    return f"On the model, {whose} is within 5% of a new target after about {float(f'{seconds:.2g}'):g} s"


def _arrival_time(performance: LoopPerformance, move_time: float) -> float:
    """Return the seconds until a soft move has brought the outputs within 5% of a new target."""
    if not (move_time and np.isfinite(performance.settling)):
        return performance.settling
    t, _, steps = performance.loop.moves(move_time + 1.5 * performance.settling, 400)
    errors = softened(t, steps, move_time) - np.eye(steps.shape[1])
    scale = performance.models.point.output_scale
    return float(t[np.abs(errors * scale / scale[:, None]).max(axis=(1, 2)) > _ARRIVED].max())


def _looseness(design: Design) -> list[str]:
    goals = design.game.split(design.game.equilibrium)
    bounds = design.certificate["lif"].output_bounds
    for agent in (agent for agent in design.agents if agent.name in bounds):
        move = np.abs(goals[agent.name] - agent.models.outputs_at(agent.start))
        if (bounds[agent.name] > _LOOSE * np.maximum(move, agent.models.point.output_scale)).any():
            return ["That is loose beside the move; a smaller spike_weight or epsilon tightens it, with more spikes"]
    return []


def _spikes(run: Run) -> str:
    resting = run.effort["spikes_at_rest"]
    where = "in the whole recurrent network" if run.networks else f"with {run.units} units"
    line = f"{run.spikes:,} in {run.t[-1]:g} s {where}, of which {resting:,} at rest"
    if run.links:
        line += f"; and {run.effort['link_spikes']:,} between agents, with {run.effort['link_heartbeats']:,} heartbeats"
    return line


def network_cost(run: Run) -> str:
    budget = {key: value or 0 for key, value in (run.budget or {}).items()}
    operations = budget["synaptic_operations_a_second"]
    clocked = budget["clocked_multiplications_a_second"]
    return (
        f"The network has {budget['units']:,} neurons and {budget['synapses']:,} synapses. It takes {operations:,.0f} "
        f"synaptic operations a second, {'more' if operations > clocked else 'fewer'} than the clocked controller's "
        f"{clocked:,.0f} multiplications; and {budget['neuron_updates_a_second']:,.0f} neuron updates on a clocked "
        "chip. Its NIR graph has up to twice the neurons"
    )


def promises(design: Design, most: int) -> list[str]:
    """Return a line for each output, such as "T1 stays within ±0.4 of 50". They hold in the long run."""
    goals = design.game.split(design.game.equilibrium)
    lines = []
    for agent in design.agents[:most]:
        if all(agent.name in design.certificate[kind].output_bounds for kind in REALIZATIONS):
            whose = f"{agent.name}: " if len(design.agents) > 1 else ""
            promised = [*_output_promises(design, agent, goals[agent.name]), *_input_promises(design, agent)]
            lines += [whose + line for line in promised]
    return lines[:most]


def _output_promises(design: Design, agent: AgentDesign, goal: np.ndarray) -> Iterator[str]:
    spreads = noise_spread(agent.models, agent.cost, agent.K)[1]
    for k, name in enumerate(agent.output_names):
        with_lif = round_up(design.certificate["lif"].output_bounds[agent.name][k])
        with_coupled = round_up(design.certificate["coupled"].output_bounds[agent.name][k])
        line = f"{name} stays within ±{with_lif:g} of {goal[k]:.6g}"
        if with_coupled != with_lif:
            line += f" (±{with_coupled:g} with coupled units)"
        if RECURRENT in design.certificate and design.certificate[RECURRENT].output_bounds:
            line += (
                f" (±{round_up(design.certificate[RECURRENT].output_bounds[agent.name][k]):g} as a recurrent network)"
            )
        if agent.step:
            line += f", and the log's noise adds a deviation of {spreads[k]:.2g} to its readings"
            line += f" (all at the samples, {agent.step:g} s apart)"
        yield line


def _input_promises(design: Design, agent: AgentDesign) -> Iterator[str]:
    ranges = design.certificate["lif"].input_ranges.get(agent.name, ())
    weights = np.abs(agent.units("lif").directions).max(axis=1)
    limits = agent.law().bounds
    for name, (least, most), (low, high), weight in zip(agent.input_names, ranges, limits, weights, strict=False):
        rest = f"{(least + most) / 2:.4g} ± {(most - least) / 2:.2g}"
        steps = f"; spikes give it in steps of {weight / agent.step:.2g}" if agent.step else ""
        yield f"the command for {name} rests at {rest}, inside its limits of {low:g} and {high:g}{steps}"
