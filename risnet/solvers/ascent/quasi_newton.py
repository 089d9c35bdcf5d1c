"""Limited-memory BFGS on the phases, for any objective that autograd can differentiate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from risnet.batching import choose
from risnet.channels.links import Links
from risnet.solvers.driver import Iterate, IterativeSolver
from risnet.solvers.objectives import score
from risnet.solvers.stage import BOTH

MEMORY = 12

Merit = Callable[[Any, Tensor], Tensor]  # of a `Channel` and v


@dataclass(frozen=True)
class QuasiNewtonState(Iterate):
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

    systems = BOTH
    native = False  # autograd does not work in inference mode

    def __init__(self, objective: Merit, max_iterations: int = 1000, tolerance: float = 1e-5) -> None:
        super().__init__(max_iterations, tolerance, patience=25, check_every=5)
        self.objective = objective

    def start(self, links: Links, v: Tensor) -> QuasiNewtonState:
        value, gradient = self._evaluate(links, v)
        empty = gradient.new_zeros(len(v), MEMORY, gradient.shape[-1])
        scale = 0.1 / gradient.norm(dim=-1).clamp_min(1e-30)
        return QuasiNewtonState(links, v, value, gradient, empty, empty, scale, torch.ones_like(scale))

    def progress(self, state: QuasiNewtonState) -> Tensor:
        return state.value

    def step(self, state: QuasiNewtonState, iteration: int) -> QuasiNewtonState:
        move = state.length.unsqueeze(-1) * _direction(state)
        v = state.links.move(state.v, move)
        value, gradient = self._evaluate(state.links, v)
        moved = replace(state, v=v, value=value, gradient=gradient, length=(2 * state.length).clamp(max=1))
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

    def _evaluate(self, links: Links, v: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            turn = torch.zeros_like(links.reach(v), requires_grad=True)
            value = score(self.objective, links, links.move(v, turn))
            if not isinstance(value, Tensor) or value.shape != v.shape[:1] or not value.requires_grad:
                raise ValueError("the objective must return one real number a sample, differentiable in v")
            return value.detach().to(turn.dtype), torch.autograd.grad(value.sum(), turn)[0]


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
