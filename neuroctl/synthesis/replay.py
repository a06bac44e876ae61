"""The replay: all that the central model missed in the log, run through the closed loop as a disturbance.

It is evidence from the log, and no proof. docs/method.md tells what it can and cannot see.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from neuroctl.common.systems import System
from neuroctl.identification.regression import Segment, log_step, on_grid
from neuroctl.identification.signals import heads, sensor_noise
from neuroctl.logs.log import Log
from neuroctl.synthesis.loop import Loop, crossover_index
from neuroctl.synthesis.tuning import SPECS

_BANDS = (0.1, 0.4, 1.2, 4.0)  # their edges, in crossover frequencies
_FEWEST_BINS = 6
_BEYOND_ONE_LOG = 1.5  # a log is one sample of what acts on the rig, and a longer run meets larger peaks
_MEMORY = 4000  # steps of the closed loop's impulse response


class Replayed(NamedTuple):
    margin: float  # the loop gain about the model's error, in the worst band. Stability needs it well under one
    reach: np.ndarray  # how far what was missed may move each output


@dataclass(frozen=True, eq=False)
class Replay:
    logs: Sequence[Log]
    frequencies: Sequence[float]  # of periodic loads, which are no feedback, and so do not count in the margin
    sound: float = SPECS.replay_margin  # the largest margin that earns a yes
    finest: System | None = None  # a model at the log's own step, for a loop with a coarser one

    @cached_property
    def _noise(self) -> np.ndarray:
        return sensor_noise(self.logs)

    def through(self, loop: Loop, settling: float) -> Replayed:
        """The loop drives the model with its own input less the log's, and reads that model plus the log."""
        models = loop.models
        q, m = models.measured, models.B.shape[1]
        system = replace(loop.system, B=loop.system.B[:, : m + q], D=loop.system.D[:, : m + q])
        row = log_step(self.logs)
        edges = loop.frequencies[crossover_index(loop)] * np.array(_BANDS)
        asked, logged = np.zeros((2, len(edges) - 1, m))
        reach = np.zeros(len(models.C))
        for segment in self._segments(row, max(1, round(models.step / row))):
            given = np.c_[segment.inputs[0] - segment.inputs, segment.measured - segment.measured[0]]
            # A log need not start at rest, so the loop's answer to its start does not count.
            start = min(round(1.5 * settling / models.step), len(given) // 3)
            is_step = bool((np.ptp(segment.inputs[start:], axis=0) < np.ptp(segment.inputs, axis=0) / 10).any())
            if is_step:  # which does start at rest, and has nothing but its start to show
                start = 0
            inputs, errors = np.hsplit(
                (system.driven_by(given, _MEMORY) + given * np.r_[[-1] * m, [1] * q])[start:], [m]
            )
            reach = np.maximum(reach, np.abs(errors[:, : len(reach)]).max(axis=0))
            powers = self._band_powers(loop, segment.rows(slice(start, None)), inputs, edges, is_step)
            asked += powers[0]
            logged += powers[1]
        return Replayed(float(np.sqrt(np.max(np.maximum(asked, 0.0) / (logged + 1e-300)))), _BEYOND_ONE_LOG * reach)

    def _segments(self, row: float, stride: int) -> Iterator[Segment]:
        """The loop holds its input for a step. What the log's input did within one is no error of the model."""
        for log in heads(self.logs):
            fine = on_grid([log], row) if self.finest else []
            for segment in on_grid([log], row, stride):
                if self.finest is None:
                    yield segment
                    continue
                t, inputs = np.concatenate([part.t for part in fine]), np.vstack([part.inputs for part in fine])
                rows = np.searchsorted(t, segment.t[0] + row * (np.arange(stride * len(segment.t)) - 0.5))
                within = inputs[np.minimum(rows, len(t) - 1)] - np.repeat(segment.inputs, stride, axis=0)
                yield replace(segment, measured=segment.measured - self.finest.driven_by(within)[::stride])

    def _band_powers(
        self, loop: Loop, segment: Segment, inputs: np.ndarray, edges: np.ndarray, is_step: bool
    ) -> np.ndarray:
        """Return, for each band and input, the replay's power less the noise's share, and the log's own."""
        window = np.ones((len(inputs), 1)) if is_step else np.hanning(len(inputs) + 2)[1:-1, None]
        frequencies = 2 * np.pi * np.fft.rfftfreq(len(inputs), loop.models.step)
        signals = np.c_[inputs, segment.inputs]
        # A window would hide an early step. Without one, the ends must meet.
        level = np.linspace(signals[0], signals[-1], len(signals)) if is_step else signals.mean(axis=0)
        asked, logged = np.hsplit(np.abs(np.fft.rfft(window * (signals - level), axis=0)) ** 2, 2)
        counts = (np.abs(frequencies[:, None] - np.array(self.frequencies)) > 3 * frequencies[1]).all(axis=1)
        powers = np.zeros((2, len(edges) - 1, inputs.shape[1]))
        for band, (low, high) in enumerate(pairwise(edges)):
            bins = np.flatnonzero(counts & (frequencies > low))
            bins = bins[: max(_FEWEST_BINS, np.count_nonzero(frequencies[bins] <= high))]
            if len(bins):
                noise = (np.abs(loop.noise_sensitivity(frequencies[bins]) * self._noise) ** 2).sum(axis=(0, 2))
                powers[:, band] = asked[bins].sum(axis=0) - noise * (window**2).sum(), logged[bins].sum(axis=0)
        return powers
