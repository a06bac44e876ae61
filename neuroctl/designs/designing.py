"""From a scenario to a design: data, gains, spike weights, certificate."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from warnings import catch_warnings

import numpy as np
from threadpoolctl import threadpool_limits

from brian_models import coupled_units
from neuroctl.base.errors import InputError, NeuroctlError, NoDesignError, as_input_error, located
from neuroctl.base.progress import Progress, silent
from neuroctl.base.quantities import counted, per_channel, round_down
from neuroctl.certificates.conditions import Conditions
from neuroctl.certificates.network import certify
from neuroctl.certificates.spike_weights import thrifty_leak
from neuroctl.designs.course import checked_on_its_course
from neuroctl.designs.design import NO_REAL_BOUND, Design
from neuroctl.designs.forecast import start_of
from neuroctl.designs.move_time import default_move_time
from neuroctl.designs.sizing import biased, fitted_to_limits, meeting, meeting_on_hardware, weighted
from neuroctl.logs.log import Log, digest
from neuroctl.scenario.experiment import simulated_logs
from neuroctl.scenario.game import Game, listing
from neuroctl.scenario.model import Agent, Scenario
from neuroctl.scenario.options import REALIZATIONS, DesignOptions, UnitOptions
from neuroctl.scenario.schedule import schedule_of
from neuroctl.scenario.sources import Experiment
from neuroctl.synthesis.agent import synthesise
from neuroctl.synthesis.controller import AgentDesign
from neuroctl.synthesis.cycles import loop_gain_limits
from neuroctl.synthesis.lmi import Gain
from plant_bridge.protocol import initial_inputs, plant_sizes

# With fewer agents, starting worker processes costs more than it saves.
_PARALLEL_FROM = 48
_MOST_NOTES = 12
_LOWER_RATES = 5
# The least default leak, in decay rates: the ratio of the spacecraft example.
_LEAK = 0.4


def design_for_hardware(scenario: Scenario, *, jobs: int | None = None, progress: Progress = silent) -> Design:
    """Return the design with the certificate for the scenario's hardware; or if it has none, the rate that would."""
    design = design_scenario(scenario, jobs=jobs, progress=progress).under(scenario.hardware)
    if scenario.units.epsilon is not None:
        design = meeting_on_hardware(scenario.units.epsilon, design)
    design = checked_on_its_course(design)
    if (
        design.conditions.ideal
        or not any(own.reason and not own.input_ranges for own in design.certificate.values())
        or design.ideal is None
    ):
        return design
    rate = _rate_with_a_bound(scenario, min(agent.decay_rate for agent in design.agents), jobs, progress)
    mend = f". With decay_rate = {rate:g} it has one" if rate else ". No lower decay_rate was found that has one"
    return replace(design, warnings=tuple(line + mend * line.startswith(NO_REAL_BOUND) for line in design.warnings))


def _rate_with_a_bound(scenario: Scenario, rate: float, jobs: int | None, progress: Progress) -> float | None:
    stage, found = "looking for a rate that has a bound", None
    for attempt in range(_LOWER_RATES):
        progress(stage, attempt / _LOWER_RATES)
        rate = round_down(rate / 2.5)
        try:
            slower = design_scenario(scenario.changed({"design.decay_rate": rate}), jobs=jobs).under(scenario.hardware)
        except NoDesignError:
            break
        if all(own.delta for own in slower.certificate.values()):
            found = rate
            break
    progress(stage, 1.0)
    return found


def design_scenario(scenario: Scenario, *, jobs: int | None = None, progress: Progress = silent) -> Design:
    """Return the design, with its certificate for ideal hardware."""
    game = scenario.game()
    # One thread is faster on matrices this small, and makes the result independent of the machine's cores.
    with threadpool_limits(1):
        agents, notes = [], []
        for agent, own_notes in _agent_designs(scenario, game, jobs):
            agents.append(agent)
            notes.append(own_notes)
            progress("designing", len(agents) / len(scenario.agents))
        if scenario.units.spike_weight is None:
            agents = weighted(agents, scenario, game)
        goals = list(game.split(game.equilibrium).values())
        if scenario.design.move_time is None and agents[0].move_time is not None:
            move_time = default_move_time(agents, goals)
            agents = [replace(agent, move_time=move_time) for agent in agents]
        progress("certifying", 0.0)
        certificates = certify(agents, game)
        progress("certifying", 1.0)
    design = Design(
        tuple(agents),
        certificates,
        options=design_options(scenario),
        tick=scenario.hardware.tick,
        schedule=schedule_of(scenario),
    )
    if scenario.units.epsilon is not None:
        design = meeting(scenario.units.epsilon, design)
    design = design.certified(Conditions())
    if scenario.units.spike_weight is None and scenario.units.epsilon is None:
        design = fitted_to_limits(design)
    design = replace(design, agents=tuple(biased(*pair) for pair in zip(design.agents, goals, strict=True)))
    warnings = _merged(agents, [agent.models.warnings for agent in agents])
    if certificates["lif"].reason and not any(agent.models.doubt for agent in agents):
        warnings.append(f"the design stands, but has no bound on its error: {certificates['lif'].reason}")
    choices = _chosen(design.agents, scenario) + _merged(agents, notes)[:_MOST_NOTES]
    return replace(design, choices=tuple(choices), warnings=(*warnings, *design.warnings))


