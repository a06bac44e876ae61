"""The [links] table, with what it leaves out chosen from the design."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from neuroctl.base.errors import InputError
from neuroctl.base.quantities import per_channel, round_down
from neuroctl.certificates.spike_weights import own_ripple
from neuroctl.designs.design import Design
from neuroctl.scenario.options import LinkOptions
from spiking_controller.links import MOST_COUNT, Links
from spiking_controller.messages import MOST_OUTPUTS

# The thresholds that are chosen make up at most this share of the bound.
_SHARE_OF_THE_BOUND = 0.4
# The certificate allows for every run of losses that is likelier than this.
_RARE = 1e-6
# The heartbeat is so many time constants of the quickest agent, but at most these seconds, and at least these steps.
_SLOW_HEARTBEAT = 2.0
_LONGEST_HEARTBEAT = 10.0
_FEWEST_STEPS = 5
# With no bound to go by, a threshold is this share of the output's deviation in the log.
_OF_THE_LOG = 0.01
_CHOICE = "link thresholds, to make up 40% of the bound"


def linked(design: Design, options: LinkOptions | None) -> Design:
    """Give a design that has no links those of `options`, if any, and the certificate to match."""
    if options is None or not design.game.graph.edges:
        return design
    agents = design.agents
    if crowded := [agent.name for agent in agents if len(agent.output_names) > MOST_OUTPUTS]:
        raise InputError(f"links: agent {crowded[0]!r} has more outputs than a message can name, {MOST_OUTPUTS}")
    stated = _stated_thresholds(design, options)
    lost_in_a_row = options.lost_in_a_row
    if lost_in_a_row is None:
        lost_in_a_row = math.ceil(math.log(_RARE) / math.log(options.loss) - 1e-9) - 1 if options.loss else 0
    links = Links(
        thresholds={agent.name: stated.get(agent.name, np.zeros(len(agent.output_names))) for agent in agents},
        neighbors={agent.name: tuple(agent.cost.R_ij) for agent in agents},
        periods={agent.name: agent.step for agent in agents},
        heartbeat=options.heartbeat or _heartbeat(design),
        delay=options.delay,
        loss=options.loss,
        lost_in_a_row=lost_in_a_row,
    )
    choices = [line for line in design.choices if line != _CHOICE]
    if len(stated) < len(agents):
        links = replace(links, thresholds={**links.thresholds, **_chosen_thresholds(design, links), **stated})
    if links.heard - stated.keys():
        choices.append(_CHOICE)
    _check_counts(design, links)
    return _certified_with(replace(design, choices=tuple(choices)), links)


def _certified_with(design: Design, links: Links) -> Design:
    return replace(design, links=links).certified(design.conditions)


def _stated_thresholds(design: Design, options: LinkOptions) -> dict[str, np.ndarray]:
    given = options.threshold
    if not isinstance(given, Mapping):
        given = {} if given is None else dict.fromkeys(design.game.costs, given)
    sizes = {agent.name: len(agent.output_names) for agent in design.agents}
    return {name: per_channel(f"links.threshold of agent {name!r}", each, sizes[name]) for name, each in given.items()}


def _heartbeat(design: Design) -> float:
    slow = min(_SLOW_HEARTBEAT / max(agent.decay_rate for agent in design.agents), _LONGEST_HEARTBEAT)
    return max(round_down(slow), _FEWEST_STEPS * max(agent.step for agent in design.agents))


def _chosen_thresholds(design: Design, links: Links) -> dict[str, np.ndarray]:
    """Each is in proportion to the ripple that its agent's own spikes can cause, which should not be sent.

    `links` has thresholds of zero where none is stated.
    """
    exact = design
    if links.delay or any(links.periods.values()) or any(each.any() for each in links.thresholds.values()):
        exact = _certified_with(design, links)
    least = exact.certificate["lif"].delta
    if least:
        shape = {agent.name: own_ripple(agent, agent.spike_weight["lif"]) for agent in design.agents}
        trial = {name: each if each.any() else shape[name] for name, each in links.thresholds.items()}
        # Limits on the inputs may withhold a bound, but do not change it.
        unlimited = replace(design, agents=tuple(replace(agent, input_limits=None) for agent in design.agents))
        most = _certified_with(unlimited, replace(links, thresholds=trial)).certificate["lif"].delta
        if most:
            # δ is convex in the thresholds, so it lies under its chord.
            allowed = least / (1 - _SHARE_OF_THE_BOUND)
            factor = (allowed - least) / max(most - least, allowed - least)
            return {name: _rounded(factor * bounds) for name, bounds in shape.items()}
    return {agent.name: _rounded(_OF_THE_LOG * agent.models.point.output_scale) for agent in design.agents}


def _rounded(thresholds: np.ndarray) -> np.ndarray:
    return np.array([round_down(threshold) for threshold in thresholds])


def _check_counts(design: Design, links: Links) -> None:
    goals = design.game.split(design.game.equilibrium)
    for agent in design.agents:
        reach = np.maximum(np.abs(goals[agent.name]), np.abs(agent.models.outputs_at(agent.start)))
        if agent.name in links.heard and (2 * reach / MOST_COUNT > links.thresholds[agent.name]).any():
            raise InputError(
                f"links.threshold: the outputs of agent {agent.name!r} are over a billion thresholds from zero, which "
                "a message cannot count; raise it, or log them from a nearer origin"
            )
