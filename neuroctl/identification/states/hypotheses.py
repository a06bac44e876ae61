"""The state equation fitted again under other hypotheses of the log: a dead time, a lag, a filtered sensor, drift."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from neuroctl.common.systems import System, first_order
from neuroctl.common.wording import counted
from neuroctl.identification.challenge import dead_time, in_series, lag, side_by_side
from neuroctl.identification.signals import delayed, filled
from neuroctl.identification.states.noise import redundancy
from neuroctl.identification.states.windows import (
    Equations,
    Steps,
    WindowFit,
    energy,
    equations,
    fit,
    has_rank,
    orthonormal,
)
from neuroctl.logs.log import Log
from neuroctl.scenario.internal_model import Exosystem

Kind = Literal["delay", "lag", "filter", "drift"]
# In rows.
_DELAYS = (0.5, 1, 1.5, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 48)
_LAGS = (0.5, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
# Twice the log of the likelihood ratio from which a hypothesis is ruled out, or rules out the plain one.
_RULED_OUT = 14.0
_DECISIVE = 40.0
# An alternative model's dead time or lag is taken this much longer, for what lies between two that were tried.
_BETWEEN = 1.25


@dataclass(frozen=True)
class Hypothesis:
    """The inputs act `rows` late or through a lag; or the state `state` is logged through a lag; or a load drifts."""

    kind: Kind
    rows: float = 0.0
    state: int = 0
    alone: int | None = None  # the input, if a dead time is its own

    def describe(self, log: Log) -> str:
        seconds = f"{self.rows * log.sample_time:.3g} s"
        return {
            "delay": f"a dead time of about {seconds} ({counted(self.rows, 'row')})"
            + ("" if self.alone is None else f" in {log.input_names[self.alone]!r}"),
            "lag": f"a hidden state: a lag of about {seconds} after the inputs",
            "filter": f"a hidden state: {log.state_names[self.state]!r} is measured through a lag of about {seconds}",
            "drift": "a drift",
        }[self.kind]

    def plant(self, G: np.ndarray, step: float) -> System:
        n, size = G.shape
        seconds = _BETWEEN * self.rows * step
        plain = System(G[:, :n], G[:, n:], np.eye(n), np.zeros((n, size - n)))
        if self.kind == "drift":
            return plain
        part = dead_time(seconds) if self.kind == "delay" else lag(seconds)
        if self.kind == "filter":
            return in_series(plain, side_by_side([part if k == self.state else None for k in range(n)]))
        parts = [part if self.alone in (None, k) else None for k in range(size - n)]
        return in_series(side_by_side(parts), plain)


@dataclass(frozen=True, eq=False)
class Refit:
    """The fit under a hypothesis, beside the plain one."""

    hypothesis: Hypothesis
    G: np.ndarray
    against: float  # the evidence against it, beside the plain hypothesis
    support: float  # the evidence for it
    left: float  # the share of the plain hypothesis's misfit that it leaves, in the state where it helps most

    @property
    def possible(self) -> bool:
        return self.against < _RULED_OUT

    @property
    def decisive(self) -> bool:
        return self.support > _DECISIVE and self.left < 0.6


class Refits:
    def __init__(self, logs: Sequence[Log], exosystem: Exosystem, window: float) -> None:
        steps = [Steps(log, exosystem) for log in logs]
        n, m, _ = logs[0].sizes
        self.logs = logs
        self.h = logs[0].sample_time
        rows = sum(len(part.h) for part in steps)
        # Narrow windows see what is quick, and wide ones see through the noise.
        wide = min(max(window / 2, 4 * self.h), rows * self.h / (4 * (n + m) + 16))
        candidates = [
            equations(steps, half) for half in sorted({max(wide, self.h), max(wide / 4, self.h)}, reverse=True)
        ]
        self.plain = [
            fit(candidate) for candidate in candidates if candidate.spare >= n + m + 6 and has_rank(candidate)
        ]

    def all(self) -> Iterator[Refit]:
        """Yield the hypotheses of each family, as far as they stay possible or keep improving."""
        n, m, _ = self.logs[0].sizes
        rows = max(len(log.t) for log in self.logs)
        families = [
            [Hypothesis("delay", d) for d in _DELAYS],
            [Hypothesis("lag", d) for d in _LAGS],
            [Hypothesis("drift")],
        ]
        families += [[Hypothesis("filter", d, k) for d in _LAGS] for k in range(n)]
        families += [[Hypothesis("delay", d, alone=k) for d in _DELAYS[1:]] for k in range(m) if m > 1]
        for family in families:
            failures = 0
            last = 0.0
            for hypothesis in family:
                if failures == 2 or hypothesis.rows > rows / 6 or (refit := self.refit_under(hypothesis)) is None:
                    break
                yield refit
                failures = 0 if refit.possible or refit.against < last else failures + 1
                last = refit.against

    def refit_under(self, hypothesis: Hypothesis) -> Refit | None:
        refits = []
        for plain in self.plain:
            if (refit := self._at(plain, hypothesis)) is not None:
                refits.append(refit)
                if refit.against > 10 * _RULED_OUT and not refit.support > 0:
                    break
        if not refits:
            return None
        best = max(refits, key=lambda refit: refit.support)
        return replace(best if best.decisive else refits[0], against=max(refit.against for refit in refits))

    def _at(self, plain: WindowFit, hypothesis: Hypothesis) -> Refit | None:
        other = self._fit(plain.equations, hypothesis)
        if other is None:
            return None
        counts = other.equations.spare / redundancy(plain.residual)
        ratios = np.log(_variance(other, plain) / _variance(plain, plain))
        if hypothesis.kind != "filter":
            against = float(counts @ ratios)
            return Refit(hypothesis, other.G, against, -against, float(np.exp(ratios.min())))
        # Filtering the other signals also takes their noise, which is no evidence. So judge each way with the doubt.
        alike = self._fit(plain.equations, replace(hypothesis, state=-1)) or plain
        gains = np.log(_variance(other, plain) / _variance(alike, plain))
        support = float(-counts @ np.minimum(gains, 0.0) - counts @ np.maximum(ratios, 0.0))
        against = float(counts @ np.maximum(ratios, 0.0) + counts @ np.minimum(np.maximum(gains, ratios), 0.0))
        return Refit(hypothesis, other.G, against, support, float(np.exp(np.maximum(gains, ratios).min())))

    def _fit(self, plain: Equations, hypothesis: Hypothesis) -> WindowFit | None:
        blocks = []
        bases = []
        for part, weights, basis in zip(plain.steps, plain.weights, plain.exogenous, strict=True):
            x, u, start = _signals(part.log, hypothesis)
            h = part.h[:, None]
            increments = np.diff(x, axis=0) * (h > 0)
            columns = [h * (x[1:] + x[:-1]) / 2, h * u[:-1]]
            columns += [increments * (h / plain.h) ** (2 * j) for j in range(len(plain.increments))]
            bases.append(orthonormal(np.c_[basis, weights @ (h * start[:-1])]))
            summed = weights @ np.hstack(columns)
            blocks.append(summed - bases[-1] @ (bases[-1].T @ summed))
        regressors, increments = np.hsplit(np.vstack(blocks), [plain.regressors.shape[1]])
        other = replace(
            plain, exogenous=bases, regressors=regressors, increments=np.hsplit(increments, len(plain.increments))
        )
        return fit(other) if other.spare >= 4 and has_rank(other) else None


def _variance(fitted: WindowFit, plain: WindowFit) -> np.ndarray:
    """With a floor, below which a residual is the fit's own rounding and quadrature."""
    return (energy(fitted.residual) + 1e-12 * energy(plain.targets)) / fitted.equations.spare


