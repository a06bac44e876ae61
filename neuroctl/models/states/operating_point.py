"""Where a plant was recorded: the scales and the constant terms that defaults start from."""

from collections.abc import Sequence

import numpy as np

from neuroctl.logs.log import Log
from neuroctl.models.consistent_set import OperatingPoint


def operating_point(logs: Sequence[Log], G: np.ndarray, C: np.ndarray) -> OperatingPoint:
    logs = [log for log in logs if log.usable.any()]
    first = logs[0]
    steps = np.flatnonzero(first.usable)
    h = np.diff(first.t)[steps]
    x = (first.x[steps] + first.x[steps + 1]) / 2
    slopes = (first.x[steps + 1] - first.x[steps]) / h[:, None]
    misfit = slopes - np.c_[x, first.u[steps]] @ G.T
    # A weight that vanishes at both ends averages the noise of the first and last rows too.
    weights = h * np.sin(np.pi * (np.arange(len(h)) + 0.5) / len(h))
    drift = np.average(misfit, axis=0, weights=weights)
    output_offset = (first.y[steps] - first.x[steps] @ C.T).mean(axis=0)

    def spread(signal: str) -> np.ndarray:
        return np.sqrt(np.mean([np.var(getattr(log, signal)[:-1][log.usable], axis=0) for log in logs], axis=0))

    state_scale = spread("x")
    input_scale = spread("u")
    motion = np.abs(G) @ np.r_[state_scale, input_scale]
    offset = bool((np.abs(x.mean(axis=0)) > 3 * state_scale).any() and (np.abs(drift) > 0.05 * motion).any())
    return OperatingPoint(
        x0=first.x[steps[0]],
        drift=drift,
        output_offset=output_offset,
        state_scale=state_scale,
        input_scale=input_scale,
        output_scale=spread("y"),
        sample_time=max(log.sample_time for log in logs),
        duration=max(float(np.diff(log.t)[log.usable].sum()) for log in logs),
        offset=offset,
        inputs=first.u[steps[0]] if offset else None,
    )
