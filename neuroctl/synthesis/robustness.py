"""How well a loop bears errors that no log shows: another gain, more dead time, and wrong quick motion."""

from dataclasses import dataclass

import numpy as np

from neuroctl.synthesis.loop import Loop

# The limit on (the peak of |K S| above the crossover) × |G| at the crossover. A PI controller has about 1.6.
_ROLL_OFF = 2.2
# A plant that is unstable, integrates twice or rings needs phase lead, and so gain above the crossover.
_ROLL_OFF_WITH_LEAD = 8.0
_RINGING = 0.35  # damping ratio
# A mode that is slower than this many time constants in a log passes for an integrator.
_SLOWEST_MODE = 5.0
# The gain margin that is kept in the steepest part of the range.
_STAGE = 1.4
# An unstable plant cannot have a stable one's margins. It gets this share of them.
_MARGINS_WITH_LEAD = 0.6


@dataclass(frozen=True)
class Tolerance:
    """The loop must stay stable with this factor more or less gain, and with this much more or less dead time."""

    gain: float
    delay: float  # seconds
    steepest: float = 1.0  # the highest gain in any part of the rig's range, over the model's


def tolerance_usage(loop: Loop, tolerance: Tolerance) -> float:
    """Return the largest loop gain about such an error. Below one, the small-gain theorem rules out instability."""
    turn = np.exp(-1j * np.minimum(loop.frequencies * tolerance.delay, np.pi))
    error = np.maximum(np.abs(tolerance.gain * turn - 1), np.abs(turn / tolerance.gain - 1))
    identity = np.eye(loop.sensitivities.shape[1])
    usage = (error * _spectral_radius(identity - loop.sensitivities)).max()
    if tolerance.steepest > 1:
        # Raising the gain in small stages, each within the margin of the last, keeps the loop stable throughout.
        loop_gain = np.linalg.inv(loop.sensitivities) - identity
        stages = int(np.ceil(np.log(tolerance.steepest) / np.log(_STAGE)))
        for factor in np.geomspace(1.0, tolerance.steepest, stages + 1)[1:]:
            peak = _spectral_radius(identity - np.linalg.inv(identity + factor * loop_gain)).max()
            usage = max(usage, peak * (_STAGE - 1))
    return float(usage * (_MARGINS_WITH_LEAD if _is_unstable(loop) else 1.0))


def crossover_index(loop: Loop) -> int:
    """Return the place, among the loop's frequencies, at which its gain first falls below one."""
    loop_gain = np.linalg.inv(loop.sensitivities) - np.eye(loop.sensitivities.shape[1])
    above = np.abs(np.linalg.eigvals(loop_gain)).max(axis=1) >= 1
    falls = np.flatnonzero(above[:-1] & ~above[1:])
    return int(falls[0]) + 1 if len(falls) else 0


def roll_off_usage(loop: Loop) -> float:
    """Return how far the gain inverts the model above its crossover, over what is allowed.

    Below one, the loop bears an additive error there that is a fixed share of the plant's gain at the crossover.
    """
    crossover = crossover_index(loop)
    frequencies = loop.frequencies[crossover:]
    plant = loop.models.plant()
    to_inputs = np.abs(loop.noise_sensitivity(frequencies))
    usage = _spectral_radius(to_inputs @ np.abs(plant.response(frequencies[:1])[0])).max()
    return float(usage / (_ROLL_OFF_WITH_LEAD if needs_lead(loop) else _ROLL_OFF))


def needs_lead(loop: Loop) -> bool:
    return _is_unstable(loop) or _rings(loop, loop.frequencies[crossover_index(loop)])


def _is_unstable(loop: Loop) -> bool:
    """Whether the plant has a growing mode, or integrates twice, as far as a log of its length can tell."""
    poles = loop.models.poles
    slowest = _SLOWEST_MODE / loop.models.point.duration
    # Filters and short logs have slow poles too, but the crossover is not far above those.
    crossover = loop.frequencies[crossover_index(loop)]
    integrators = np.count_nonzero(np.abs(poles) < min(3 * slowest, crossover / 4))
    return bool((poles.real > slowest).any() or integrators > 1)


def _rings(loop: Loop, crossover: float) -> bool:
    poles = loop.models.poles
    sizes = np.abs(poles)
    in_reach = (sizes > _SLOWEST_MODE / loop.models.point.duration) & (sizes < 10 * crossover)
    return bool((in_reach & (np.abs(poles.real) < _RINGING * sizes)).any())


def _spectral_radius(matrices: np.ndarray) -> np.ndarray:
    """Of each matrix's absolute values, which does not depend on the signals' units."""
    if matrices.shape[1] == 1:
        return np.abs(matrices[:, 0, 0])
    return np.abs(np.linalg.eigvals(np.abs(matrices))).max(axis=1)
