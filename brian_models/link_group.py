"""The links between agents, as a Brian2 NeuronGroup of senders with Synapses to their listeners."""

from typing import Any

import numpy as np
from brian2 import NeuronGroup, Synapses, second

from brian_models.groups import with_time_step
from spiking_controller.links import NEARLY, Links, first_counts, whole_ticks

_SENDERS = """
y : 1
theta : 1 (constant)
count : 1
heartbeat : 1 (constant)
due : 1
slot : integer
"""
_SEND = """
away = y/theta - count
count += sign(away)*((abs(away) + {nearly})//1.0)
due = t_in_timesteps + heartbeat
slot = i*depth + (slot + 1) % depth
newest = count
"""
_LINKS = """
copy : 1
next_slot : integer
draw : 1
lost : 1
lost_now : 1
lost_in_a_row : 1
"""
# Each link draws from a Lehmer generator of its own, so that a seed gives the same losses on every code target.
_LOSE = """
draw = (48271.0*draw) % 2147483647.0
missed = int(draw < {loss}*2147483647.0)
lost += missed
lost_now = missed*(lost_now + 1)
lost_in_a_row += int(lost_now > lost_in_a_row)
"""
_ARRIVE = """
copy += (1 - {missed})*(arriving - copy)
next_slot = i*{depth} + (next_slot + 1) % {depth}
"""
_MOST_ON_THEIR_WAY = 50_000_000


class LinkGroup(NeuronGroup):
    """One sender neuron for each output that an agent hears, with delayed Synapses to those agents.

    A neuron fires when its output `y` has moved by `theta` from `count` × `theta`, or has been quiet for a heartbeat.
    Its spike carries the count, which each of its `synapses` keeps as `copy`. They are contained in the group: add only
    the group to a Network, and give it to `plant_bridge.Bridge` as `links`.

    `outputs` holds each neuron's place among all outputs. Other keywords (`dt`, `clock`, `codeobj_class`) go to
    NeuronGroup. It must have the time step of the units.

    Parameters
    ----------
    links : Links
        Such as `design.links`.
    seed : int
        Of the losses.
    name : str
        The Brian2 object's.
    """

    def __init__(self, links: Links, *, seed: int = 0, name: str = "links*", **keywords: Any) -> None:
        if links is None or not links.heard:
            raise ValueError("links: there are none; give the scenario a [links] table, and agents with neighbors")
        keywords = with_time_step(keywords)
        sources, listeners = links.wiring
        outputs, senders = np.unique(sources, return_inverse=True)
        super().__init__(
            len(outputs),
            _SENDERS,
            threshold=f"abs(y/theta - count) >= {1 - NEARLY} or t_in_timesteps >= due",
            reset=_SEND.format(nearly=NEARLY),
            dtype=dict.fromkeys(("y", "theta", "count", "heartbeat", "due"), np.float64),
            namespace={},
            name=name,
            **keywords,
        )
        dt = float(self.clock.dt_)
        # A spike is handled within its step, and read at that step's end. That is one step of the delay.
        delay = whole_ticks(links.delay, dt) - 1
        sizes = [len(thresholds) for thresholds in links.thresholds.values()]
        periods = np.repeat([period or dt for period in links.periods.values()], sizes)[outputs]
        depth = int(delay * dt / periods.min()) + 3
        if depth * len(outputs) > _MOST_ON_THEIR_WAY:
            raise ValueError(f"links.delay: is {delay:,} time steps, too many for so many links; shorten it")
        # Brian2's spikes carry no value, so the counts that are on their way wait in a ring for each sender.
        self.variables.add_array("ring", size=depth * len(outputs), dtype=np.float64)
        self.variables.add_reference("newest", self, "ring", index="slot")
        self.variables.add_constant("depth", depth)
        self.variables["slot"].unique = True
        self.resetter["spike"].when = "after_thresholds"  # before the synapses read it
        self.theta = np.concatenate(list(links.thresholds.values()))[outputs]
        self.heartbeat = [whole_ticks(links.heartbeat, period) * round(period / dt) for period in periods]
        self.slot = depth * np.arange(len(outputs))
        synapses = self._connect(links, delay * dt, depth, keywords.get("codeobj_class"))
        synapses.connect(i=senders, j=listeners)
        synapses.next_slot = depth * senders + 1
        synapses.draw = np.random.default_rng([seed, 2]).integers(1, 2**31 - 1, len(senders))
        for attribute, value in {"outputs": outputs, "synapses": synapses, "links": links}.items():
            self.add_attribute(attribute)
            setattr(self, attribute, value)
        self._senders = senders

    def _connect(self, links: Links, delay: float, depth: int, codeobj_class: Any) -> Synapses:
        agents = NeuronGroup(len(links.neighbors), "", clock=self.clock, namespace={}, name=f"{self.name}_listeners")
        losing = _LOSE.format(loss=float(links.loss)) if links.loss else ""
        synapses = Synapses(
            self,
            agents,
            _LINKS,
            on_pre=losing + _ARRIVE.format(missed="missed" if links.loss else 0, depth=depth),
            delay=delay * second,
            clock=self.clock,
            dtype=dict.fromkeys(("copy", "draw", "lost", "lost_now", "lost_in_a_row"), np.float64),
            namespace={},
            codeobj_class=codeobj_class,
            name=f"{self.name}_synapses",
        )
        synapses.variables.add_reference("arriving", self, "ring", index="next_slot")
        self.contained_objects.extend([agents, synapses])
        return synapses

    def announce(self, outputs: np.ndarray) -> None:
        """Let every agent know where its neighbours start. The bridge does this.

        Parameters
        ----------
        outputs : array (all outputs,)
            At the start.
        """
        self.y = outputs[self.outputs]
        counts = first_counts(outputs[self.outputs], np.array(self.theta[:]))
        self.count = counts
        self.due = np.array(self.heartbeat[:]) + round(self.clock.t_ / self.clock.dt_)
        self.synapses.copy = counts[self._senders]
