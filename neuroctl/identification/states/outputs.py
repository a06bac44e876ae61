"""The set for C, and the operating point. An output that repeats a state is known exactly."""

from collections.abc import Sequence

import numpy as np

from neuroctl.common.errors import refusal
from neuroctl.common.findings import Finding
from neuroctl.identification.consistent_set import Ellipsoid, OperatingPoint
from neuroctl.identification.states.noise import (
    contradiction,
    noise_share,
    output_bound,
    output_radius,
    radius,
    state_bound,
)
from neuroctl.identification.states.residuals import LEAVE_STATES_OUT, colour
from neuroctl.identification.states.windows import Equations, whiten
from neuroctl.logs.log import Log


def outputs_apart(logs: Sequence[Log]) -> list[int]:
    """Return the outputs that are not one and the same state in every log."""
    matches = zip(*(log.output_states for log in logs), strict=True)
    return [k for k, states in enumerate(matches) if None in states or len(set(states)) > 1]


def with_known_rows(log: Log, apart: list[int], regressed: Ellipsoid | None) -> Ellipsoid:
    """Return the set for all of C, from the set for the rows `apart`."""
    C = np.eye(log.sizes[0])[[state or 0 for state in log.output_states]]
    if regressed is None:
        return Ellipsoid.exact(C)
    C[apart] = regressed.centre
    return Ellipsoid(C, np.eye(len(C))[:, apart] @ regressed.left, regressed.right)


def output_set(equations: Equations, apart: list[int], noise: np.ndarray, confidence: float | None) -> Ellipsoid | None:
    """Return the set at a confidence, or for None under the stated bounds; None if it is unbounded."""
    log = equations.steps[0].log
    if not apart:
        return with_known_rows(log, apart, None)
    states = equations.regressors[:, : equations.n]
    targets = equations.outputs[:, apart]
    sizes = np.linalg.norm(targets, axis=0)
    if not sizes.all():
        still = log.output_names[apart[sizes.argmin()]]
        raise refusal("output-not-excited", f"output {still!r} did not move", "Choose an output that the inputs reach")
    basis, W = whiten(states)
    C = targets.T @ basis @ W
    share = noise_share(equations, W, noise)
    if confidence is None:
        bound = output_bound(equations)[apart]
        left = output_radius(equations, C, basis, W, bound, (np.linalg.norm(states, axis=0), sizes))
    elif np.linalg.norm(share, 2) < 1 and equations.spare > len(apart):
        left = radius(C, targets - states @ C.T, targets, equations.spare, W, share, confidence)
    else:
        left = None
    return None if left is None else with_known_rows(log, apart, Ellipsoid(C, left, W))


def check_outputs(
    single: Equations, windows: Equations, outputs: Ellipsoid, apart: list[int], is_stated: bool
) -> Finding | None:
    """Refuse outputs that are not y = C x for certain; return a finding about those that may not be."""
    names = tuple(single.steps[0].log.output_names[k] for k in apart)
    _, residual = _regress(windows, apart, windows.n)
    size = np.linalg.norm(residual, axis=0)
    share = size / np.linalg.norm(windows.outputs[:, apart], axis=0)
    with_inputs = np.linalg.norm(_regress(windows, apart, None)[1], axis=0)
    direct = (with_inputs < 0.5 * size) & (share > 1e-6) & (windows.spare >= 20)
    objection = None
    if is_stated:
        bound = output_bound(single)[apart]
        each = bound + (np.abs(outputs.centre) + outputs.half_widths)[apart] @ state_bound(single)
        allowed = np.outer(single.areas, each)
        objection = contradiction(single, *_regress(single, apart, single.n), allowed, "output_noise", names, bound)
        if objection is None:
            return None  # errors within a stated bound may follow any pattern
    if direct.any():
        raise refusal(
            "feedthrough",
            f"output {names[direct.argmax()]!r} responds to an input directly, not through the states, so each spike "
            "would pass straight to it",
            "Choose an output of the form y = C x, or log the state that is missing",
        )
    if objection is not None:
        raise objection
    patterned = np.where(colour(residual) > 1, share, 0.0)
    if patterned.max() > 1e-3:
        message = (
            f"a linear model does not explain output {names[patterned.argmax()]!r}: y = C x misses "
            f"{100 * patterned.max():.2g}% of it, in a pattern. It is no sum of the states"
        )
        return Finding("not-linear", "no", message, LEAVE_STATES_OUT)
    return None


def _regress(equations: Equations, apart: list[int], columns: int | None) -> tuple[np.ndarray, np.ndarray]:
    basis, _ = whiten(equations.regressors[:, :columns])
    targets = equations.outputs[:, apart]
    return basis, targets - basis @ (basis.T @ targets)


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
