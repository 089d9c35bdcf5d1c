"""Maximize a function of the SINRs by damped Gauss-Newton steps on the phases, and on a downlink's precoder.

At high SNR, only a thin, curved set of points has low enough interference, and gradient steps along it are tiny. These
steps know its width from the links' Jacobian. They follow its curve with corrections that reuse the factorization: one
as a rule, and more where the set is very thin.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risnet.solution import Solution
from risnet.solvers.ascent.least_squares import DampedLeastSquares
from risnet.solvers.core.driver import IterativeSolver, PointIterate, State
from risnet.support.batching import choose
from risnet.support.blocks import is_readable
from risnet.support.phasors import inner, project
from risnet.support.renamed import also_called_v
from risnet.systems.features import Feature
from risnet.systems.links import Links
from risnet.systems.rates import by_link

TINY = 1e-20  # keeps the log of a zero gain finite
COSTLY_CORRECTIONS = 2  # of a step, where the gains at each point take a factorization


@dataclass(frozen=True)
class Utility:
    """A smooth function of the receivers' signal S and disturbance D (interference plus noise)."""

    value: Tensor  # [B]
    shares: Tensor  # [B, K]: the slope of the value in each log SINR
    signal: Tensor  # [B, K]
    disturbance: Tensor  # [B, K]
    stiffness: Tensor | None = None  # [B, K]: the value's curvature as one log SINR leaves the others
    guard: float = 0.0  # a share by which every receiver resists new interference, even one that counts for nothing now
    pooling: Tensor | None = None  # [B, C, K]: the slope of a user's one log SINR in that of each channel or stream


@dataclass(frozen=True)
class AscentState(PointIterate):
    gains: Tensor  # [B, K, K]
    columns: Tensor  # [B, N, K, J]: the links, element by element
    damping: Tensor  # [B]
    move: Tensor  # [B, P]: the last move
    free: Tensor  # [B, P]: 1 for the parameters that may move, else 0
    overshot: Tensor  # [B]: whether the last step promised a gain, but was too long to be taken


class SecondOrderSolver(IterativeSolver[State]):
    """It ends by taking out the rounding that its moves have gathered."""

    features = Feature.ANY_SYSTEM | Feature.OTHER_SURFACE

    @also_called_v
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        solution = super().solve(links, start, history)
        return solution.at(links.nearest(solution.point))


class GaussNewtonSolver(SecondOrderSolver[AscentState]):
    """The step. Subclasses say what is maximized, and how that changes with the iteration."""

    objective: str
    features = SecondOrderSolver.features | Feature.SHARED  # shared pairs are just more rows of the same least squares
    momentum, first_damping, corrections = 0.5, 0.3, 6

    def utility(self, gains: Tensor, weights: Tensor, iteration: int) -> Utility:
        """The function that step number `iteration` raises."""
        raise NotImplementedError

    @also_called_v
    def start(self, links: Links, point: Tensor) -> AscentState:
        free = torch.ones_like(links.influence(point))
        damping, overshot = self.first_damping * free[:, 0], free[:, 0] < 0
        return AscentState(links, point, links.gains(point), links.columns(), damping, 0 * free, free, overshot)

    def resumed(self, state: AscentState, point: Tensor, free: Tensor) -> AscentState:
        """The state from which to go on at another point, moving only the entries that are marked `free`."""
        damping = state.damping.clamp(max=1)
        return replace(state, point=point, gains=state.links.gains(point), move=0 * free, damping=damping, free=free)

    def model_at(self, state: AscentState) -> "StepModel":
        """The model that a step from there would solve."""
        return StepModel(state, self.utility(state.gains, state.links.weights, self.warm_up))

    def step(self, state: AscentState, iteration: int) -> AscentState:
        links = state.links
        here = self.utility(state.gains, links.weights, iteration)
        model = StepModel(state, here)

        def visit(move: Tensor) -> tuple[AscentState, Utility]:
            moved = links.move(state.point, move)
            gains = links.gains(moved)
            return replace(state, point=moved, gains=gains, move=move), self.utility(gains, links.weights, iteration)

        drift = self.momentum * state.move
        planned = drift + model.solve(model.residual + model.apply(drift))
        best, there = visit(planned)
        value, correcting = there.value, torch.ones_like(there.value, dtype=torch.bool)
        shrinkage = (4 * planned.square().mean(-1)).clamp(max=1)  # about what a correction leaves of the loss
        trial = best
        for _ in range(self.corrections if links.is_linear else COSTLY_CORRECTIONS):
            surprise = model.change(trial.gains, there) - model.apply(trial.move)
            trial, there = visit(planned + model.solve(surprise))
            recovered = there.value - value
            correcting = correcting & (recovered > 0)
            best, value = choose(correcting, trial, best), torch.where(correcting, there.value, value)
            correcting = correcting & ((value < here.value) | (recovered * shrinkage > 0.1 * (value - here.value)))
            if is_readable() and not correcting.any():
                break

        gained = value >= here.value
        promise = -inner(model.residual, model.apply(planned - drift))
        best = choose(gained, best, replace(state, move=torch.zeros_like(planned)))
        return replace(
            best,
            damping=torch.where(gained, 0.6 * state.damping, 4 * state.damping).clamp(1e-4, 1e6),
            overshot=~gained & (promise > self.tolerance) & (state.damping < 1e4),
        )

    def undecided(self, state: AscentState) -> Tensor:
        return state.overshot


