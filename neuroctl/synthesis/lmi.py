"""The robust LMI in cvxpy, and the check that every returned gain passes."""

import threading
import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from neuroctl.identification.consistent_set import ConsistentSet
from neuroctl.identification.envelope import Envelope
from neuroctl.synthesis.problem import Problem, inverse
from neuroctl.synthesis.riccati import RATE_MARGIN, RiccatiSolution, best_for_one_channel, decay_margin

# An interior-point step costs about the sixth power of the size. Past it, the Riccati solution stands.
# So it does with a step, where the gain's margins were judged on that solution.
_LARGEST_SDP = 20
_SOLVER_LOCK = threading.Lock()


@dataclass(frozen=True, eq=False)
class Solution:
    """In the log's units. (P, H = K P) satisfy the LMI with the multiplier of the data's set equal to one."""

    K: np.ndarray
    P: np.ndarray
    solver: str


@dataclass(frozen=True, eq=False)
class Gain:
    models: ConsistentSet
    solution: Solution
    rate: float
    envelope: Envelope | None = None  # of the logs, once the search is over


def solve(problem: Problem, start: RiccatiSolution, *, optimise: bool = True, quickly: bool = False) -> Solution | None:
    """Return the LMI's optimum or, if that fails the recheck, `start`; None if that fails too.

    `quickly` spares the interior-point solver where a search of one number finds the same optimum.
    """
    candidates = [(start.problem, start.K, "riccati")]
    small = len(problem.A) <= _LARGEST_SDP and not problem.step
    if optimise and small and quickly and len(problem.channels) == 1 and (best := best_for_one_channel(start)):
        candidates.insert(0, (best.problem, best.K, "riccati"))
    elif optimise and small and (optimum := _optimise(start.problem)) is not None:
        candidates.insert(0, (*optimum, "clarabel"))
    for solved, gain, solver in candidates:
        K = solved.gain_in_log_units(gain)
        if (P := _rechecked(problem, solved, K)) is not None:
            return Solution(K, P, solver)
    return None


def _rechecked(problem: Problem, solved: Problem, K: np.ndarray) -> np.ndarray | None:
    """Test the final K on the problem as it was posed, by eigenvalues. A solver's status is never trusted."""
    whitened = problem.transformed(solved.states)
    pairs = zip(solved.channels, whitened.channels, strict=True)
    multipliers = [solved.frequency * (np.linalg.norm(new.left) / np.linalg.norm(old.left)) ** 2 for new, old in pairs]
    closed = np.abs(problem.A) + np.abs(problem.B) @ np.abs(K)
    rounding = (
        20 * np.finfo(float).eps * np.linalg.norm(np.abs(inverse(solved.states)) @ closed @ np.abs(solved.states), 2)
    )
    if not decay_margin(whitened.with_multipliers(multipliers), K @ solved.states) > rounding:
        return None
    return solved.states @ solved.states.T / (multipliers[0] if multipliers else 1.0)


def _optimise(problem: Problem) -> tuple[Problem, np.ndarray] | None:
    """Return the optimum as (the problem in coordinates where P = I and the multipliers are one, K)."""
    import cvxpy as cp

    n, m = problem.B.shape
    shifted = problem.A + RATE_MARGIN * problem.rate * np.eye(n)
    with _SOLVER_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        program = _program(n, m, tuple(len(channel.right) for channel in problem.channels))
        values = {"G": np.c_[shifted, problem.B], "cost": problem.cost}
        for k, (left, right) in enumerate(problem.channels):
            values |= {f"Q{k}": left @ left.T, f"W{k}": right}
        for name, value in values.items():
            program.param_dict[name].value = value
        try:
            # In these coordinates, refining each step changes nothing and costs a quarter of the time.
            program.solve(
                solver=cp.CLARABEL, warm_start=False, max_threads=1, max_iter=60, iterative_refinement_enable=False
            )
        except cp.SolverError:
            return None
        found = {name: variable.value for name, variable in program.var_dict.items()}
    # The start has P = I, so a worse objective means that the solver went astray.
    if program.value is None or not program.value <= 1.001 * n:
        return None
    P = found["P"]
    multipliers = [float(found[f"mu{k}"]) for k in range(len(problem.channels))]
    if np.linalg.eigvalsh(P)[0] <= 0 or min(multipliers, default=1.0) <= 0:
        return None
    factor = np.linalg.cholesky(P)
    return problem.with_multipliers(multipliers).transformed(factor), np.linalg.solve(factor, found["H"].T).T


@lru_cache(maxsize=16)
def _program(n: int, m: int, ranks: tuple[int, ...]) -> Any:
    """Minimise trace P⁻¹, the worst case of the H2 objective. With Υ = [P; H] and G shifted by the decay rate:

        [ GΥ + (GΥ)ᵀ + Σ μ_k Q_k    (W_k Υ)ᵀ    (cost Υ)ᵀ ]
        [ W_k Υ                     -μ_k I      0         ]  ⪯ 0
        [ cost Υ                    0           -I        ]

    The data are parameters, so agents of one size share one compiled program.
    """
    import cvxpy as cp

    P = cp.Variable((n, n), symmetric=True, name="P")
    H = cp.Variable((m, n), name="H")
    upsilon = cp.vstack([P, H])
    flow = cp.Parameter((n, n + m), name="G") @ upsilon
    corner = flow + flow.T
    rows = []
    diagonal = []
    for k, rank in enumerate(ranks):
        mu = cp.Variable(name=f"mu{k}")
        corner = corner + mu * cp.Parameter((n, n), name=f"Q{k}")
        rows.append(cp.Parameter((rank, n + m), name=f"W{k}") @ upsilon)
        diagonal.append(mu * np.ones(rank))
    border = cp.vstack([*rows, cp.Parameter((n + m, n + m), name="cost") @ upsilon])
    lmi = cp.bmat([[corner, border.T], [border, -cp.diag(cp.hstack([*diagonal, np.ones(n + m)]))]])
    X = cp.Variable((n, n), symmetric=True, name="X")
    return cp.Problem(cp.Minimize(cp.trace(X)), [lmi << 0, cp.bmat([[X, np.eye(n)], [np.eye(n), P]]) >> 0])
