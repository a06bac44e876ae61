"""Why no gain exists: the structural causes, told apart from plain noise."""

import numpy as np

from neuroctl.base.errors import NoDesignError, refusal
from neuroctl.models.consistent_set import ConsistentSet
from neuroctl.models.refusals import zero_at

# The test points are the central model's modes, not each member's, so allow for the difference.
_SLACK = 3.0


def stuck_mode(models: ConsistentSet, rate: float) -> complex | None:
    """Return the slowest mode that decays more slowly than `rate` and that the inputs may not reach."""
    modes = sorted(np.linalg.eigvals(models.A).astype(complex), key=lambda mode: -mode.real)
    return next((mode for mode in modes if mode.real > -rate and _may_lose_rank(models, mode, False)), None)


def explain(models: ConsistentSet, slowest: float, weak_inputs: NoDesignError | None) -> NoDesignError:
    """Return the reason why not even the rate `slowest` is in reach."""
    if weak_inputs is not None:
        return weak_inputs
    if _is_sharp(models):
        if (mode := stuck_mode(models, slowest)) is not None:
            return refusal(
                "unstabilisable",
                f"the plant is not stabilisable: its mode at {describe(mode)} does not decay, and as far as the log "
                "shows no input reaches it",
                "Add an actuator that does, or if one does, excite it harder",
            )
        for root in models.exosystem.roots:
            if _may_lose_rank(models, root, True):
                return zero_at(abs(root))
    remedy = "Excite the plant harder or for longer, or pool several logs"
    if models.noise == "stated":
        remedy += "; or state a tighter `noise`, or none, for an estimated set"
    message = "too much noise for any decay rate: the models that fit the log differ too much to share one gain"
    return refusal("too-noisy", message, remedy)


def describe(mode: complex) -> str:
    return f"{mode.real:.3g}" + (f" ± {abs(mode.imag):.3g}j" if mode.imag else "") + " 1/s"


def _is_sharp(models: ConsistentSet) -> bool:
    """Whether the set is small beside the motion that it explains, so that noise is not the trouble."""
    dynamics = models.dynamics
    explained = np.linalg.norm(np.linalg.solve(dynamics.right.T, dynamics.centre.T), axis=0)
    return bool(np.median(np.linalg.norm(dynamics.left, axis=1) / explained) < 0.15 and models.uncertainty.max() < 0.1)


def _may_lose_rank(models: ConsistentSet, s: complex, with_outputs: bool) -> bool:
    """Whether [A - s I, B], or with C the Rosenbrock matrix, loses row rank for some model near the set."""
    dynamics = models.dynamics
    n, m = models.B.shape
    whiten = np.linalg.inv(dynamics.right)
    matrix = (dynamics.centre - s * np.eye(n, n + m)) @ whiten
    left = dynamics.left
    if with_outputs:
        matrix = np.vstack([matrix, models.C @ whiten[:n]])
        output_left = models.outputs.left * np.linalg.norm(models.outputs.right @ whiten[:n], 2)
        left = np.block([[left, np.zeros((n, output_left.shape[1]))], [np.zeros((len(output_left), n)), output_left]])
    rows = np.linalg.norm(np.c_[matrix, left], axis=1, keepdims=True)
    U, values, _ = np.linalg.svd(matrix / rows, full_matrices=False)
    return bool(values[-1] < 1e-12 or _SLACK * np.linalg.norm(U.conj().T @ (left / rows) / values[:, None], 2) >= 1)
