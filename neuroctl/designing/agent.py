"""One agent's controller, from its own logs and its own cost."""

from dataclasses import dataclass, replace

import numpy as np

from brian_models import coupled_units
from neuroctl.base.errors import InputError, NeuroctlError, NoDesignError, as_input_error, located, refusal
from neuroctl.base.findings import Verdict, about
from neuroctl.base.quantities import per_channel, round_down
from neuroctl.base.wording import counted
from neuroctl.certificates.constant_error import UnstableError
from neuroctl.certificates.spike_weights import own_ripple, thrifty_leak
from neuroctl.designing.swing import input_swing
from neuroctl.forecasting.forecast import start_of
from neuroctl.logs.guesses import findings_of
from neuroctl.logs.log import Log, digest
from neuroctl.scenario.experiment import simulated_logs
from neuroctl.scenario.model import Agent
from neuroctl.scenario.options import REALIZATIONS, DesignOptions, UnitOptions
from neuroctl.scenario.sources import Experiment
from neuroctl.synthesis.agent import synthesise
from neuroctl.synthesis.controller import AgentDesign
from neuroctl.synthesis.lmi import Gain
from plant_bridge.protocol import initial_inputs, plant_sizes

# The least default leak, in decay rates: the ratio of the spacecraft example.
_LEAK = 0.4


@dataclass(frozen=True, eq=False)
class AgentTask:
    """All that one agent's design depends on, so that it can be made in another process."""

    agent: Agent
    number: int  # its place in the scenario, which seeds its simulated experiment
    options: DesignOptions
    units: UnitOptions
    seed: int
    loop_gain: float | None
    delay: float  # the hardware's
    is_one_of_many: bool = False


def design_or_error(task: AgentTask) -> tuple[AgentDesign, list[str]] | NeuroctlError:
    """An error is returned, not raised, so that the first agent's is reported however the work is shared."""
    try:
        with located(f"agent {task.agent.name!r}"):
            return _designed(task)
    except NeuroctlError as error:
        if isinstance(error, NoDesignError):
            error.verdict = Verdict(about(task.agent.name, error.verdict.findings))
        return error


def _designed(task: AgentTask) -> tuple[AgentDesign, list[str]]:
    """Return the design, and notes on what was done to the logs."""
    agent = task.agent
    options = task.options
    units = task.units
    logs, notes = agent_logs(agent, options, task.seed, task.number)
    _check_plant(agent, logs[0])
    inputs = logs[0].sizes[1]
    limits = agent.limits(inputs)
    safety = agent.safety(limits, inputs, logs[0].sizes[0])
    weights = per_channel("units.spike_weight", units.spike_weight or (1.0,), inputs)
    with as_input_error():
        coupled_units(weights, directions=units.directions)
    # From here on, only the logs and the cost.
    gain = synthesise(
        logs,
        agent.cost(),
        agent.modes(),
        options,
        task.loop_gain,
        recorded=bool(agent.log),
        delay=task.delay,
        quickly=task.is_one_of_many,
    )
    guesses = findings_of(line for log in logs for line in log.warnings)
    gain = replace(gain, models=replace(gain.models, findings=(*guesses, *gain.models.findings)))
    design = replace(_assembled(agent, logs[0], gain, units, weights, task.loop_gain), input_limits=limits)
    design = replace(design, input_swing=input_swing(design, logs), safety=safety)
    try:
        if units.leak is None:
            design = replace(design, leak=round_down(thrifty_leak(design), 3))
        elif design.models.exosystem.frequencies:
            own_ripple(design, weights)
    except UnstableError:
        message = "its loop settles too slowly beside its quickest motion for any bound to be worked out"
        raise refusal("no-bound", message, "State fewer frequencies, or ones that lie further apart") from None
    if options.method != "paper" or options.move_time:
        design = replace(design, move_time=options.move_time or 0.0, zeta0=np.zeros_like(design.zeta0))
    if agent.log:
        design = replace(design, log_digest=digest(logs), log_keys=logs[0].read_with)
    return design, [*notes, *gain.models.notes]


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
    assert gain.envelope is not None
    cost = agent.cost()
    plant = agent.true_plant()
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
        envelope=gain.envelope,
    )
    return replace(design, zeta0=_resting_state(design)) if gain.models.point.offset else design


def _resting_state(agent: AgentDesign) -> np.ndarray:
    """Return the ζ that holds the central model at the log's first output.

    Far from the origin, ζ = 0 would open with a kick of K_x times the offset.
    """
    models = agent.models
    point = agent.models.point
    held = agent.Pi_hat @ agent.cost.S @ models.C @ point.x0
    return np.linalg.solve(agent.closed_loop(), np.r_[-point.drift, held])[len(models.A) :]
