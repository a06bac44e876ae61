"""How likely a log is under a design's model, with each input's gain and dead time changed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from neuroctl.identification.filters import stages
from neuroctl.identification.prediction import Predictor
from neuroctl.identification.regression import Segment, orthonormal
from neuroctl.identification.signals import delayed
from neuroctl.scenario.internal_model import Exosystem

# The errors may linger for so many steps, as they do under a load or in closed loop.
_MEMORY = 8
_PASSES = 4
# No prediction is taken to be better than this share of a signal's usual change.
_FLOOR = 1e-3


@dataclass(frozen=True, eq=False)
class RigChange:
    """Each input acts `gains` times as strongly as in the model, and `delays` steps later."""

    gains: np.ndarray
    delays: np.ndarray
    misfit: float = np.nan  # minus twice the logarithm of the likelihood, up to a constant


class Likelihood:
    def __init__(
        self, predictor: Predictor, segments: Sequence[Segment], exosystem: Exosystem, at_rest: bool, digits: np.ndarray
    ) -> None:
        """Unless the logs start `at_rest`, what the filters would have held at their start is unknown.

        `digits` are the sensors' resolutions. A reading that rests on one digit does not show that the rig is still.
        """
        self.segments = segments
        self._splits = [predictor.split(segment) for segment in segments]
        self._responses = predictor.step_responses(max(len(segment.t) for segment in segments))
        self._bases = [orthonormal(_unknown_signals(predictor, part, exosystem, at_rest)) for part in segments]
        self.unknowns = sum(basis.shape[1] for basis in self._bases) * predictor.filters.measured
        self._known = np.concatenate([_with_a_past(part.known) for part in segments])
        self.rows = int(self._known.sum())
        changes = np.vstack([np.diff(part.measured, axis=0) for part in segments])
        self._floor = (_FLOOR * changes.std(axis=0)) ** 2 + digits**2 / 12 + 1e-200
        self.shown = self.projected([shown for shown, _ in self._splits])

    def projected(self, signals: Sequence[np.ndarray]) -> np.ndarray:
        """Return one signal for each segment, joined, and without the loads and the start: (steps, measured)."""
        return np.vstack([part - basis @ (basis.T @ part) for part, basis in zip(signals, self._bases, strict=True)])

    def caused(self, delays: np.ndarray) -> np.ndarray:
        """Return each input's part, if it acts so many steps late: (inputs, steps, measured)."""
        parts = []
        for k, delay in enumerate(delays):
            # Shifting the part itself forward would let an input act before it is applied. Under feedback, that
            # input holds the very noise that is to be predicted, and would seem to explain it.
            response = delayed(np.vstack([0 * self._responses[k, :1], self._responses[k]]), delay)[1:]
            parts.append(self.projected([_answer(response, segment.inputs[:-1, k]) for segment in self.segments]))
        return np.array(parts)

    def reshaped(self, pole: float, order: int) -> np.ndarray:
        """Return each input's part, and then that part after each of so many filter stages."""
        banks = [np.concatenate([stages(part.T, pole, order) for part in parts]) for _, parts in self._splits]
        return np.array([self.projected([bank[k].T for bank in banks]) for k in range(len(banks[0]))])

    def of(self, change: RigChange, free: np.ndarray | None = None) -> RigChange:
        """Return the change with its misfit, and with the likeliest gains for the inputs that are marked `free`."""
        free = np.zeros(len(change.gains), bool) if free is None else free
        gains, misfit = self.weighted(self.caused(change.delays), change.gains, free)
        return replace(change, gains=gains, misfit=misfit)

    def weighted(self, parts: np.ndarray, weights: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the weights with which the parts best add up to what is shown, and the misfit.

        Each measured signal's error has a memory of its own. Memory and weights are fitted in turn.
        """
        grams = [self._gram(np.c_[shown, parts[:, :, k].T]) for k, shown in enumerate(self.shown.T)]
        weights = weights.astype(float)
        for _ in range(_PASSES if free.any() else 0):
            whitened = sum(self._whitened(gram, weights, k)[0] for k, gram in enumerate(grams))
            slope = np.asarray(whitened)[1:] @ np.r_[1.0, -weights]
            curvature = np.asarray(whitened)[1:, 1:][np.ix_(free, free)]
            # Where an input did not move, its weight stays.
            weights[free] += np.linalg.solve(curvature + 1e-2 * np.eye(free.sum()), slope[free])
        variances = [self._whitened(gram, weights, k)[1] for k, gram in enumerate(grams)]
        return weights, self.rows * float(np.log(variances).sum())

    def _gram(self, columns: np.ndarray) -> np.ndarray:
        """Return the products of the columns at all ages, as [age, column, age, column]."""
        rows = np.flatnonzero(self._known)
        aged = np.hstack([columns[rows - age] for age in range(_MEMORY + 1)])
        return (aged.T @ aged).reshape(_MEMORY + 1, columns.shape[1], _MEMORY + 1, -1)

    def _whitened(self, gram: np.ndarray, weights: np.ndarray, signal: int) -> tuple[np.ndarray, float]:
        """Return the columns' products after the filter that makes this error white, and the error's variance."""
        error = np.r_[1.0, -weights]
        by_age = np.einsum("aibj,i,j->ab", gram, error, error) + self.rows * self._floor[signal] * np.eye(_MEMORY + 1)
        taps = np.r_[1.0, -np.linalg.lstsq(by_age[1:, 1:], by_age[1:, 0])[0]]
        variance = max(taps @ by_age @ taps / self.rows, self._floor[signal])
        return np.einsum("aibj,a,b->ij", gram, taps, taps) / variance, float(variance)


def _answer(step_response: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """Return the sum of the step response over the signal's changes."""
    changes = np.diff(signal, prepend=signal[0])
    length = next_fast_len(2 * len(signal), real=True)
    spectrum = rfft(step_response[: len(signal)], length, axis=0) * rfft(changes, length)[:, None]
    return irfft(spectrum, length, axis=0)[: len(signal)]


def _with_a_past(known: np.ndarray) -> np.ndarray:
    """Mark the steps that give an equation, and have enough steps before them."""
    usable = known[1:] & known[:-1]
    usable[:_MEMORY] = False
    return usable


def _unknown_signals(predictor: Predictor, segment: Segment, exosystem: Exosystem, at_rest: bool) -> np.ndarray:
    filters = predictor.filters
    steps = len(segment.t) - 1
    # The first reading has noise, so even at rest the filters start a little off.
    count = 1 if at_rest else max(filters.measured_order, filters.input_order, 1)
    fading = stages(np.eye(1, steps + 1) + 1e-30, filters.pole, count)[1:, 0, 1:]
    return np.c_[exosystem.signals(filters.step * np.arange(steps)), fading.T]
