"""Maximize a function of the SINRs by damped Gauss-Newton steps on the phases.

At high SNR the rates lie along narrow curved ridges, on which the interference stays small. First-order
methods crawl there. These steps know the ridge's width from the links' Jacobian, and follow its bend with
a second-order correction.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risnet.batching import choose
from risnet.channels.links import Links
from risnet.solvers.ascent.least_squares import DampedLeastSquares
from risnet.solvers.driver import Iterate, IterativeSolver
from risnet.solvers.objectives import CRITERIA, by_link
from risnet.torus import phasor, project

TINY = 1e-20  # keeps a silent link's log finite


@dataclass(frozen=True)
class Utility:
    """A smooth function of the receivers' signal S and disturbance D (interference plus noise)."""

    value: Tensor  # [B]
    shares: Tensor  # [B, K]: the slope of the value in each log SINR
    signal: Tensor  # [B, K]
    disturbance: Tensor  # [B, K]
    stiffness: Tensor | None = None  # [B, K]: the value's curvature as one log SINR leaves the others


@dataclass(frozen=True)
class AscentState(Iterate):
    gains: Tensor  # [B, K, K]
    columns: Tensor  # [B, N, K * K]: the links, element by element
    damping: Tensor  # [B]
    turn: Tensor  # [B, N]: the last move
    free: Tensor  # [B, N]: 1 for the elements that may move, else 0


class GaussNewtonSolver(IterativeSolver[AscentState]):
    """The step. Subclasses say what is maximized, and how that changes with the iteration."""

    objective: str
    momentum = 0.5

    def utility(self, gains: Tensor, weights: Tensor, iteration: int) -> Utility:
        """The function that step number `iteration` climbs."""
        raise NotImplementedError

    def start(self, links: Links, v: Tensor) -> AscentState:
        columns = links.dense().flatten(1, 2).mT.contiguous()
        ones = torch.ones_like(v.real)
        return AscentState(links, v, links.gains(v), columns, 0.3 * ones[:, 0], 0 * ones, free=ones)

    def progress(self, state: AscentState) -> Tensor:
        return CRITERIA[self.objective](state.gains, state.links.weights)

    def step(self, state: AscentState, iteration: int) -> AscentState:
        links, v = state.links, state.v
        here = self.utility(state.gains, links.weights, iteration)
        model = _Model(state, here)

        def visit(turn: Tensor) -> tuple[AscentState, Utility]:
            moved = project(v * phasor(turn))
            gains = links.gains(moved)
            return replace(state, v=moved, gains=gains, turn=turn), self.utility(gains, links.weights, iteration)

        drift = self.momentum * state.turn
        turn = drift + model.solve(model.residual + model.apply(drift))
        trial, there = visit(turn)
        surprise = model.change(trial.gains, there) - model.apply(turn)
        corrected, beyond = visit(turn + model.solve(surprise))

        gained = torch.maximum(there.value, beyond.value) >= here.value
        best = choose(beyond.value > there.value, corrected, trial)
        best = choose(gained, best, replace(state, turn=torch.zeros_like(turn)))
        return replace(best, damping=torch.where(gained, 0.6 * state.damping, 4 * state.damping).clamp(1e-4, 1e6))


class _Model:
    """The utility near v as -|J turn + residual|^2 - sum_n curvature[n] turn[n]^2, with a row for each link.

    An interfering link's row wants its gain at zero. A desired link's row is rotated so that its real part
    is the amplitude, which wants to grow. The imaginary part, a mere change of phase, is put to another
    use: it carries the utility's stiffness.
    """

    def __init__(self, state: AscentState, utility: Utility) -> None:
        links, gains = state.links, state.gains
        self.gains, self.utility = gains, utility
        own, cross = utility.shares / utility.signal, utility.shares / utility.disturbance
        heading = project(gains.diagonal(dim1=-2, dim2=-1)).conj()
        self.weights = by_link(own.sqrt() * heading, cross.sqrt())
        residual = self.weights * gains
        residual.diagonal(dim1=-2, dim2=-1).neg_()
        self.residual = residual.flatten(1)

        # The torus bends: turning an element shortens its pull along the gradient.
        pull = (links.combine(gains.conj() * by_link(own, -cross)) * state.v).real
        typical = utility.shares.sum(-1, keepdim=True) / links.elements + TINY
        self.scale = (pull.clamp_min(0) + state.damping.unsqueeze(-1) * typical).rsqrt() * state.free
        self.inverse_scale = torch.where(self.scale > 0, self.scale, torch.inf).reciprocal()

        jacobian = state.columns * (1j * self.scale * state.v).unsqueeze(-1)
        slots = torch.view_as_real(jacobian)[:, :, :: links.users + 1, 1]
        spread = 0 if utility.stiffness is None else self._spread(self._log_sinr_slopes(jacobian))
        jacobian *= self.weights.flatten(1).unsqueeze(1)
        slots[:] = spread
        self.system = DampedLeastSquares(jacobian)

    def solve(self, residual: Tensor) -> Tensor:
        return self.scale * self.system.solve(residual)

    def apply(self, turn: Tensor) -> Tensor:
        return self.system.apply(turn * self.inverse_scale)

    def change(self, gains: Tensor, utility: Utility) -> Tensor:
        """How the rows have really changed at another point, for comparison with `apply`."""
        old = self.utility
        change = self.weights * (gains - self.gains)
        own = torch.view_as_real(change.diagonal(dim1=-2, dim2=-1))
        own[..., 0] = old.shares.sqrt() * ((utility.signal / old.signal).sqrt() - 1)
        own[..., 1] = 0
        if old.stiffness is not None:
            moved = (utility.signal / old.signal * old.disturbance / utility.disturbance).log()
            own[..., 1] = self._spread(moved.unsqueeze(1)).squeeze(1)
        return change.flatten(1)

    def _log_sinr_slopes(self, jacobian: Tensor) -> Tensor:
        """`[B, N, K]`, from the Jacobian of the gains."""
        slopes = self.gains.conj() * by_link(2 / self.utility.signal, -2 / self.utility.disturbance)
        own_row = torch.eye(slopes.shape[-1], dtype=slopes.dtype, device=slopes.device).unsqueeze(1)
        return (jacobian @ (slopes.unsqueeze(-1) * own_row).flatten(1, 2)).real

    def _spread(self, changes: Tensor) -> Tensor:
        """The stiffness rows for changes `[B, any, K]` of the log SINRs."""
        assert self.utility.stiffness is not None
        mean = changes @ self.utility.shares.unsqueeze(-1)
        return (changes - mean) * (self.utility.stiffness / 2).sqrt().unsqueeze(1)
