"""Refusals that both kinds of log share: too little excitation, with the columns at fault, and zeros."""

from collections.abc import Sequence

import numpy as np

from neuroctl.common.errors import NoDesignError, refusal
from neuroctl.common.wording import listing
from neuroctl.logs.log import Log


def too_few_samples(logs: Sequence[Log], needed: int) -> NoDesignError:
    usable = sum(log.usable.sum() for log in logs)
    skipped = sum((~log.usable).sum() for log in logs)
    n, m, _ = logs[0].sizes
    message = f"too few samples: {usable} usable steps, but {n} states and {m} inputs need at least {needed}"
    if skipped:
        message += f" ({skipped} more steps touch an empty cell, a gap or a repeated stamp)"
    return refusal("too-few-samples", message, "Record a longer log, or pool several")


def check_rank(regressors: np.ndarray, sizes: np.ndarray, states: Sequence[str], inputs: Sequence[str]) -> None:
    """Refuse regressors [x, u] without full column rank. `sizes` are their norms before any projection."""
    names = [*states, *inputs]
    n = len(states)
    norms = np.linalg.norm(regressors, axis=0)
    still = norms <= 1e-12 * sizes
    if still[n:].any():
        idle = [name for name, is_still in zip(inputs, still[n:], strict=True) if is_still]
        raise refusal(
            "input-not-excited",
            f"input {listing(idle)} was not excited: it is constant, or moves only as the disturbance does",
            "Record a log in which it steps up and down at random. If it stepped just before the first row, give its "
            "earlier value as `inputs_before`",
        )
    if still.any():
        raise weak_direction(still.astype(float), names, n)
    triangle = np.asarray(np.linalg.qr(regressors / norms, mode="r"))
    for first, tolerance in ((n, 1e-4), (0, 1e-9)):
        _, values, vectors = np.linalg.svd(triangle[:, first:])
        if values[-1] < tolerance:
            raise weak_direction(np.r_[np.zeros(first), vectors[-1]], names, n)


def weak_direction(direction: np.ndarray, names: Sequence[str], n: int) -> NoDesignError:
    """Explain a combination of the scaled columns [x, u] that the log does not excite."""
    involved = np.flatnonzero(np.abs(direction) > 0.1 * np.abs(direction).max())
    columns = listing([names[k] for k in involved.tolist()])
    if (involved >= n).all():
        return refusal(
            "inputs-collinear",
            f"inputs {columns} moved together, so the log cannot tell their effects apart",
            "Record a log in which each moves on its own",
        )
    if (involved >= n).any():
        return refusal(
            "input-not-excited",
            f"columns {columns} moved together: the input was not excited apart from the states, as under "
            "feedback alone",
            "Add a random signal to the input",
        )
    motion = f"states {columns} moved together" if len(involved) > 1 else f"state {columns} did not move"
    return refusal(
        "state-not-excited",
        f"{motion}, up to the noise, so the log says nothing about that mode",
        "Drop a redundant state, excite the plant harder, or pool logs that start from different states",
    )


def nearly_collinear_inputs(logs: Sequence[Log]) -> NoDesignError | None:
    """Return the refusal for inputs that pass the rank test only by their noise, if there are such."""
    usable_inputs = [log.u[:-1][log.usable] for log in logs if log.usable.any()]
    inputs = np.vstack([u - u.mean(axis=0) for u in usable_inputs])
    _, values, vectors = np.linalg.svd(inputs / np.linalg.norm(inputs, axis=0), full_matrices=False)
    return weak_direction(vectors[-1], logs[0].input_names, 0) if values[-1] < 0.05 else None


def zero_at(frequency: float) -> NoDesignError:
    if frequency:
        effect = "no input can cancel that disturbance"
        remedy = "Choose other outputs, or drop that frequency"
    else:
        effect = "no steady input holds the outputs at a target"
        remedy = "Choose other outputs, such as a position in place of a velocity or an acceleration"
    return refusal(
        "zero",
        f"the plant has a zero at the exosystem's frequency {frequency:.3g} rad/s, by the log: {effect}",
        f"{remedy}. If the plant has no such zero, the log is too poor to show it",
    )
