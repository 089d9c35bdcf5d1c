"""Limited-memory BFGS on any system and surface. A step costs one gradient, so it grows only as the channels do."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risnet.objectives.named import AnyObjective, as_objective
from risnet.objectives.objective import Objective
from risnet.objectives.own import slope_by_autograd
from risnet.runner.loop import block
from risnet.solution import Solution
from risnet.solvers.core.driver import IterativeSolver, PointIterate
from risnet.support.batching import choose
from risnet.support.blocks import is_readable
from risnet.systems.features import Feature
from risnet.systems.links import Links

LONGEST_STEP = 1.5  # about the radians by which a typical element may turn at once


@dataclass(frozen=True)
class QuasiNewtonState(PointIterate):
    """Gradients and steps are scaled by `reach`, so that all their entries count about alike."""

    reach: Tensor  # [B, P]: 0 for an entry that must not move
    value: Tensor  # [B]
    gradient: Tensor  # [B, P]
    moves: Tensor  # [B, memory, P]: the last steps, oldest first
    falls: Tensor  # [B, memory, P]: how far the gradient fell over each
    scale: Tensor  # [B, 1]: the inverse curvature along the newest
    length: Tensor  # [B, 1]: the share of the full step to try


class QuasiNewton(IterativeSolver[QuasiNewtonState]):
    """Maximize `objective(channel, v)`, which returns a figure for each sample, by autograd.

    A step that gains too little is not taken, and the next one is shorter. So each iteration costs one
    evaluation, and no sample waits for another's line search.
    """

    features = Feature.ALL
    works_on_links = False  # autograd does not work in inference mode
    memory, first_step, only_precoder = 12, 0.1, False
    starts_at_random = True

    def __init__(
        self,
        objective: AnyObjective,
        max_iterations: int = 1000,
        tolerance: float = 1e-5,
        patience: int = 25,
    ) -> None:
        super().__init__(max_iterations, tolerance, patience, check_every=min(patience, 5))
        self.objective = objective

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        solution = super().solve(links, start, history)
        return solution if self.only_precoder else solution.at(links.nearest(solution.point))

    def start(self, links: Links, point: Tensor) -> QuasiNewtonState:
        free = torch.ones_like(links.influence(point))
        if self.only_precoder:
            free[:, : links.geometry.parameters(links.elements)].zero_()
        return self._first_state(links, point, free)

    def resumed(self, state: QuasiNewtonState, point: Tensor, free: Tensor) -> QuasiNewtonState:
        """The state from which to go on at another point, moving only the entries that are marked `free`."""
        return replace(self._first_state(state.links, point, free), scale=state.scale)

    @block
    def _first_state(self, links: Links, point: Tensor, free: Tensor) -> QuasiNewtonState:
        reach = links.influence(point).rsqrt() * free
        value, gradient = self._evaluate(links, point)
        gradient = gradient * reach
        empty = gradient.new_zeros(len(point), self.memory, gradient.shape[-1])
        scale = self.first_step / gradient.norm(dim=-1, keepdim=True).clamp_min(1e-30)
        return QuasiNewtonState(links, point, reach, value, gradient, empty, empty, scale, torch.ones_like(scale))

    def progress(self, state: QuasiNewtonState) -> Tensor:
        return state.value

    def step(self, state: QuasiNewtonState, iteration: int) -> QuasiNewtonState:
        move = _direction(state)
        move = move * (state.length * (LONGEST_STEP / move.norm(dim=-1, keepdim=True)).clamp(max=1))
        point = state.links.move(state.point, move * state.reach)
        value, gradient = self._evaluate(state.links, point)
        gradient = gradient * state.reach
        gained = value - state.value > 1e-4 * (move * state.gradient).sum(-1)

        # Even a step that is not taken shows the curvature along it.
        fall = state.gradient - gradient
        curvature = (move * fall).sum(-1, keepdim=True)
        taught = (curvature > 1e-30) & (gained | (state.length[:, 0] == 1)).unsqueeze(-1)
        moves = torch.cat([state.moves[:, 1:], move.unsqueeze(1)], 1)
        falls = torch.cat([state.falls[:, 1:], fall.unsqueeze(1)], 1)
        if not (is_readable() and taught.all()):
            moves, falls = choose(taught, moves, state.moves), choose(taught, falls, state.falls)
        scale = torch.where(
            taught, curvature / fall.square().sum(-1, keepdim=True), state.scale * (1 + gained[:, None])
        )
        length = torch.where(gained.unsqueeze(-1), (4 * state.length).clamp(max=1), state.length / 4)
        if not (is_readable() and gained.all()):
            point, gradient = choose(gained, point, state.point), choose(gained, gradient, state.gradient)
            value = torch.where(gained, value, state.value)
        return QuasiNewtonState(state.links, point, state.reach, value, gradient, moves, falls, scale, length)

    def _evaluate(self, links: Links, point: Tensor) -> tuple[Tensor, Tensor]:
        return slope_by_autograd(as_objective(self.objective), links, point)


class LBFGS(QuasiNewton):
    """The same for one of our own objectives, with its gradient in closed form.

    Args:
        objective: one that has a `smooth` form.
        max_iterations: the most steps that a sample takes.
        tolerance: the least relative gain that counts.
        patience: a sample has converged after this many steps without such a gain.
        temperature: of the soft minimum, as in `Objective.smooth`.
        only_precoder: leave the surface as it is.
    """

    works_on_links = True
    memory, first_step = 8, 0.5

    def __init__(
        self,
        objective: Objective,
        max_iterations: int,
        tolerance: float = 1e-4,
        patience: int = 4,
        temperature: float = 0.01,
        only_precoder: bool = False,
    ) -> None:
        super().__init__(objective, max_iterations, tolerance, patience)
        self.temperature, self.only_precoder = temperature, only_precoder

    def _evaluate(self, links: Links, point: Tensor) -> tuple[Tensor, Tensor]:
        return as_objective(self.objective).slope(links, point, self.temperature)


def _direction(state: QuasiNewtonState) -> Tensor:
    """The two-loop recursion, with each loop as one triangular solve. Empty places in the memory change nothing."""
    moves, falls, gradient = state.moves, state.falls, state.gradient.unsqueeze(1)
    overlap = moves @ falls.mT
    curvature = overlap.diagonal(dim1=-2, dim2=-1)
    curvature.masked_fill_(curvature == 0, 1)
    first = torch.linalg.solve_triangular(overlap.mT, gradient @ moves.mT, upper=False, left=False)
    middle = state.scale.unsqueeze(-1) * (gradient - first @ falls)
    second = torch.linalg.solve_triangular(
        overlap, curvature.unsqueeze(1) * first - middle @ falls.mT, upper=True, left=False
    )
    return (middle + second @ moves).squeeze(1).nan_to_num(0, 0, 0)
