"""The default spike weights and bias: what the spikes may add to the error, and what need not be spikes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from neuroctl.base.errors import refusal
from neuroctl.base.findings import Finding
from neuroctl.base.quantities import round_down
from neuroctl.certificates.spike_weights import reference_errors, weights_for
from neuroctl.certificates.steady_state import steady_range
from neuroctl.designs.design import Design, with_findings
from neuroctl.scenario.game import Game
from neuroctl.scenario.model import Agent, Scenario
from neuroctl.scenario.options import REALIZATIONS
from neuroctl.synthesis.controller import AgentDesign

# By default an agent's own spikes may cause this share of its initial error. Neighbours add theirs.
_ERROR_ALONE = 0.04
_ERROR_IN_NETWORK = 0.025
# One spike changes a held level by at most this share of the input's deviation in the log.
_LARGEST_LEVEL = 0.25
_LEAST_FACTOR = 0.05


def weighted(agents: Sequence[AgentDesign], scenario: Scenario, game: Game) -> list[AgentDesign]:
    if scenario.units.epsilon is not None:
        # Equal regrets for all agents; the common factor follows from the certificate.
        allowed = [np.diag(agent.cost.S) ** -0.5 for agent in agents]
    else:
        goals = game.split(game.equilibrium)
        errors = [
            _initial_error(design, agent, goals[agent.name])
            for design, agent in zip(agents, scenario.agents, strict=True)
        ]
        share = _ERROR_IN_NETWORK if game.graph.edges else _ERROR_ALONE
        allowed = [
            share * error for error in reference_errors(errors, [agent.models.point.output_scale for agent in agents])
        ]
    result = []
    for agent, error in zip(agents, allowed, strict=True):
        most = _LARGEST_LEVEL * agent.step * agent.models.point.input_scale if agent.step else np.inf
        found = weights_for(agent, error)
        weights = {kind: np.array([round_down(w) for w in np.minimum(each, most)]) for kind, each in found.items()}
        result.append(replace(agent, spike_weight=weights))
    return result


def _initial_error(design: AgentDesign, agent: Agent, goal: np.ndarray) -> np.ndarray:
    """The outputs at the start are a measurement that any controller has; nothing else of the plant is used."""
    point = design.models.point
    plant = agent.true_plant()
    error = np.abs((plant or design.central_plant()).start(point.sample_time).y[: len(goal)] - goal)
    # A log's first row holds noise, which is no distance to be covered.
    floor = max(1e-3, 4 * design.models.unexplained) if design.step else 1e-3
    if plant is None and not (error > floor * point.output_scale).any():
        return 0 * error
    # A rig is asked for other moves later, and the log shows their size.
    return np.minimum(error, point.output_scale) if design.step else error


def meeting(epsilon: float, design: Design) -> Design:
    """Scale each realization's weights to the largest that certify `epsilon`."""
    factors = {}
    for kind, certificate in design.certificate.items():
        if certificate.epsilon is None:
            reason = certificate.finding
            assert reason is not None
            message = f"no spike weight certifies epsilon = {epsilon:g}, since {replace(reason, remedy='')}"
            raise refusal("no-bound", message, reason.remedy)
        factors[kind] = float(np.sqrt(epsilon / certificate.epsilon) * (1 - 1e-9))
    return design.scaled(factors)


def meeting_on_hardware(epsilon: float, design: Design) -> Design:
    """Lower the weights until the certificate for the hardware meets `epsilon` too, where it has one that can."""
    if design.conditions.ideal and not design.links:
        return design
    # The root of ε is convex in the weights' scale, so it lies under its chord.
    small = design.scaled(dict.fromkeys(REALIZATIONS, 0.1))
    factors = {}
    for kind, certificate in design.certificate.items():
        least = small.certificate[kind].epsilon
        if certificate.epsilon and least and least < epsilon < certificate.epsilon:
            factors[kind] = 0.995 * np.interp(np.sqrt(epsilon), np.sqrt([least, certificate.epsilon]), [0.1, 1.0])
    design = design.scaled(factors)
    if any((certificate.epsilon or 0.0) > epsilon for certificate in design.certificate.values()):
        real = str(design.conditions) or "these links"
        message = f"epsilon = {epsilon:g} holds for the ideal loop alone, and not with {real}"
        return with_findings(design, [Finding("epsilon-not-met", "yes", message, "Ask for more, or ease the limits")])
    return design


def fitted_to_limits(design: Design) -> Design:
    """Lower the weights, within reason, until the ripple of each command fits inside its limits."""
    factors = {}
    goals = design.game.split(design.game.equilibrium)
    for kind, certificate in design.certificate.items():
        shares = [1.0]
        for name, ranges in certificate.input_ranges.items():
            agent = design.agent(name)
            # Smaller spikes shrink the ripple, and not what the models and the loads add to it.
            fixed = steady_range(agent, goals[name]).spread[agent.models.measured :]
            fixed = fixed + (0.0 if agent.input_swing is None else agent.input_swing)
            room = ((agent.law().bounds - ranges.mean(axis=1, keepdims=True)) * [-1, 1]).min(axis=1) - fixed
            shares += list(0.9 * room / (np.ptp(ranges, axis=1) / 2 - fixed))
        if certificate.reason and _LEAST_FACTOR <= min(shares) < 1:
            factors[kind] = round_down(min(shares), 1)
    return design.scaled(factors) if factors else design


def biased(agent: AgentDesign, goal: np.ndarray) -> AgentDesign:
    """Let a constant carry the input that the central model needs at its goal, where that would take many spikes."""
    if not agent.law().holds:
        return agent
    scale = agent.models.point.input_scale
    steady = agent.steady_inputs(goal)
    grain = 10.0 ** np.floor(np.log10(scale / 100))
    rounded = np.array([float(f"{value:.12g}") for value in np.round(steady / grain) * grain])
    worth_it = np.abs(steady) * (agent.step or 1 / agent.decay_rate) > agent.spike_weight["lif"] / 2
    return replace(agent, bias=np.where(worth_it, np.clip(rounded, *agent.law().bounds.T), 0.0))
