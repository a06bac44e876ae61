"""The linear part of the controllers, for all agents together."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spiking_controller.arrays import block_diagonal, checked, square
from spiking_controller.law import ControlLaw
from spiking_controller.moves import Moves, Term
from spiking_controller.program import IntegerProgram


class Feedback:
    """The linear part of all agents' controllers:

    e = R y + offset, dζ_i/dt = Pi_i ζ_i + Pi_hat_i e_i, and v_i = K_i [x_i; ζ_i].

    A design's own feedback may also have filters, limits and moves.

    Parameters
    ----------
    K, Pi, Pi_hat : sequences of arrays
        One for each agent.
    R : array or sparse matrix (all outputs, all outputs)
        For set-point control, the identity.
    offset : array (all outputs,)
        For set-point control, minus the target.
    zeta0 : sequence of arrays, optional
        Each agent's ζ at the start. Left out: zero.
    """

    def __init__(
        self,
        *,
        K: Sequence[ArrayLike],
        Pi: Sequence[ArrayLike],
        Pi_hat: Sequence[ArrayLike],
        R: Any,
        offset: ArrayLike,
        zeta0: Sequence[ArrayLike] | None = None,
    ) -> None:
        if not len(K) == len(Pi) == len(Pi_hat) > 0:
            raise ValueError(
                f"K, Pi, Pi_hat: must hold one matrix for each agent (got {len(K)}, {len(Pi)}, {len(Pi_hat)})"
            )
        self.K = [checked("K", gain, None, None) for gain in K]
        self.Pi = [square("Pi", matrix) for matrix in Pi]
        self.Pi_hat = [checked("Pi_hat", hat, len(pi), None) for hat, pi in zip(Pi_hat, self.Pi, strict=True)]
        outputs = sum(hat.shape[1] for hat in self.Pi_hat)
        self.R = sparse.csr_array(R if sparse.issparse(R) else checked("R", R, None, None))
        if self.R.shape != (outputs, outputs):
            raise ValueError(f"R: must have shape {outputs} × {outputs} (got {self.R.shape})")
        self.offset = checked("offset", offset, outputs)
        ends = np.cumsum([len(pi) for pi in self.Pi])
        self.zeta0 = checked("zeta0", np.zeros(ends[-1]) if zeta0 is None else np.concatenate(zeta0), ends[-1])
        parts = zip(self.K, self.Pi, self.Pi_hat, np.split(self.zeta0, ends[:-1]), strict=True)
        self.laws = [
            ControlLaw(K=k, Pi=pi, Pi_hat=hat, zeta0=zeta, bias=np.zeros(len(k))) for k, pi, hat, zeta in parts
        ]
        self.moves = Moves()
        self.programs: Sequence[IntegerProgram] = ()  # the same controllers in integers, to be run in their place

    @classmethod
    def of(cls, laws: Sequence[ControlLaw], R: Any, offset: ArrayLike, moves: Moves) -> "Feedback":
        """Return the feedback of whole control laws.

        Parameters
        ----------
        laws : sequence of ControlLaw
            One for each agent, as `AgentDesign.law()` gives it.
        R : array or sparse matrix (all outputs, all outputs)
            For set-point control, the identity.
        offset : array (all outputs,)
            For set-point control, minus the target.
        moves : Moves
            The move time and the later targets.
        """
        parts = {key: [getattr(law, key) for law in laws] for key in ("K", "Pi", "Pi_hat", "zeta0")}
        feedback = cls(R=R, offset=offset, **parts)
        feedback.laws = list(laws)
        feedback.moves = moves
        return feedback

    def linear_part(self) -> "Feedback":
        """Return the gains and internal models of laws in continuous time, with no limits and no moves."""
        return Feedback(K=self.K, Pi=self.Pi, Pi_hat=self.Pi_hat, R=self.R, offset=self.offset)

    @property
    def impulsive(self) -> bool:
        """Whether every plant gets its spikes as they are, so that the loop is linear in continuous time."""
        return not any(law.holds for law in self.laws)

    def check_fits(self, sizes: Sequence[tuple[int, int, int]]) -> None:
        """Raise unless the plants' (states, inputs, outputs) are the controllers'.

        Parameters
        ----------
        sizes : sequence of (int, int, int)
            One for each plant.
        """
        if len(sizes) != len(self.K):
            raise ValueError(f"plants: must be one for each of {len(self.K)} controllers (got {len(sizes)})")
        for index, (size, law) in enumerate(zip(sizes, self.laws, strict=True)):
            law.check_fits(size, f"plant {index + 1}")

    def gains(self) -> tuple[Any, Any]:
        """Return sparse (K_x, K_ζ) of v = K_x x + K_ζ ζ. With filters, x holds their states too."""
        K_x, K_zeta = zip(*((np.hstack(law.gains[:2]), law.gains[2]) for law in self.laws), strict=True)
        return block_diagonal(K_x), block_diagonal(K_zeta)

    def internal_models(self, dt: float | None) -> tuple[Any, Any]:
        """Return sparse (Pi, Pi_hat), or for a dt the pair of ζ ← Φ ζ + Γ e with e held over the step.

        Parameters
        ----------
        dt : float or None
            In seconds.
        """
        pairs = ((law.Pi, law.Pi_hat) if dt is None else law.internal_model(dt) for law in self.laws)
        Pi, Pi_hat = zip(*pairs, strict=True)
        return block_diagonal(Pi), block_diagonal(Pi_hat)

    def strides(self, dt: float) -> list[int]:
        """Return the steps in each agent's tick.

        Parameters
        ----------
        dt : float
            The time step, in seconds.
        """
        strides = [max(1, round(law.period / dt)) for law in self.laws]
        for law, stride in zip(self.laws, strides, strict=True):
            if law.period and abs(stride * dt / law.period - 1) > 0.005:
                raise ValueError(f"dt: must divide the controller's step of {law.period:g} s (got {dt:g})")
        return strides

    def terms(self, y: np.ndarray, dt: float | None) -> list[Term]:
        """Return what the moves add to the pseudo-gradient, if the outputs start at y.

        Parameters
        ----------
        y : array (all outputs,)
            At the start.
        dt : float or None
            The time step in seconds, or None for continuous time.
        """
        ticks = np.array(self.strides(dt)) * dt if dt else np.zeros(len(self.laws))
        return self.moves.terms(self.R @ y + self.offset, np.repeat(ticks, [law.outputs for law in self.laws]))
