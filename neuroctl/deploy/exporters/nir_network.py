"""One agent's whole controller as a NIR graph: sensor spikes in, the sum of the command spikes out.

A CubaLIF neuron has one current, and here that never decays. So a pulse to a membrane is +w in one tick and -w in the
next, and the second half comes through a relay neuron.
"""

import json

import nir
import numpy as np

from neuroctl.deploy.exporters.nir_graph import FORMAT, graph_bytes, safety_metadata
from neuroctl.designs.design import Design
from neuroctl.synthesis.controller import AgentDesign
from spiking_controller import RecurrentNetwork

# NIR needs finite time constants. What does not decay loses this share in a tick; a power of two scales exactly.
_LEAST_LOSS = 2.0**-40
# What a relay's source gives it, in thresholds.
_RELAYED = 1.5


def network_file(design: Design, agent: AgentDesign, network: RecurrentNetwork) -> bytes:
    """Return the bytes of a NIR file. Every neuron's threshold is one."""
    tick = network.tick
    # NIR's reset takes off the threshold. A pulse makes up the difference, and carries the lateral resets.
    pulses = network.pulses - network.keep[:, None] * (network.resets - np.diag(network.thresholds))
    relayed = np.flatnonzero(pulses.any(axis=0))
    relays = len(relayed)
    per_threshold = 1 / network.thresholds[:, None]
    recurrent = np.block(
        [
            [per_threshold * (network.held + pulses), -per_threshold * pulses[:, relayed]],
            [_RELAYED * np.eye(network.count)[relayed], np.zeros((relays, relays))],
        ]
    )
    current_loss = np.r_[np.full(network.count, _LEAST_LOSS), np.ones(relays)]
    membrane_loss = np.r_[np.maximum(1 - network.keep, _LEAST_LOSS), np.ones(relays)]
    directions = np.pad(network.directions, ((0, 0), (0, relays)))
    nodes = {
        "sensors": nir.Input(np.array([network.channels])),
        "input_weights": nir.Linear(np.pad(per_threshold * network.from_inputs, ((0, relays), (0, 0)))),
        "neurons": nir.CubaLIF(
            tau_syn=tick / current_loss,
            tau_mem=tick / membrane_loss,
            r=1 / membrane_loss,
            w_in=1 / current_loss,
            v_leak=np.zeros(len(recurrent)),
            v_threshold=np.ones(len(recurrent)),
        ),
        "recurrent_weights": nir.Linear(recurrent),
        "readout": nir.Affine(directions / tick, agent.law().bias) if agent.step else nir.Linear(directions),
        "command": nir.Output(np.array([len(directions)])),
    }
    edges = [
        ("sensors", "input_weights"),
        ("input_weights", "neurons"),
        ("neurons", "recurrent_weights"),
        ("recurrent_weights", "neurons"),
        # Norse returns the last node that it evaluates, so the way to the output comes last.
        ("neurons", "readout"),
        ("readout", "command"),
    ]
    return graph_bytes(nodes, edges, _metadata(agent, network, relays) | safety_metadata(design, agent))


def _metadata(agent: AgentDesign, network: RecurrentNetwork, relays: int) -> dict[str, object]:
    inputs = network.inputs
    law = agent.law()
    names = {
        "agent": agent.name,
        "neighbors": list(agent.cost.R_ij),
        "inputs": agent.input_names,
        "signals": inputs.names,
        "signal_roles": inputs.roles,
        "neuron_roles": [*network.roles, *["relay"] * relays],
    }
    output = "The graph's output is an impulse. Apply it at the end of the tick."
    if agent.step:
        output = "The graph's output is the level to hold until the next tick. It lies within the limits."
    elif law.holds:
        output = "The graph's output is an impulse. The actuator adds it to `bias`, as a pulse within `limits`."
    return {
        "format": FORMAT,
        "names": json.dumps(names),
        "realization": "recurrent",
        "dt": network.tick,
        "time_step": "NIR has no time step. Step this graph once in each tick of `dt` seconds. Update the current "
        "first, I += dt / tau_syn (w_in input - I), and then the voltage from that new current, "
        "v += dt / tau_mem (r I - v). A spike on the recurrent edge arrives in the next step.",
        "reset": "NIR has no subtractive reset. A spike must subtract v_threshold from v; ignore v_reset.",
        "encoding": "Each of the n signals has a count, which stands for signal_origins + count signal_steps. In the "
        "first tick it is the nearest count. Later, while the signal is signal_thresholds steps or more from that, it "
        "moves by one. The graph's input is [1 in the first tick, else 0; the n counts' rises; their falls; the same "
        "two for the first tick, from zero]. The signals are named in `names`: what is measured, any outputs that are "
        "measured apart, the neighbors' outputs, the targets, and the inputs applied before the start.",
        "output": output,
        "signal_origins": inputs.origins,
        "signal_steps": inputs.steps,
        "signal_thresholds": inputs.thresholds,
        "holds_levels": int(bool(agent.step)),
        "bias": law.bias,
        "limits": law.bounds,
    }
