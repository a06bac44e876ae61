"""The state equation fitted again under other accounts of the log: a dead time, a lag, a filtered sensor, drift."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from neuroctl.base.quantities import counted
from neuroctl.base.systems import System
from neuroctl.logs.log import Log
from neuroctl.models import rivals
from neuroctl.models.signals import filled
from neuroctl.models.states.estimated import redundancy
from neuroctl.models.states.fit import Fit, energy, fit
from neuroctl.models.states.windows import Equations, Steps, equations, has_rank, orthonormal
from neuroctl.scenario.internal_model import Exosystem

Kind = Literal["delay", "lag", "filter", "drift"]
# In rows.
_DELAYS = (0.5, 1, 1.5, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 48)
_LAGS = (0.5, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
# Twice the log of the likelihood ratio from which an account is ruled out, or rules out the plain one.
_RULED_OUT, _DECISIVE = 14.0, 40.0
# A rival's dead time or lag is taken this much longer, for what lies between two that were tried.
_BETWEEN = 1.25


@dataclass(frozen=True)
class Account:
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
        (n, size), seconds = G.shape, _BETWEEN * self.rows * step
        plain = System(G[:, :n], G[:, n:], np.eye(n), np.zeros((n, size - n)))
        if self.kind == "drift":
            return plain
        part = rivals.dead_time(seconds) if self.kind == "delay" else rivals.lag(seconds)
        if self.kind == "filter":
            return rivals.in_series(plain, rivals.side_by_side([part if k == self.state else None for k in range(n)]))
        parts = [part if self.alone in (None, k) else None for k in range(size - n)]
        return rivals.in_series(rivals.side_by_side(parts), plain)


@dataclass(frozen=True, eq=False)
class Finding:
    account: Account
    G: np.ndarray
    against: float  # the evidence against it, beside the plain account
    support: float  # the evidence for it
    left: float  # the share of the plain account's misfit that it leaves, in the state where it helps most

    @property
    def possible(self) -> bool:
        return self.against < _RULED_OUT

    @property
    def decisive(self) -> bool:
        return self.support > _DECISIVE and self.left < 0.6


class Alternatives:
    def __init__(self, logs: Sequence[Log], exosystem: Exosystem, window: float) -> None:
        steps, (n, m, _) = [Steps(log, exosystem) for log in logs], logs[0].sizes
        self.logs, self.h = logs, logs[0].sample_time
        rows = sum(len(part.h) for part in steps)
        # Narrow windows see what is quick, and wide ones see through the noise.
        wide = min(max(window / 2, 4 * self.h), rows * self.h / (4 * (n + m) + 16))
        candidates = [
            equations(steps, half) for half in sorted({max(wide, self.h), max(wide / 4, self.h)}, reverse=True)
        ]
        self.plain = [fit(own) for own in candidates if own.spare >= n + m + 6 and has_rank(own)]

    def all(self) -> Iterator[Finding]:
        """Yield the accounts of each family, as far as they stay possible or keep improving."""
        (n, m, _), rows = self.logs[0].sizes, max(len(log.t) for log in self.logs)
        families = [[Account("delay", d) for d in _DELAYS], [Account("lag", d) for d in _LAGS], [Account("drift")]]
        families += [[Account("filter", d, k) for d in _LAGS] for k in range(n)]
        families += [[Account("delay", d, alone=k) for d in _DELAYS[1:]] for k in range(m) if m > 1]
        for family in families:
            strikes, last = 0, 0.0
            for account in family:
                if strikes == 2 or account.rows > rows / 6 or (found := self.judged(account)) is None:
                    break
                yield found
                strikes, last = 0 if found.possible or found.against < last else strikes + 1, found.against

    def judged(self, account: Account) -> Finding | None:
        findings = []
        for plain in self.plain:
            if (found := self._at(plain, account)) is not None:
                findings.append(found)
                if found.against > 10 * _RULED_OUT and not found.support > 0:
                    break
        if not findings:
            return None
        best = max(findings, key=lambda found: found.support)
        return replace(best if best.decisive else findings[0], against=max(found.against for found in findings))

    def _at(self, plain: Fit, account: Account) -> Finding | None:
        other = self._fit(plain.equations, account)
        if other is None:
            return None
        counts = other.equations.spare / redundancy(plain.residual)
        ratios = np.log(_variance(other, plain) / _variance(plain, plain))
        if account.kind != "filter":
            against = float(counts @ ratios)
            return Finding(account, other.G, against, -against, float(np.exp(ratios.min())))
        # Filtering the other signals also takes their noise, which is no evidence. So judge each way with the doubt.
        alike = self._fit(plain.equations, replace(account, state=-1)) or plain
        gains = np.log(_variance(other, plain) / _variance(alike, plain))
        support = float(-counts @ np.minimum(gains, 0.0) - counts @ np.maximum(ratios, 0.0))
        against = float(counts @ np.maximum(ratios, 0.0) + counts @ np.minimum(np.maximum(gains, ratios), 0.0))
        return Finding(account, other.G, against, support, float(np.exp(np.maximum(gains, ratios).min())))

    def _fit(self, plain: Equations, account: Account) -> Fit | None:
        blocks, bases = [], []
        for part, weights, basis in zip(plain.steps, plain.weights, plain.exogenous, strict=True):
            x, u, start = _signals(part.log, account)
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


def _variance(own: Fit, plain: Fit) -> np.ndarray:
    """With a floor, below which a residual is the fit's own rounding and quadrature."""
    return (energy(own.residual) + 1e-12 * energy(plain.targets)) / own.equations.spare


def delayed(inputs: np.ndarray, rows: float) -> np.ndarray:
    """Return the inputs' means over each step, if they act so many rows late."""
    places = np.arange(len(inputs))
    return np.column_stack([np.interp(places - rows, places, column) for column in filled(inputs).T])


def _signals(log: Log, account: Account) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the states and inputs that obey the plain equation under this account, and signals to project out."""
    from scipy.signal import lfilter

    x, u = (own - own[0] for own in (filled(log.x), filled(log.u)))
    rows = np.arange(len(x))[:, None]
    if account.kind == "drift":
        return x, u, np.nan_to_num(log.t)[:, None]
    if account.kind == "delay":
        # What the inputs were before the log, or after it, is not known.
        unknown = np.arange(int(np.ceil(abs(account.rows))))
        late = np.where([account.alone in (None, k) for k in range(u.shape[1])], delayed(u, account.rows), u)
        return x, late, 1.0 * (rows == (unknown if account.rows > 0 else len(x) - 2 - unknown))
    keep = np.exp(-1 / account.rows)
    mean = account.rows * (1 - keep)  # of the lag's free response over a step
    u = u + mean * (lfilter([0, 1 - keep], [1, -keep], u, axis=0) - u)
    if account.kind == "filter":
        # All other signals through the same lag obey the plant's equation with the filtered one.
        others = np.arange(x.shape[1]) != account.state
        x[:, others] = lfilter([1 - mean, mean - keep], [1, -keep], x[:, others], axis=0)
    return x, u, keep ** np.minimum(rows, 200 * account.rows)