def _signals(log: Log, hypothesis: Hypothesis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the states and inputs that obey the plain equation under this hypothesis, and signals to project out."""
    x, u = (signal - signal[0] for signal in (filled(log.x), filled(log.u)))
    rows = np.arange(len(x))[:, None]
    if hypothesis.kind == "drift":
        return x, u, np.nan_to_num(log.t)[:, None]
    if hypothesis.kind == "delay":
        # What the inputs were before the log, or after it, is not known.
        unknown = np.arange(int(np.ceil(abs(hypothesis.rows))))
        late = np.where([hypothesis.alone in (None, k) for k in range(u.shape[1])], delayed(u, hypothesis.rows), u)
        return x, late, 1.0 * (rows == (unknown if hypothesis.rows > 0 else len(x) - 2 - unknown))
    keep = np.exp(-1 / hypothesis.rows)
    mean = hypothesis.rows * (1 - keep)  # of the lag's free response over a step
    u = u + mean * (first_order(u.T, 0.0, 1 - keep, keep).T - u)
    if hypothesis.kind == "filter":
        # All other signals through the same lag obey the plant's equation with the filtered one.
        others = np.arange(x.shape[1]) != hypothesis.state
        x[:, others] = first_order(x[:, others].T, 1 - mean, mean - keep, keep).T
    return x, u, keep ** np.minimum(rows, 200 * hypothesis.rows)
