"""What the agents hear of each other through links, in place of the outputs themselves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from plant_bridge.protocol import Plant
from spiking_controller.arrays import bound_product, compact
from spiking_controller.feedback import Feedback


class Hearing:
    """Splits the pseudo-gradient into `feedback`, which has the neighbours where they start, and their `change`."""

    def __init__(self, group: Any, plants: Sequence[Plant], feedback: Feedback, dt: float) -> None:
        sizes = [law.outputs for law in feedback.laws]
        if sizes != [len(thresholds) for thresholds in group.links.thresholds.values()]:
            raise ValueError("links: must be those of the same agents as the feedback")
        if group.clock.dt_ != dt:
            raise ValueError(f"links: must have the time step of the units, {dt:g} s (got {group.clock.dt_:g})")
        starts = zip(plants, feedback.strides(dt), sizes, strict=True)
        outputs = np.concatenate([plant.start(stride * dt).y[:size] for plant, stride, size in starts])
        group.announce(as_counted(outputs, feedback))
        self.sent = group.outputs
        # Brian2's own arrays, as for the drive.
        self.senders_outputs = group.variables["y"].get_value()
        self._synapses = group.synapses.variables["copy"]
        self._counts = self._synapses.get_value()
        sources, listeners = group.links.wiring
        self._thresholds = np.concatenate(list(group.links.thresholds.values()))[sources]
        self._first_counts = self._counts.copy()
        own, coupling = _split(feedback.R, np.repeat(np.arange(len(sizes)), sizes), sources, listeners)
        self._moved = np.zeros(len(sources))
        self._change = np.zeros(len(outputs))
        self._weigh = bound_product(compact(coupling @ sparse.diags_array(self._thresholds)), self._moved, self._change)
        self.feedback = Feedback.of(feedback.laws, own, feedback.offset + coupling @ self.copies, feedback.moves)
        self.feedback.programs = feedback.programs

    @property
    def copies(self) -> np.ndarray:
        """Each agent's copies of its neighbours' outputs, one agent after another."""
        return self._counts * self._thresholds

    def change(self) -> np.ndarray:
        """Return what the copies have added to the pseudo-gradient since the start."""
        np.subtract(self._counts, self._first_counts, self._moved)
        self._weigh()
        return self._change

    def tell(self, outputs: np.ndarray) -> None:
        """Give the senders all outputs, as the agents have just read them."""
        self.senders_outputs[:] = as_counted(outputs, self.feedback)[self.sent]

    def rebind(self) -> None:
        """Brian2 may move the synapses' arrays between two runs."""
        self._counts = self._synapses.get_value()


def as_counted(outputs: np.ndarray, feedback: Feedback) -> np.ndarray:
    """An integer controller knows its outputs only as its sensors' counts."""
    if not feedback.programs:
        return outputs
    parts = np.split(outputs, np.cumsum([law.outputs for law in feedback.laws])[:-1])
    return np.concatenate(
        [program.outputs.rounded(part) for program, part in zip(feedback.programs, parts, strict=True)]
    )


def _split(R: Any, owners: np.ndarray, sources: np.ndarray, listeners: np.ndarray) -> tuple[Any, Any]:
    """Return the part of R for each agent's own outputs, and the rest with one column for each copy."""
    entries = sparse.coo_array(R)
    is_own = owners[entries.row] == owners[entries.col]
    own = sparse.csr_array((entries.data[is_own], (entries.row[is_own], entries.col[is_own])), shape=R.shape)
    copy_of = {pair: copy for copy, pair in enumerate(zip(sources.tolist(), listeners.tolist(), strict=True))}
    rows = entries.row[~is_own]
    try:
        columns = [copy_of[pair] for pair in zip(entries.col[~is_own].tolist(), owners[rows].tolist(), strict=True)]
    except KeyError:
        raise ValueError("links: must reach every agent whose output the feedback takes") from None
    return own, sparse.csr_array((entries.data[~is_own], (rows, columns)), shape=(R.shape[0], len(sources)))