def design_options(scenario: Scenario) -> dict:
    return scenario.model_dump(mode="json", include={"design", "units"})


def agent_logs(agent: Agent, options: DesignOptions, seed: int, number: int) -> tuple[list[Log], list[str]]:
    """Return the agent's recorded logs, or else those of a simulated experiment, with any notes on them."""
    plant = agent.true_plant()
    if not agent.log and plant is None:
        raise InputError("has a device, but no log yet; make one with `neuroctl record`, and design from its scenario")
    if agent.log or plant is None:
        logs = agent.recorded_logs()
        rows = sum(len(log.t) for log in logs)
        return logs, [f"read {rows:,} rows, {logs[0].sample_time:.3g} s apart", *(n for log in logs for n in log.notes)]
    rng = np.random.default_rng([seed, number])
    with as_input_error():
        logs, note = simulated_logs(
            plant,
            agent.experiment or Experiment(),
            rng,
            derivatives=options.method == "paper",
            outputs=len(agent.cost().S),
        )
    return logs, [note]


def _agent_designs(scenario: Scenario, game: Game, jobs: int | None) -> Iterator[tuple[AgentDesign, list[str]]]:
    limits = loop_gain_limits(game)
    tasks = [
        (
            agent.with_logs_read(),
            number,
            scenario.design,
            scenario.units,
            scenario.simulation.seed,
            limits.get(agent.name),
        )
        for number, agent in enumerate(scenario.agents)
    ]
    outcomes = (_design_or_error(*task) for task in tasks)
    # Workers are reused, and keep the folder and the modules that they began with. So they get numbers alone.
    if jobs != 1 and (jobs or len(tasks) >= _PARALLEL_FROM) and all(agent.is_data for agent in scenario.agents):
        from joblib import Parallel, delayed, parallel_config

        with parallel_config("loky", inner_max_num_threads=1):
            outcomes = Parallel(jobs or -1, return_as="generator")(delayed(_design_or_error)(*task) for task in tasks)
    for outcome in outcomes:
        if isinstance(outcome, NeuroctlError):
            with catch_warnings(action="ignore"):  # joblib remarks on the tasks that it cancels
                outcomes.close()
            raise outcome
        yield outcome


def _design_or_error(
    agent: Agent, number: int, options: DesignOptions, units: UnitOptions, seed: int, loop_gain: float | None
) -> tuple[AgentDesign, list[str]] | NeuroctlError:
    """An error is returned, not raised, so that the first agent's is reported however the work is shared."""
    try:
        with located(f"agent {agent.name!r}"):
            logs, notes = agent_logs(agent, options, seed, number)
            _check_plant(agent, logs[0])
            inputs = logs[0].sizes[1]
            limits = agent.limits(inputs)
            weights = per_channel("units.spike_weight", units.spike_weight or (1.0,), inputs)
            with as_input_error():
                coupled_units(weights, directions=units.directions)
            # From here on, only the logs and the cost.
            gain = synthesise(logs, agent.cost(), agent.modes(), options, loop_gain)
    except NeuroctlError as error:
        return error
    guesses = dict.fromkeys(line for log in logs for line in log.warnings)
    gain = replace(gain, models=replace(gain.models, warnings=(*guesses, *gain.models.warnings)))
    design = replace(_assembled(agent, logs[0], gain, units, weights, loop_gain), input_limits=limits)
    if units.leak is None:
        design = replace(design, leak=round_down(thrifty_leak(design), 3))
    if options.method != "paper" or options.move_time:
        design = replace(design, move_time=options.move_time or 0.0, zeta0=0 * design.zeta0)
    return replace(design, log_digest=digest(logs) if agent.log else None), [*notes, *gain.models.notes]


