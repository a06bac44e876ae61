"""The ℓ1 certificate for a network, from a set of models for each agent.

Each agent is analysed exactly together with its nearest ancestors. Outputs from further away, and the
model errors, enter as bounded signals, and one sparse linear system closes all those loops. So the cost
is linear in the agents.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from neuroctl.certificates.certificate import Certificate
from neuroctl.certificates.local_loop import LocalLoop, local_loop
from neuroctl.certificates.neighbourhood import Peaks, neighbourhood, peaks_of, with_constant_errors
from neuroctl.certificates.peak_gain import UnstableError
from neuroctl.models.consistent_set import Ellipsoid
from neuroctl.scenario.game import Game, cycles, listing
from neuroctl.scenario.options import REALIZATIONS
from neuroctl.synthesis.controller import AgentDesign

_SMALL_NETWORK = 40
# Agents in a neighbourhood. A wider one is tighter, and is tried if a narrower one gives no bound.
_WIDTHS = (8, 16, 32)
# Where the model error's own loop gain is above this, its being constant is used too, at these shares of the rates.
_NOTICEABLE, _SHARES = 0.25, (0.9, 0.35)


def certify(agents: Sequence[AgentDesign], game: Game) -> dict[str, Certificate]:
    """Return each realization's certificate, from the data alone."""
    if doubted := [agent for agent in agents if agent.models.doubt]:
        return _no_bound(f"agent {doubted[0].name!r}: {doubted[0].models.doubt}")
    return certify_sets(agents, game, [(agent.models.dynamics, agent.models.outputs) for agent in agents])


def certify_sets(
    agents: Sequence[AgentDesign], game: Game, sets: Sequence[tuple[Ellipsoid, Ellipsoid]], widths: Sequence[int] = ()
) -> dict[str, Certificate]:
    """Return certificates for every plant with [A B] and C in these sets."""
    loops = {agent.name: local_loop(agent, *pair) for agent, pair in zip(agents, sets, strict=True)}
    # Each agent has the unknown peaks [y; ‖z1‖; ‖z3‖].
    first = {name: part.start + 2 * number for number, (name, part) in enumerate(game.slices.items())}
    for width in widths or (_WIDTHS[1:] if len(agents) <= _SMALL_NETWORK else _WIDTHS):
        peaks = {}
        for name in loops:
            try:
                peaks[name] = peaks_of(neighbourhood(game, loops, name, width), loops, game, first)
            except UnstableError:
                return _no_bound(f"the loop of agent {name!r} is not stable, or too close to instability to bound")
        closures = [_Closure(peaks, loops, first)]
        if closures[0].bounds is None or closures[0].own.max() > _NOTICEABLE:
            rates = _least_rates(agents, game)
            for share in _SHARES:
                with suppress(UnstableError):
                    faded = {
                        name: with_constant_errors(own, name, loops[name], game, first, share * rates[name])
                        for name, own in peaks.items()
                    }
                    closures.append(_Closure(faded, loops, first))
        if solved := [closure for closure in closures if closure.bounds is not None]:
            return {
                kind: min((closure.certificate(game, kind) for closure in solved), key=lambda found: found.delta or 0.0)
                for kind in REALIZATIONS
            }
        own = closures[0].own
        vague = [name for name in loops if own[first[name] + loops[name].outputs[0] :][:2].max() >= 1]
        if vague and (len(closures) == 1 or len(agents) == 1):
            return _no_bound(
                f"the log of agent {listing(vague)} pins the plant down well enough for stability, but not for a bound "
                f"on the error: the model error's loop gain is {own.max():.3g}, and must be below 1. Record a longer "
                "log with larger inputs, or lower decay_rate"
            )
        if width >= len(agents):
            break
    mixed = any(len({loops[name].step for name in members}) > 1 for members in cycles(game.graph))
    return _no_bound(
        "the errors that agents pass to each other could not be bounded. Record longer logs with larger inputs, "
        "or weaken the coupling"
        + ". With unlike steps on a cycle, the network's stability is not certain either"
        * mixed
    )


