"""Signs in the residual that the plant is not linear, or that the log misses a state."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from neuroctl.common.findings import Finding
from neuroctl.identification.filters import stages
from neuroctl.identification.signals import filled
from neuroctl.identification.states.windows import WindowFit, autocorrelation, energy

LEAVE_STATES_OUT = "Leave `states` out, for a design from inputs and outputs"
_FEWEST_WINDOWS = 20


def residual_pattern(fits: Sequence[WindowFit], noise: np.ndarray, names: Sequence[str]) -> Finding | None:
    """Return what the residuals of fits with several window widths show, if it is more than noise.

    `noise` is a square root of the measurement noise's covariance.
    """
    if not fits[0].resolved:
        return Finding(
            "sampled-too-slowly",
            "no",
            "the log is sampled too slowly for the plant's fastest mode, which seems to die out within a step. "
            "The gain rests on the slower modes, and may fail if that one is an oscillation",
            "Sample faster",
        )
    fits = [fit for fit in fits if fit.equations.spare >= _FEWEST_WINDOWS] or fits[:1]
    # Noise averages out in wider windows. What stays at every width is the model's fault.
    unexplained = np.min([fit.unexplained for fit in fits], axis=0)
    curved = np.max([curvature(fit) * _above_noise(fit, noise) for fit in fits], axis=0)
    coloured = np.max([colour(fit.residual) for fit in fits], axis=0)
    severity = np.where((curved > 0) | (coloured > 1), unexplained, 0.0)
    broken = (severity > 0.4) | ((curved > 0.85) & (severity > 0.02))
    worst = int((severity + broken).argmax())
    if severity[worst] < 1e-8:
        return None
    missed = f"{100 * unexplained[worst]:.2g}% of the motion of {names[worst]!r}"
    if broken[worst]:
        message = f"a linear model does not explain this log: it misses {missed}, and what it misses is not noise"
        if curved[worst]:
            remedy = "Record small moves about one operating point"
            return Finding("not-linear", "no", f"{message}. The plant is nonlinear over this range", remedy)
        return Finding("not-linear", "no", f"{message}. The log lacks a state or a disturbance", LEAVE_STATES_OUT)
    if curved[worst] > 0.5:
        guess = "The plant is slightly nonlinear"
        remedy = "Record smaller moves"
    else:
        guess = "The log may be coarsely rounded, or lack a state or a disturbance"
        remedy = "Look for a missing state, a resonance or a disturbance frequency"
    message = (
        f"the residual is not white: a linear model misses {missed}, in a pattern. {guess}, so the true plant may lie "
        "outside the set"
    )
    return Finding("residual-not-white", "yes", message, remedy)


def glitch(single: WindowFit) -> Finding | None:
    """Describe a few steps that hold nearly all of a state's residual and are large beside its usual range."""
    equations = single.equations
    few = max(6, len(single.residual) // 200)
    if len(single.residual) < 15 * few:
        return None
    squares = single.residual**2
    share = np.partition(squares, -few, axis=0)[-few:].sum(axis=0) / energy(single.residual)
    logs = [part.log for part in equations.steps]
    sample = np.sort(np.vstack([log.x[:: 1 + len(log.x) // 10_000] for log in logs]), axis=0)
    usual = np.ptp(np.nanpercentile(sample, [5, 95], axis=0), axis=0)
    # A state that mostly rests has no usual range to speak of, and its residual is then the rounding.
    rises = np.diff(sample, axis=0)
    resolution = np.where(rises > 0, rises, np.inf).min(axis=0)
    severity = np.where(share > 0.9, np.sqrt(squares.max(axis=0)) / np.maximum(usual, 200 * resolution), 0.0)
    state = int(severity.argmax())
    if severity[state] < 0.05:
        return None
    step = squares[:, state].argmax()
    log, rows = next((log, rows) for log, rows in zip(logs, equations.rows(), strict=True) if step < rows.stop)
    row = np.flatnonzero(log.usable)[step - rows.start]
    time = log.t[row + 1] - log.added_rows * log.sample_time
    return Finding(
        "not-linear",
        "no",
        f"a linear model does not explain a few rows of {log.source}: {log.state_names[state]!r} jumps from "
        f"{log.x[row, state]:.4g} to {log.x[row + 1, state]:.4g} at {time:.6g} s from the start (data row "
        f"{row + 2 - log.added_rows})",
        "If that is a glitch or a marker for a missing value, empty the cell, and it is skipped",
    )


def colour(residual: np.ndarray) -> np.ndarray:
    """Correlation between windows that share no row, over what chance would give. Above one is a pattern."""
    correlation = np.max([np.abs(autocorrelation(residual, lag)) for lag in (3, 4)], axis=0)
    return correlation / max(0.15, 5.5 / np.sqrt(len(residual)))


def _above_noise(fit: WindowFit, noise: np.ndarray) -> np.ndarray:
    """Whether each state's residual is well above the noise. Noise is in the signals too, and so in their squares."""
    equations = fit.equations
    expected = len(fit.residual) * (noise**2).sum(axis=1) + equations.noise_energy * ((fit.A @ noise) ** 2).sum(axis=1)
    return (fit.residual**2).sum(axis=0) > 4 * expected


def curvature(fit: WindowFit) -> np.ndarray:
    """The share of the residual that squares and cubes of the signals explain, or zero if chance could."""
    equations = fit.equations
    areas = equations.areas[:, None]
    means = equations.regressors / areas
    means /= np.abs(means).max(axis=0)
    size = means.shape[1]
    first, second = np.triu_indices(size) if size <= 8 else np.diag_indices(size)
    return _explained(fit, areas * np.c_[means[:, first] * means[:, second], means**3])


def memory(fit: WindowFit) -> float:
    """The largest share of a state's residual that older inputs explain, if that residual is more than rounding."""
    equations = fit.equations
    shares = [np.zeros(1)]
    order = min(8, equations.spare // (4 * (equations.regressors.shape[1] - equations.n)))
    for pole in (0.0, 0.6, 0.9) if order else ():
        sums = []
        for part, weights in zip(equations.steps, equations.weights, strict=True):
            inputs = filled(part.log.u)[:-1].T
            older = stages(inputs - inputs[:, :1], pole, order)[1:].reshape(-1, inputs.shape[1])
            sums.append(weights @ (older * part.h).T)
        shares.append(_explained(fit, np.vstack(sums)) * (fit.unexplained > 1e-6))
    return float(np.concatenate(shares).max())


def bends(fit: WindowFit) -> float:
    """The largest share of a state's residual that a bent line in each input explains, as a deadband or a limit is."""
    equations = fit.equations
    inputs = [filled(part.log.u)[:-1] for part in equations.steps]
    low, high = np.percentile(np.vstack(inputs), [0, 100], axis=0)
    knots = low + np.outer(np.linspace(0.1, 0.9, 9), high - low)
    parts = zip(inputs, equations.steps, equations.weights, strict=True)
    hinges = [
        weights @ (np.maximum(u[:, None] - knots, 0).reshape(len(u), -1) * part.h[:, None])
        for u, part, weights in parts
    ]
    return float(_explained(fit, np.vstack(hinges)).max())


def _explained(fit: WindowFit, features: np.ndarray) -> np.ndarray:
    """The share of each state's residual that these regressors explain, or zero if chance could."""
    equations = fit.equations
    features = equations.project(features)
    basis = equations.factors[0]
    extra = linalg.orth(features - basis @ (basis.T @ features), rcond=1e-8)
    count = extra.shape[1]
    if not count or equations.spare < 3 * count:
        return np.zeros(equations.n)
    # Each window is predicted from the others, or the few that hold a lone transient would be fitted exactly.
    freedom = np.maximum(1 - (basis**2).sum(axis=1) - (extra**2).sum(axis=1), 1e-9)[:, None]
    missed = (fit.residual - extra @ (extra.T @ fit.residual)) / freedom
    explained = 1 - (missed**2).sum(axis=0) / energy(fit.residual)
    chance = 2 * (count + 5 * np.sqrt(2 * count)) / equations.spare
    return np.where(explained > max(0.1, min(chance, 0.95)), explained, 0.0)
