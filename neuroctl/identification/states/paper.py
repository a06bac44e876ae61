"""The paper's set: every row of the augmented system is unknown, and the data are derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from neuroctl.common.errors import InputError, refusal
from neuroctl.identification.consistent_set import ConsistentSet, Ellipsoid, square_root
from neuroctl.identification.excitation import check_rank, too_few_samples
from neuroctl.identification.states.noise import ROUNDING
from neuroctl.identification.states.outputs import operating_point, outputs_apart, with_known_rows
from neuroctl.identification.states.windows import whiten
from neuroctl.logs.log import Log
from neuroctl.scenario.game import Cost
from neuroctl.scenario.internal_model import Exosystem
from spiking_controller.arrays import zero_order_hold

MAX_SAMPLES = 100_000


@dataclass(frozen=True, eq=False)
class PaperData:
    """The paper's data matrices, with one sample in each column."""

    X_minus: np.ndarray  # [x; ζ]
    U_minus: np.ndarray
    X_plus: np.ndarray  # the derivatives, without the known constant Π̂ Q_iiᵀ
    Y: np.ndarray
    bound: np.ndarray  # on each row of one sample's error

    @property
    def Z(self) -> np.ndarray:
        return np.vstack([self.X_minus, self.U_minus])

    @property
    def noise_gram(self) -> np.ndarray:
        """ΔΔᵀ."""
        return _noise_gram(self.bound, self.Y.shape[1])


def paper_data(logs: Sequence[Log], cost: Cost, exosystem: Exosystem) -> PaperData:
    if any(log.derivative_noise is None for log in logs):
        raise InputError(
            'method = "paper" needs `derivative_noise`, a bound on the disturbance plus the error of each state\'s '
            'derivative; state it in the log\'s table, or use method = "structured"'
        )
    if any(log.noise is not None and log.noise.any() for log in logs):
        raise InputError('method = "paper" takes the states as exact, so it cannot honour `noise`; use "structured"')
    if sum(len(log.t) for log in logs) > MAX_SAMPLES:
        raise InputError(f'method = "paper" takes at most {MAX_SAMPLES:,} rows; use method = "structured"')
    Pi, Pi_hat = exosystem.internal_model(len(cost.S))
    blocks = []
    for log in logs:
        steps = np.flatnonzero(log.usable)
        h = np.diff(log.t)[steps]
        errors = log.y[steps] @ cost.S + cost.Q_ii
        zeta = np.zeros((len(steps), len(Pi)))
        holds = {step: zero_order_hold(Pi, Pi_hat, step) for step in set(h)}
        for k in range(len(steps) - 1):
            zeta[k + 1] = holds[h[k]][0] @ zeta[k] + holds[h[k]][1] @ errors[k]
        forward = (log.x[steps + 1] - log.x[steps]) / h[:, None]
        slopes = forward if log.derivatives is None else log.derivatives[steps]
        zeta_slopes = zeta @ Pi.T + (errors - cost.Q_ii) @ Pi_hat.T
        blocks.append((np.c_[log.x[steps], zeta], log.u[steps], np.c_[slopes, zeta_slopes], log.y[steps]))
    X_minus, U_minus, X_plus, Y = (np.vstack(parts).T for parts in zip(*blocks, strict=True))
    complete = np.isfinite(X_plus).all(axis=0)
    bound = np.max([np.asarray(log.derivative_noise) for log in logs], axis=0)
    # The paper bounds every row alike. The internal model's rows take the least of the states' bounds.
    zeta_bound = bound.min() + np.abs(Pi_hat @ cost.S) @ _output_bound(logs)
    bound = np.r_[bound, zeta_bound] + ROUNDING * np.abs(X_plus[:, complete]).max(axis=1, initial=0)
    return PaperData(X_minus[:, complete], U_minus[:, complete], X_plus[:, complete], Y[:, complete], bound)


