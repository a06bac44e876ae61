"""Sparing Brian2 the calls that cannot change anything.

On the NumPy target each call costs several microseconds, and in most steps no neuron is near its threshold.
"""

from collections.abc import Callable
from typing import Any

import numpy as np


def skip_idle_steps(group: Any) -> None:
    """Call a group's threshold and reset, and its undelayed Synapses, only in steps in which a z has reached theta."""
    z, theta, spike_space = (group.variables[name].get_value() for name in ("z", "theta", "_spikespace"))
    reached = np.zeros(len(z), bool)
    update = group.state_updater.run
    is_busy = False

    def update_and_look() -> None:
        nonlocal is_busy
        update()
        is_busy = bool(np.count_nonzero(np.greater_equal(z, theta, reached)))
        spike_space[-1] = 0

    def when_busy(call: Callable[[], None]) -> Callable[[], None]:
        return lambda: call() if is_busy else None

    parts = [group.thresholder["spike"], group.resetter["spike"]]
    for synapses in group.contained_objects:
        if getattr(synapses, "source", None) is not None and synapses.source.name == group.name:
            parts += [synapses.pre, *synapses.summed_updaters.values()]
    group.state_updater.run = update_and_look
    for part in parts:
        part.run = when_busy(part.run)
