"""The stepped loop, where the controllers are recurrent networks. It only encodes readings and delivers spikes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from plant_bridge.channels import Imperfections
from plant_bridge.hearing import Hearing
from plant_bridge.loops import ClockGroup, SteppedLoop
from plant_bridge.protocol import Plant, initial_inputs
from spiking_controller.arrays import consecutive_indices
from spiking_controller.feedback import Feedback
from spiking_controller.law import ControlLaw, Delivery
from spiking_controller.recurrent import InputEncoder, RecurrentNetwork


class RecurrentLoop(SteppedLoop):
    """`drive` is the number of spikes on each input channel, in the next step."""

    _STATE = (*SteppedLoop._STATE, "_input_encoder", "_targets", "_waiting")

    def __init__(
        self,
        plants: Sequence[Plant],
        feedback: Feedback,
        dt: float,
        networks: Sequence[RecurrentNetwork],
        directions: Any,
        faults: Imperfections,
        hearing: Hearing | None,
    ) -> None:
        laws = feedback.laws
        if [len(network.inputs.places("measured")) for network in networks] != [law.measured for law in laws]:
            raise ValueError("group: must hold the networks of the same agents as the feedback")
        if any(network.has_links != bool(hearing) for network in networks if len(network.inputs.places("neighbor"))):
            raise ValueError("links: must be given if the networks were made for them, and only then")
        self._input_encoder = InputEncoder([network.inputs for network in networks])
        self._places, self._own_outputs = _places(networks, feedback, linked=bool(hearing))
        self._targets = np.concatenate([each.inputs.origins[each.inputs.places("target")] for each in networks])
        self._applied = np.concatenate(
            [np.clip(initial_inputs(p), *law.bounds.T) for p, law in zip(plants, laws, strict=True)]
        )
        self._waiting = sorted(feedback.moves.changes, key=lambda change: change.time)
        self._dt = dt
        channels = sum(network.channels for network in networks)
        # No command is encoded here, so the encoder has a row for each channel and no columns.
        super().__init__(plants, feedback, dt, sparse.csr_array((channels, 0)), directions, faults, hearing)

    def _new_controller(self, laws: Sequence[ControlLaw], dt: float) -> Delivery:
        return Delivery(laws, dt)

    def _commands(self, due: list[ClockGroup], seen: np.ndarray, heard: np.ndarray) -> None:
        while self._waiting and self._waiting[0].time <= (self._step + 1e-6) * self._dt:
            change = self._waiting.pop(0)
            self._targets[change.rows] = change.target
        neighbors = self._hearing.copies if self._hearing else ()
        values = np.concatenate([seen, heard, self._targets, self._applied, neighbors])
        self.drive[:] = self._input_encoder.spikes(values[self._places])

    def _as_sent(self, heard: np.ndarray) -> np.ndarray:
        return self._input_encoder.copies[self._own_outputs]

    def advance(self, spikes: np.ndarray | None) -> None:
        self.drive[:] = 0.0
        super().advance(spikes)


def _places(networks: Sequence[RecurrentNetwork], feedback: Feedback, linked: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return where each input signal lies among the loop's values, and where each output lies among those signals."""
    laws = feedback.laws
    sizes = {
        "measured": [law.measured for law in laws],
        "output": [law.outputs for law in laws],
        "target": [law.outputs for law in laws],
        "applied": [len(law.K) for law in laws],
        "neighbor": [len(network.inputs.places("neighbor")) for network in networks],
    }
    parts = {}
    first = 0
    for role, counts in sizes.items():
        parts[role] = consecutive_indices(counts, first)
        first += sum(counts)

    def sources(k: int) -> np.ndarray:
        return np.concatenate([parts[role][k] for role in dict.fromkeys(networks[k].inputs.roles)])

    if not linked:
        # A neighbour hears the very spikes that encode an agent's own outputs.
        sent = [sources(k)[network.output_places] for k, network in enumerate(networks)]
        parts["neighbor"] = [
            np.concatenate([np.zeros(0, int), *(sent[j] for j in each.neighbors)]) for each in networks
        ]
    signals = consecutive_indices([len(network.inputs.steps) for network in networks])
    outputs = [places[network.output_places] for places, network in zip(signals, networks, strict=True)]
    return np.concatenate([sources(k) for k in range(len(networks))]), np.concatenate(outputs)