def paper_set(logs: Sequence[Log], cost: Cost, exosystem: Exosystem) -> ConsistentSet:
    first = logs[0]
    n = first.sizes[0]
    if not all(log.usable.any() for log in logs):
        raise too_few_samples(logs, n + first.sizes[1])
    data = paper_data(logs, cost, exosystem)
    rank, samples = data.Z.shape
    if samples < rank:
        raise too_few_samples(logs, rank)
    states = (*first.state_names, *(f"zeta{k + 1}" for k in range(len(data.X_minus) - n)))
    # A constant input has full rank here, where nothing is projected out, but excites nothing.
    centred = np.vstack([data.X_minus, data.U_minus - data.U_minus.mean(axis=1, keepdims=True)])
    check_rank(centred.T, np.linalg.norm(data.Z, axis=1), states, first.input_names)
    gram = data.noise_gram
    augmented = _ellipsoid(data.X_plus, data.Z, gram, "derivative_noise")
    # A plant's own rows do not depend on ζ. Every plant of the augmented set lies in this slice of it.
    x = data.X_minus[:n]
    plant_regressors = np.vstack([data.X_minus[:n], data.U_minus])
    dynamics = _ellipsoid(data.X_plus[:n], plant_regressors, gram[:n, :n], "derivative_noise")
    _check_forward_differences(logs, dynamics.centre[:, :n], data.bound[:n])
    apart = outputs_apart(logs)
    regressed = None
    if apart:
        bound = _output_bound(logs)[apart] + ROUNDING * np.abs(data.Y[apart]).max(axis=1)
        regressed = _ellipsoid(data.Y[apart], x, _noise_gram(bound, samples), "output_noise")
    outputs = with_known_rows(first, apart, regressed)
    residual = data.X_plus[:n] - dynamics.centre @ plant_regressors
    return ConsistentSet(
        dynamics=dynamics,
        outputs=outputs,
        exosystem=exosystem,
        point=operating_point(logs, dynamics.centre, outputs.centre),
        noise="stated",
        confidence=None,
        samples=samples,
        window=None,
        unexplained=float((np.linalg.norm(residual, axis=1) / np.linalg.norm(data.X_plus[:n], axis=1)).max()),
        augmented=augmented,
        notes=(f"the paper's method: T = {samples}, rank {rank}",),
    )


def _check_forward_differences(logs: Sequence[Log], A: np.ndarray, bound: np.ndarray) -> None:
    """A forward difference errs by about A Δx / 2. That is linear in the data, so no residual shows it."""
    for log in logs:
        if log.derivatives is None:
            error = np.abs(np.diff(log.x, axis=0)[log.usable] @ A.T / 2).max(axis=0)
            if (error > bound).any():
                worst = (error / bound).argmax()
                raise refusal(
                    "noise-contradicted",
                    f"the data contradict the stated noise bound: forward differences of {log.state_names[worst]!r} "
                    f"err by about {error[worst]:.3g}",
                    'Raise `derivative_noise`, log the derivatives, or use method = "structured"',
                )


def _output_bound(logs: Sequence[Log]) -> np.ndarray:
    return np.max([np.zeros(log.sizes[2]) if log.output_noise is None else log.output_noise for log in logs], axis=0)


def _noise_gram(bound: np.ndarray, samples: int) -> np.ndarray:
    """|d| ≤ bound in each of r rows gives d dᵀ ⪯ r · diag(bound²)."""
    return samples * len(bound) * np.diag(bound**2)


def _ellipsoid(targets: np.ndarray, regressors: np.ndarray, gram: np.ndarray, key: str) -> Ellipsoid:
    """Centre and whiten {G : (targets - G Z)(targets - G Z)ᵀ ⪯ gram}."""
    basis, W = whiten(regressors.T)
    residual = targets - (targets @ basis) @ basis.T
    scale = np.sqrt(np.diag(gram))
    # Each row's bound alone allows 1/r of the gram's diagonal, which is the sharper test.
    ratio = (np.linalg.norm(residual, axis=1) / scale).max() * np.sqrt(len(gram))
    if not ratio <= 1:
        raise refusal(
            "noise-contradicted",
            f"the data contradict the stated noise bound: the best model's residual is {ratio:.3g} times what it "
            "allows",
            f'Raise `{key}`, or use method = "structured", which needs no derivatives',
        )
    return Ellipsoid(targets @ basis @ W, square_root(gram - residual @ residual.T), W)