def _no_bound(reason: str) -> dict[str, Certificate]:
    return dict.fromkeys(REALIZATIONS, Certificate(reason=reason))


def _least_rates(agents: Sequence[AgentDesign], game: Game) -> dict[str, float]:
    """Return, for each agent, the least decay rate among it and all that it hears, however indirectly."""
    rates: dict[str, float] = {}
    unset = nx.subgraph_view(game.graph, filter_node=lambda name: name not in rates)
    for agent in sorted(agents, key=lambda agent: agent.decay_rate):
        if agent.name not in rates:
            rates |= dict.fromkeys([agent.name, *nx.descendants(unset, agent.name)], agent.decay_rate)
    return rates


class _Closure:
    """The unknown peaks, once all the loops between the neighbourhoods are closed."""

    def __init__(self, peaks: Mapping[str, Peaks], loops: Mapping[str, LocalLoop], first: Mapping[str, int]) -> None:
        constants, coupling = _close(peaks, loops, first)
        self._peaks, self._first = peaks, first
        self.bounds, self.own = _least_solution(coupling, constants), coupling.diagonal()

    def certificate(self, game: Game, kind: str) -> Certificate:
        assert self.bounds is not None
        bounds, squares, regrets, outputs = self.bounds[:, REALIZATIONS.index(kind)], 0.0, {}, {}
        for name, own in self._peaks.items():
            S = game.costs[name].S
            e = (own.spikes[kind] + own.gain @ bounds[own.columns])[: len(S)]
            squares += e @ e
            regrets[name] = float(min(e @ np.abs(np.linalg.inv(S)) @ e, e @ e / np.linalg.eigvalsh(S)[0]) / 2)
            outputs[name] = bounds[self._first[name] :][: len(S)]
        return Certificate(float(np.sqrt(squares)), max(regrets.values()), regrets, None, outputs)


def _close(
    peaks: Mapping[str, Peaks], loops: Mapping[str, LocalLoop], first: Mapping[str, int]
) -> tuple[np.ndarray, sparse.csc_array]:
    """Return (c, G) of b ≤ c + G b for the unknown peaks b, with one column of c for each realization."""
    constants, entries = [], []
    for name, own in peaks.items():
        p, z1, _ = loops[name].outputs
        _, y, *z = np.vsplit(np.column_stack([*own.spikes.values(), own.gain]), [p, 2 * p, 2 * p + z1])
        constant, gain = np.hsplit(np.vstack([y, *(np.linalg.norm(rows, axis=0) for rows in z)]), [len(REALIZATIONS)])
        if own.rest is not None:
            constant[p], gain[p] = 0.0, 0.0
            unknowns, weights = np.array(own.rest).reshape(-1, 2).T
            entries.append((weights, np.full(len(weights), first[name] + p), unknowns.astype(int)))
        constants.append(constant)
        rows, columns = np.nonzero(gain)
        entries.append((gain[rows, columns], first[name] + rows, own.columns[columns]))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    size = sum(map(len, constants))
    return np.vstack(constants), sparse.csc_array((values, (rows, columns)), shape=(size, size))


def _least_solution(G: sparse.csc_array, constants: np.ndarray) -> np.ndarray | None:
    """Return b > 0 with b > c + G b. For G ≥ 0 that proves ρ(G) < 1, and bounds every solution of b ≤ c + G b."""
    try:
        # Without row exchanges, elimination on an M-matrix only adds terms of one sign, whatever their scale.
        factors = splu(
            sparse.eye_array(G.shape[0], format="csc") - G, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0
        )
    except RuntimeError:
        return None
    with np.errstate(all="ignore"):
        bounds = factors.solve(constants + 1e-8 * np.abs(factors.solve(constants)) + 1e-300)
        return bounds if ((bounds > 0) & (bounds < 1e140) & (bounds > constants + G @ bounds)).all() else None
