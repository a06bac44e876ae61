"""Whether a rig at rest needs other inputs than its design expects. A load does that too, so it contradicts nothing."""

from collections.abc import Iterator

import numpy as np

from neuroctl.base.findings import Finding
from neuroctl.models.filtered.grid import Segment
from neuroctl.synthesis.controller import AgentDesign

# A difference is worth a word from this share of the input's deviation in the design's log.
_NOTABLE = 0.5
# The rig is at rest if, over the log, its inputs and those that its outputs call for drift by this share of that.
_AT_REST = 0.1
# An output that integrates calls for the same inputs everywhere, so it must itself stay within this share.
_STILL = 0.1
_PARTS = 4


def moved_rest(agent: AgentDesign, segment: Segment, settling: float) -> Iterator[Finding]:
    """`settling` is the loop's, in seconds. A shorter log cannot show that the rig is at rest."""
    if np.ptp(segment.t) < settling or len(segment.t) < _PARTS:
        return
    point = agent.models.point
    inputs = _means(segment.inputs)
    outputs = np.array([agent.models.outputs_at(row) for row in _means(segment.measured)])
    expected = np.array([agent.steady_inputs(row) for row in outputs])
    if (np.ptp(outputs, axis=0) > _STILL * point.output_scale).any():
        return
    drift = np.ptp(inputs, axis=0) + np.ptp(expected, axis=0)
    for k, name in enumerate(agent.input_names):
        actual = inputs[:, k].mean()
        foreseen = expected[:, k].mean()
        if abs(actual - foreseen) > max(_NOTABLE * point.input_scale[k], drift[k] / _AT_REST):
            message = f"the rig rests with {name!r} at {actual:.3g}, where the design expects {foreseen:.3g}"
            yield Finding("rest-moved", "yes", message, "Look for a new load, or a weaker or stronger actuator")


def _means(rows: np.ndarray) -> np.ndarray:
    return np.array([part.mean(axis=0) for part in np.array_split(rows, _PARTS)])
