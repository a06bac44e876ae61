"""What the agents hear of each other through links, in place of the outputs themselves."""

from typing import Any

import numpy as np

from spiking_controller.feedback import Feedback


class Hearing:
    """Passes outputs to the senders of a LinkGroup, and reads the copies that its synapses keep."""

    def __init__(self, group: Any, feedback: Feedback, dt: float) -> None:
        if [law.outputs for law in feedback.laws] != [
            len(thresholds) for thresholds in group.links.thresholds.values()
        ]:
            raise ValueError("links: must be those of the same agents as the feedback")
        if group.clock.dt_ != dt:
            raise ValueError(f"links: must have the time step of the units, {dt:g} s (got {group.clock.dt_:g})")
        self.announce = group.announce
        self.sent = group.outputs
        # Brian2's own arrays, as for the drive.
        self.senders_outputs = group.variables["y"].get_value()
        self._synapses = group.synapses.variables["copy"]
        self.rebind()
        sources, listeners = group.links.wiring
        self.thresholds = np.concatenate(list(group.links.thresholds.values()))[sources]
        copy_of = {pair: copy for copy, pair in enumerate(zip(sources.tolist(), listeners.tolist(), strict=True))}
        try:
            # For each agent, where its neighbours' outputs lie among the copies.
            self.places = [np.array([copy_of[j, k] for j in heard], int) for k, heard in enumerate(feedback.heard)]
        except KeyError:
            raise ValueError("links: must reach every agent whose output the feedback takes") from None

    @property
    def copies(self) -> np.ndarray:
        return self.counts * self.thresholds

    def rebind(self) -> None:
        """Brian2 may move the synapses' arrays between two runs."""
        self.counts = self._synapses.get_value()