class StepModel:
    """The utility near the point as -|J move + residual|^2 - sum_n curvature[n] move[n]^2, with a row for each link.

    An interfering link's row wants its gain at zero. A desired link's row is rotated so that its real part
    is the amplitude, which wants to grow. The imaginary part, a mere change of phase, is put to another
    use: it carries the utility's stiffness.
    """

    def __init__(self, state: AscentState, utility: Utility) -> None:
        """With shares s, signals S and disturbances D, the rows are

        interfering:  sqrt(s / D) gain
        desired:      sqrt(s / S) (|gain| - 2 sqrt(S)),  which matches s log S to second order
        """
        (links, columns), gains = state.links.with_columns(state.point, state.columns), state.gains
        self.gains, self.utility = gains, utility
        own, cross = utility.shares / utility.signal, utility.shares / utility.disturbance
        heading = project(gains.diagonal(dim1=-2, dim2=-1)).conj()
        guarded = (cross + utility.guard / utility.disturbance).sqrt()  # steeper rows of the same slope
        self.weights = by_link(own.sqrt() * heading, guarded.to(gains.dtype))
        self.residual = (by_link(-own.sqrt() * heading, (cross / (guarded + TINY)).to(gains.dtype)) * gains).flatten(1)

        # An element moves on a curve, so a long step gains less than the Jacobian promises.
        concavity = links.concavity(state.point, gains, gains.conj() * by_link(own, -cross))
        damping = state.damping.unsqueeze(-1) * (
            utility.shares.flatten(1).sum(-1, keepdim=True) * links.influence(state.point) + TINY
        )
        curvature = concavity.clamp_min(0) + damping
        self.scale = curvature.rsqrt() * state.free  # in these units every parameter's curvature is 1
        self.inverse_scale = curvature.sqrt() * state.free
        self.system = DampedLeastSquares(self._rows(links.jacobian(state.point, columns, self.scale)))

    def _rows(self, jacobian: Tensor) -> Tensor:
        """Change the gains' Jacobian into that of the rows, in place unless autograd needs it."""
        stiffness_rows = None if self.utility.stiffness is None else self._spread(self._log_sinr_slopes(jacobian))
        weights = self.weights.flatten(1).unsqueeze(1)
        jacobian = jacobian * weights if torch.is_grad_enabled() else jacobian.mul_(weights)
        desired = jacobian.unflatten(-1, self.gains.shape[1:]).diagonal(dim1=-2, dim2=-1)
        if stiffness_rows is None:
            desired.imag.zero_()
        else:
            desired.imag.copy_(stiffness_rows)
        return jacobian

    def solve(self, residual: Tensor) -> Tensor:
        return self.scale * self.system.solve(residual)

    def inverse(self, gradient: Tensor) -> Tensor:
        """The inverse of the model's curvature, times any `[B, P]`."""
        scaled = self.scale * gradient
        return self.scale * (scaled + self.system.solve(self.system.apply(scaled)))

    def apply(self, move: Tensor) -> Tensor:
        return self.system.apply(move * self.inverse_scale)

    def change(self, gains: Tensor, utility: Utility) -> Tensor:
        """How the rows have really changed at another point, for comparison with `apply`."""
        old = self.utility
        change = self.weights * (gains - self.gains)
        own = torch.view_as_real(change.diagonal(dim1=-2, dim2=-1))
        own[..., 0] = old.shares.sqrt() * ((utility.signal / old.signal).sqrt() - 1)
        own[..., 1].zero_()
        if old.stiffness is not None:
            moved = (utility.signal / old.signal * old.disturbance / utility.disturbance).log()
            own[..., 1] = self._spread(moved.unsqueeze(1)).squeeze(1)
        return change.flatten(1)

    def _log_sinr_slopes(self, jacobian: Tensor) -> Tensor:
        """`[B, N, K]`, from the Jacobian of the gains."""
        slopes = self.gains.conj() * by_link(2 / self.utility.signal, -2 / self.utility.disturbance)
        if slopes.ndim > 3:
            parts = torch.view_as_real(jacobian).view(*jacobian.shape[:2], *slopes.shape[1:-1], -1)
            return torch.linalg.vecdot(parts, torch.view_as_real(slopes.conj_physical()).flatten(-2).unsqueeze(1))
        own_row = torch.eye(slopes.shape[-1], dtype=slopes.dtype, device=slopes.device).unsqueeze(1)
        return (jacobian @ (slopes.unsqueeze(-1) * own_row).flatten(1, 2)).real

    def _spread(self, changes: Tensor) -> Tensor:
        """The stiffness rows for changes `[B, any, K]` of the log SINRs."""
        stiffness, shares, pooling = self.utility.stiffness, self.utility.shares, self.utility.pooling
        assert stiffness is not None
        if pooling is None:
            return (changes - changes @ shares.unsqueeze(-1)) * (stiffness / 2).sqrt().unsqueeze(1)
        each = changes.reshape(*changes.shape[:2], *pooling.shape[1:])
        mean = (each * shares.view_as(pooling).unsqueeze(1)).sum((-2, -1)).unsqueeze(-1)
        size = (stiffness / (2 * pooling.shape[1])).sqrt().unsqueeze(1)
        rows = ((each * pooling.unsqueeze(1)).sum(-2) - mean) * size
        return rows.unsqueeze(-2).expand_as(each).reshape_as(changes)  # a user's row is spread evenly over its parts
