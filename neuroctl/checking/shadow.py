"""The guard's small model of each signal, with an observer that lets it follow the readings."""

import numpy as np
from scipy import linalg

from neuroctl.base.systems import System, decay_of, sampled
from spiking_controller.arrays import balance
from spiking_controller.guard import Shadow

# A state is dropped if its Hankel singular value is under this share of the largest.
_NEGLIGIBLE = 0.004
_MOST_STATES = 12
# In response times: how far ahead the model must be right, and how long the observer remembers.
_HORIZON = 3.0
_MEMORY = 0.4


def shadow_of(plant: System, input_scale: np.ndarray, tick: float, response: float, rest: np.ndarray) -> Shadow:
    """`plant` goes from the inputs to the signals, and `response` is the loop's response time in seconds.

    The load starts as the log's, under which the plant rests at `rest`: the signals, and then the inputs.
    """
    rate = max(-2 * decay_of(plant.A, plant.step), 0.0) + 1 / (_HORIZON * response)
    parts = []
    for row in plant.C:
        alone = _reduced(System(plant.A, plant.B * input_scale, row[None], plant.D[:1], plant.step), rate)
        A, B = sampled(alone.A, alone.B, tick, plant.step)
        parts.append(_observed(np.eye(len(A)) + tick * A, tick * B, alone.C, tick / response))
    A, B, C, L = zip(*parts, strict=True)
    A, C, L = (linalg.block_diag(*blocks) for blocks in (A, C, L))
    B = np.vstack(B) / input_scale
    loads = np.cumsum([len(part[0]) for part in parts]) - 1
    is_load = np.isin(np.arange(len(A)), loads)[:, None]
    # The states and loads at which each signal has changed by so much, under inputs that have changed by so much.
    at_rest = linalg.pinv(np.vstack([(A - np.eye(len(A))) * response / tick, C]))
    start = is_load * (at_rest @ np.block([[0 * C.T, -B * response / tick], [np.eye(len(C)), 0 * C @ B]]))
    return Shadow(A, B, C, np.c_[L * ~is_load, L * is_load], np.c_[-start, start @ rest])


def _reduced(system: System, rate: float) -> System:
    """Balanced truncation, of the system whose response fades at `rate`, so that it may integrate or be unstable."""
    A, scale = balance(system.A)
    fading = System(A, system.B / scale[:, None], system.C * scale, system.D, system.step).shifted(-rate)
    dual = System(fading.A.T, fading.C.T, fading.B.T, fading.D.T, fading.step)
    reach, sight = (_root(each.covariance()) for each in (fading, dual))
    U, values, Vt = np.linalg.svd(sight.T @ reach)
    kept = np.flatnonzero(values > _NEGLIGIBLE * values[0])[:_MOST_STATES]
    left = (sight @ U[:, kept] / np.sqrt(values[kept])).T
    right = reach @ Vt[kept].T / np.sqrt(values[kept])
    # Schur's form has half the terms, and this size puts the states into the signal's units.
    T, Z = linalg.schur(left @ A @ right) if len(kept) else (np.zeros((0, 0)),) * 2
    size = np.linalg.norm(fading.C @ right)
    return System(
        T, Z.T @ left @ (system.B / scale[:, None]) * size, fading.C @ right @ Z / size, system.D, system.step
    )


def _root(gramian: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh((gramian + gramian.T) / 2)
    return vectors * np.sqrt(np.maximum(values, 0.0))


def _observed(A: np.ndarray, B: np.ndarray, C: np.ndarray, pace: float) -> tuple[np.ndarray, ...]:
    """Return (A, B, C, L) with a constant load as a last state. `pace` is the tick, in response times."""
    n = len(A)
    steps = max(1, round(1 / pace))
    answers = (
        C @ np.linalg.matrix_power(np.block([[A, B], [np.zeros((B.shape[1], n)), np.eye(B.shape[1])]]), steps)[:n, n:]
    )
    # The load acts like the strongest input. Where that leaves no lasting trace, as on a speed, it is an offset.
    settled = np.abs(C @ np.linalg.lstsq(np.eye(n) * (1 + pace / _HORIZON) - A, B)[0])[0]
    strongest = int(settled.argmax())
    peak = max(abs(answers[0, strongest]), np.abs(C @ B).max(), 1e-300)
    acts = n > 0 and settled[strongest] > 0.3 * peak
    entry = B[:, strongest] / max(settled[strongest], peak) if acts else np.zeros(n)
    A = np.block([[A, entry[:, None]], [np.eye(1, n + 1, n)]])
    C = np.c_[C, [0.0 if acts else 1.0]]
    # A filter whose memory fades needs no figures for the noise.
    growth = np.exp(min(pace / _MEMORY, 0.5) / 2)
    try:
        P = linalg.solve_discrete_are(growth * A.T, C.T, 1e-4 * pace**2 * np.eye(n + 1), np.eye(1))
        L = P @ C.T / (1 + C @ P @ C.T)
    except (linalg.LinAlgError, ValueError):  # a slow mode that the signal does not show
        return _observed(np.zeros((0, 0)), B[:0], C[:, :0], pace)
    return A, np.vstack([B, np.zeros(B.shape[1])]), C, L
