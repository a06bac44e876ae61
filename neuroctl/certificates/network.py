"""The ℓ1 certificate for a network, from a set of models for each agent.

Each agent is analysed exactly together with its nearest ancestors. Outputs from further away, and the
model errors, enter as bounded signals, and one sparse linear system closes all those loops. So the cost
is linear in the agents.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

import networkx as nx
import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from neuroctl.certificates.certificate import Certificate
from neuroctl.certificates.local_loop import LocalLoop, local_loop
from neuroctl.certificates.peak_gain import InputSets, UnstableError, peak_gains
from neuroctl.models.consistent_set import Ellipsoid
from neuroctl.scenario.game import Game, listing
from neuroctl.scenario.options import REALIZATIONS
from neuroctl.synthesis.controller import AgentDesign

_SMALL_NETWORK = 40
# Agents in a neighbourhood. A wider one is tighter, and is tried if a narrower one gives no bound.
_WIDTHS = (8, 16, 32)
_STATES_AN_AGENT = 12


@dataclass(frozen=True, eq=False)
class _Peaks:
    """One agent's peaks of [e; y; z1; z3] are at most spikes[realization] + gain · (the unknown peaks)[columns]."""

    spikes: dict[str, np.ndarray]
    gain: np.ndarray
    columns: np.ndarray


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
                peaks[name] = _peaks(_neighbourhood(game, loops, name, width), loops, game, first)
            except UnstableError:
                return _no_bound(f"the loop of agent {name!r} is not stable, or too close to instability to bound")
        constants, coupling = _close(peaks, loops, first)
        if (bounds := _least_solution(coupling, constants)) is not None:
            return {kind: _certificate(game, peaks, kind, bounds[:, k]) for k, kind in enumerate(REALIZATIONS)}
        own = coupling.diagonal()
        if vague := [name for name in loops if own[first[name] + loops[name].outputs[0] :][:2].max() >= 1]:
            return _no_bound(
                f"the log of agent {listing(vague)} pins the plant down well enough for stability, but not for a bound "
                f"on the error: the model error's loop gain is {own.max():.3g}, and must be below 1. Record a longer "
                "log with larger inputs, or lower decay_rate"
            )
        if width >= len(agents):
            break
    return _no_bound(
        "the errors that agents pass to each other could not be bounded. Record longer logs with larger inputs, "
        "or weaken the coupling"
    )


def _no_bound(reason: str) -> dict[str, Certificate]:
    return dict.fromkeys(REALIZATIONS, Certificate(reason=reason))


def _neighbourhood(game: Game, loops: Mapping[str, LocalLoop], name: str, width: int) -> list[str]:
    """Return the agent, then its nearest ancestors: fewer than `width` if they have many states."""
    nearest = [name, *(ancestor for _, ancestor in islice(nx.bfs_edges(game.graph, name, reverse=True), width - 1))]
    states = np.cumsum([len(loops[member].A) for member in nearest])
    return nearest[: max(1, int((states <= _STATES_AN_AGENT * width).sum()))]


def _peaks(members: list[str], loops: Mapping[str, LocalLoop], game: Game, first: Mapping[str, int]) -> _Peaks:
    parts, own = [loops[name] for name in members], loops[members[0]]
    ends = np.cumsum([part.outputs[0] for part in parts])
    rows = {name: slice(end - part.outputs[0], end) for name, part, end in zip(members, parts, ends, strict=True)}
    inside = np.zeros((ends[-1], ends[-1]))
    outside: list[tuple[int, int, float]] = []  # (row of n, unknown peak, |R_ij| entry)
    for name in members:
        for other, block in game.costs[name].R_ij.items():
            if other in rows:
                inside[rows[name], rows[other]] = block
            else:
                outside += [
                    (rows[name].start + r, first[other] + c, abs(v)) for (r, c), v in np.ndenumerate(block) if v
                ]
    external = sorted({row for row, _, _ in outside})

    # Each signal is written as the matrix that takes [all states; all input groups; external n] to it.
    y = np.hstack([_joined([p.C[: p.outputs[0]] for p in parts]), _joined([p.D[: p.outputs[0]] for p in parts])])
    heard = np.hstack([inside @ y, np.eye(len(y))[:, external]])
    A, B = _joined([p.A for p in parts]), _joined([p.B for p in parts])
    flow = np.hstack([A, B, np.zeros((len(A), len(external)))]) + _joined([p.heard for p in parts]) @ heard
    watched = np.zeros((len(own.C), flow.shape[1]))
    watched[:, : len(own.A)], watched[:, len(A) : len(A) + own.D.shape[1]] = own.C, own.D
    p = own.outputs[0]
    watched = np.vstack([game.costs[members[0]].S @ watched[:p] + heard[:p], watched])

    roles = np.array([role for part in parts for role in part.roles] + ["n"] * len(external))
    owners = [name for name, part in zip(members, parts, strict=True) for _ in part.roles]
    sizes = np.array([size for part in parts for size in part.sizes] + [1] * len(external))
    (A, B), (C, D) = np.hsplit(flow, [len(A)]), np.hsplit(watched, [len(A)])
    gains = peak_gains(A, B, C, D, InputSets(sizes, ~np.isin(roles, REALIZATIONS)))

    spikes = {}
    for kind in REALIZATIONS:
        radii = [loops[owners[g]].d2_radius[kind] for g in np.flatnonzero(roles == "d2")]
        spikes[kind] = gains[:, :, roles == kind].sum(axis=2).max(axis=0) + gains[0][:, roles == "d2"] @ radii
    terms: list[tuple[int, int, float]] = [
        (int(g), first[owners[g]] + loops[owners[g]].outputs[0] + (roles[g] == "d3"), 1.0)
        for g in np.flatnonzero(np.isin(roles, ("d1", "d3")))
    ]
    terms += [(len(owners) + external.index(row), column, weight) for row, column, weight in outside]
    groups, columns, weights = np.array(terms).reshape(-1, 3).T
    return _Peaks(spikes, gains[0][:, groups.astype(int)] * weights, columns.astype(int))


def _joined(blocks: list[np.ndarray]) -> np.ndarray:
    return blocks[0] if len(blocks) == 1 else linalg.block_diag(*blocks)


def _close(
    peaks: Mapping[str, _Peaks], loops: Mapping[str, LocalLoop], first: Mapping[str, int]
) -> tuple[np.ndarray, sparse.csc_array]:
    """Return (c, G) of b ≤ c + G b for the unknown peaks b, with one column of c for each realization."""
    constants, entries = [], []
    for name, own in peaks.items():
        p, z1, _ = loops[name].outputs
        _, y, *z = np.vsplit(np.column_stack([*own.spikes.values(), own.gain]), [p, 2 * p, 2 * p + z1])
        constant, gain = np.hsplit(np.vstack([y, *(np.linalg.norm(rows, axis=0) for rows in z)]), [len(REALIZATIONS)])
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


def _certificate(game: Game, peaks: Mapping[str, _Peaks], kind: str, bounds: np.ndarray) -> Certificate:
    squares, regrets = 0.0, {}
    for name, own in peaks.items():
        S = game.costs[name].S
        e = (own.spikes[kind] + own.gain @ bounds[own.columns])[: len(S)]
        squares += e @ e
        regrets[name] = float(min(e @ np.abs(np.linalg.inv(S)) @ e, e @ e / np.linalg.eigvalsh(S)[0]) / 2)
    return Certificate(float(np.sqrt(squares)), max(regrets.values()), regrets)
