"""Limited-memory BFGS on the phases, for any objective that autograd can differentiate."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risnet.solvers.driver import IterativeSolver, PointIterate
from risnet.solvers.objectives import ObjectiveFunction, score
from risnet.solvers.stage import ANY_SYSTEM
from risnet.support.batching import choose
from risnet.systems.links import Links

MEMORY = 12


@dataclass(frozen=True)
class QuasiNewtonState(PointIterate):
    value: Tensor  # [B]
    gradient: Tensor  # [B, P]
    moves: Tensor  # [B, MEMORY, P]: the last steps, newest first
    bends: Tensor  # [B, MEMORY, P]: how far the gradient fell over each
    scale: Tensor  # [B]: the inverse curvature along the newest
    length: Tensor  # [B]: the share of the full step to try


class QuasiNewton(IterativeSolver[QuasiNewtonState]):
    """Climb `objective(channel, v)`, which returns a figure for each sample.

    A step that gains too little is not taken, and the next one is shorter. So each iteration costs one
    evaluation, and no sample waits for another's line search.
    """

    systems = ANY_SYSTEM
    native = False  # autograd does not work in inference mode

    def __init__(self, objective: ObjectiveFunction, max_iterations: int = 1000, tolerance: float = 1e-5) -> None:
        super().__init__(max_iterations, tolerance, patience=25, check_every=5)
        self.objective = objective

    def start(self, links: Links, point: Tensor) -> QuasiNewtonState:
        value, gradient = self._evaluate(links, point)
        empty = gradient.new_zeros(len(point), MEMORY, gradient.shape[-1])
        scale = 0.1 / gradient.norm(dim=-1).clamp_min(1e-30)
        return QuasiNewtonState(links, point, value, gradient, empty, empty, scale, torch.ones_like(scale))

    def progress(self, state: QuasiNewtonState) -> Tensor:
        return state.value

    def step(self, state: QuasiNewtonState, iteration: int) -> QuasiNewtonState:
        move = state.length.unsqueeze(-1) * _direction(state)
        point = state.links.move(state.point, move)
        value, gradient = self._evaluate(state.links, point)
        moved = replace(state, point=point, value=value, gradient=gradient, length=(2 * state.length).clamp(max=1))
        bend = state.gradient - gradient
        curvature = (move * bend).sum(-1)
        taught = replace(
            moved,
            moves=torch.cat([move.unsqueeze(1), state.moves[:, :-1]], 1),
            bends=torch.cat([bend.unsqueeze(1), state.bends[:, :-1]], 1),
            scale=curvature / bend.square().sum(-1),
        )
        moved = choose(curvature > 1e-30, taught, replace(moved, scale=2 * state.scale))
        gained = value - state.value > 1e-4 * (move * state.gradient).sum(-1)
        return choose(gained, moved, replace(state, length=state.length / 4))

    def _evaluate(self, links: Links, point: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            step = torch.zeros_like(links.influence(point), requires_grad=True)
            value = score(self.objective, links, links.move(point, step))
            if not isinstance(value, Tensor) or value.shape != point.shape[:1] or not value.requires_grad:
                raise ValueError("the objective must return one real number a sample, differentiable in v")
            return value.detach().to(step.dtype), torch.autograd.grad(value.sum(), step)[0]


def _direction(state: QuasiNewtonState) -> Tensor:
    """The two-loop recursion. Empty places in the memory change nothing."""
    weights = (state.moves * state.bends).sum(-1, keepdim=True).reciprocal().nan_to_num(0, 0, 0)
    pairs = list(zip((weights * state.moves).unbind(1), state.moves.unbind(1), state.bends.unbind(1), strict=True))
    direction, shares = state.gradient, []
    for weighted, _, bend in pairs:
        shares.append((weighted * direction).sum(-1, keepdim=True))
        direction = direction - shares[-1] * bend
    direction = state.scale.unsqueeze(-1) * direction
    for (_, move, bend), weight, share in reversed(list(zip(pairs, weights.unbind(1), shares, strict=True))):
        direction = direction + (share - weight * (bend * direction).sum(-1, keepdim=True)) * move
    return direction