def _check_plant(agent: Agent, log: Log) -> None:
    plant = agent.true_plant()
    with as_input_error():
        sizes = log.sizes if plant is None else plant_sizes(plant)
    if plant is not None and not log.has_states:
        if sizes[1:] != (log.sizes[1], log.sizes[0]):
            raise InputError(
                f"plant: has {counted(sizes[1], 'input')} and {counted(sizes[2], 'output')}, but the log has "
                f"{counted(log.sizes[1], 'input')} and {counted(log.sizes[0], 'measured signal')}; give C one row "
                "for each output, and then one for each sensor"
            )
    elif sizes != log.sizes:
        raise InputError(
            f"plant: has (states, inputs, outputs) = {sizes}, but the log has {log.sizes}; make them agree"
            + (" (with no C, all states are outputs)" if sizes[0] == sizes[2] != log.sizes[2] else "")
        )


def _assembled(
    agent: Agent, log: Log, gain: Gain, units: UnitOptions, weights: np.ndarray, loop_gain: float | None
) -> AgentDesign:
    cost, plant = agent.cost(), agent.true_plant()
    Pi, Pi_hat = gain.models.exosystem.internal_model(len(cost.S))
    design = AgentDesign(
        name=agent.name,
        K=gain.solution.K,
        Pi=Pi,
        Pi_hat=Pi_hat,
        zeta0=np.zeros(len(Pi)),
        start=gain.models.point.x0 if plant is None else start_of(gain.models, plant),
        start_inputs=gain.models.point.inputs if plant is None else initial_inputs(plant),
        decay_rate=gain.rate,
        P=gain.solution.P,
        loop_gain=loop_gain,
        cost=cost,
        models=gain.models,
        leak=round_down(_LEAK * gain.rate, 3) if units.leak is None else units.leak,
        spike_weight=dict.fromkeys(REALIZATIONS, weights),
        directions=None if units.directions is None else np.array(units.directions),
        state_names=log.state_names,
        input_names=log.input_names,
        output_names=log.output_names,
    )
    return replace(design, zeta0=_resting_state(design)) if gain.models.point.offset else design


def _resting_state(agent: AgentDesign) -> np.ndarray:
    """Return the ζ that holds the central model at the log's first output.

    Far from the origin, ζ = 0 would open with a kick of K_x times the offset.
    """
    models, point = agent.models, agent.models.point
    held = agent.Pi_hat @ agent.cost.S @ models.C @ point.x0
    return np.linalg.solve(agent.closed_loop(), np.r_[-point.drift, held])[len(models.A) :]


def _chosen(agents: Sequence[AgentDesign], scenario: Scenario) -> list[str]:
    def span(values: Sequence[float] | np.ndarray) -> str:
        low, high = f"{min(values):.3g}", f"{max(values):.3g}"
        return low if low == high else f"{low} to {high}"

    lines = []
    if scenario.design.decay_rate is None:
        lines.append(f"decay_rate {span([a.decay_rate for a in agents])} 1/s, of the fastest sound loop at this effort")
    if scenario.design.window is None and (windows := [a.models.window for a in agents if a.models.window]):
        lines.append(f"window {span(windows)} s, which pins the plant down best")
    if scenario.units.spike_weight is None:
        weights = ", ".join(
            f"{span(np.concatenate([a.spike_weight[kind] for a in agents]))} ({kind})" for kind in REALIZATIONS
        )
        aim = (
            "for a ripple under 5% of the initial error (or of the log's spread) on the central model"
            if scenario.units.epsilon is None
            else "the largest that certify epsilon"
        )
        lines.append(f"spike_weight {weights}, {aim}")
    if scenario.design.move_time is None and agents[0].move_time:
        lines.append(f"move_time {agents[0].move_time:g} s, from the loop's speed and the inputs' limits or spread")
    if scenario.units.leak is None:
        lines.append(f"leak {span([a.leak for a in agents])} 1/s, as large as barely raises the bound")
    return lines + _merged(agents, [list(_own_choices(agent)) for agent in agents])[:_MOST_NOTES]


def _own_choices(agent: AgentDesign) -> Iterator[str]:
    if agent.zeta0.any():
        yield "the internal model starts at the log's operating point"
    if agent.bias is not None and agent.bias.any():
        values = ", ".join(f"{value:g}" for value in agent.bias)
        yield f"a constant bias of {values} carries the steady input, which saves spikes"


def _merged(agents: Sequence[AgentDesign], remarks: Sequence[Sequence[str]]) -> list[str]:
    """Return each distinct remark once, with the agents that it concerns."""
    concerned = defaultdict(list)
    for agent, own in zip(agents, remarks, strict=True):
        for remark in own:
            concerned[remark].append(agent.name)

    def who(names: list[str]) -> str:
        if len(names) == 1:
            return f"agent {listing(names)}"
        return "all agents" if len(names) == len(agents) else f"agents {listing(names)}"

    return [f"{who(names)}: {remark}" for remark, names in concerned.items()]
