"""One agent with its nearest ancestors, as one linear system, and the gains from all that enters it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import islice

import networkx as nx
import numpy as np
from scipy import linalg

from neuroctl.base.systems import System
from neuroctl.certificates.constant_error import ErrorLoop, fading_to_peaks, frequency_grid
from neuroctl.certificates.local_loop import LocalLoop
from neuroctl.certificates.peak_gain import InputSets, peak_gains
from neuroctl.scenario.game import Game
from neuroctl.scenario.options import REALIZATIONS

_STATES_AN_AGENT = 12


@dataclass(frozen=True, eq=False)
class Peaks:
    """One agent's peaks of [e; y; z1; z3] are at most spikes[realization] + gain · (the unknown peaks)[columns]."""

    spikes: dict[str, np.ndarray]
    gain: np.ndarray
    columns: np.ndarray
    errors: list[tuple[int, LocalLoop, System]]  # for each agent's d1: its column, its loop, and its way to the rows
    rest: list[tuple[int, float]] | None = None  # if set, (unknown, weight) of the bound on the agent's own d1


def with_constant_errors(
    peaks: Peaks, name: str, loop: LocalLoop, game: Game, first: Mapping[str, int], rate: float
) -> Peaks:
    """Return the gains if each agent's unknown for z1 stands for the part of d1 that its own spikes do not cause.

    That unknown is a fading size, at this rate or a higher one.
    """
    spikes, gain = dict(peaks.spikes), peaks.gain.copy()
    if peaks.errors:
        # On a cycle, an agent's own poles are not among the neighbourhood's.
        systems = [peaks.errors[0][2], *(replace(onward, A=own.A) for _, own, onward in peaks.errors)]
        frequencies = frequency_grid(systems, rate)
    for column, own, onward in peaks.errors:
        gain[:, column] = fading_to_peaks(onward, rate)
        added = ErrorLoop(own, rate).from_spikes(onward, frequencies)
        spikes = {kind: spikes[kind] + added[kind] for kind in spikes}
    rest = []
    if loop.outputs[1]:
        heard, outputs = ErrorLoop(loop, rate).rest()
        rest.append((first[name] + loop.outputs[0] + 1, outputs))
        for other, block in game.costs[name].R_ij.items():
            rest += [(first[other] + k, weight) for k, weight in enumerate(heard @ np.abs(block))]
    return replace(peaks, spikes=spikes, gain=gain, rest=rest)


def neighbourhood(game: Game, loops: Mapping[str, LocalLoop], name: str, width: int) -> list[str]:
    """Return the agent, then its nearest ancestors that have its step: fewer than `width` if they have many states."""
    alike = nx.subgraph_view(game.graph, filter_node=lambda other: loops[other].step == loops[name].step)
    nearest = [name, *(ancestor for _, ancestor in islice(nx.bfs_edges(alike, name, reverse=True), width - 1))]
    states = np.cumsum([len(loops[member].A) for member in nearest])
    return nearest[: max(1, int((states <= _STATES_AN_AGENT * width).sum()))]


def peaks_of(members: list[str], loops: Mapping[str, LocalLoop], game: Game, first: Mapping[str, int]) -> Peaks:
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
    gains = peak_gains(A, B, C, D, InputSets(sizes, ~np.isin(roles, REALIZATIONS)), own.step)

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
    inputs = np.hsplit(B, np.cumsum(sizes)[:-1])
    errors = [
        (column, loops[owners[group]], System(A, inputs[group], C, np.zeros((len(C), sizes[group])), own.step))
        for column, (group, _, _) in enumerate(terms)
        if roles[group] == "d1"
    ]
    return Peaks(spikes, gains[0][:, groups.astype(int)] * weights, columns.astype(int), errors)


def _joined(blocks: list[np.ndarray]) -> np.ndarray:
    return blocks[0] if len(blocks) == 1 else linalg.block_diag(*blocks)
