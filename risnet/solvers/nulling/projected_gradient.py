"""Projected gradient descent on the total interference, the paper's baseline for nulling."""

import math
from dataclasses import dataclass

from torch import Tensor

from risnet.metrics import TARGET_DB
from risnet.solvers.core.driver import Iterate
from risnet.solvers.nulling.base import NullingSolver
from risnet.support.checks import number
from risnet.support.phasors import inner, project, squared
from risnet.support.renamed import also_called_v
from risnet.systems.links import Links
from risnet.systems.rates import cross_only

PAPER_ENTRY_POWER = 0.1  # a cascaded entry's mean power in the units in which the paper's first step is 1


@dataclass(frozen=True)
class GradientState(Iterate):
    cross: Tensor  # [B, K, K]: zero on the diagonal; elsewhere the factor to the paper's units


class ProjectedGradient(NullingSolver[GradientState]):
    """Step down the gradient of f = |A v + b|^2 with backtracking, then scale to unit modulus.

    Args:
        max_iterations: the most steps that a sample takes.
        target_db: stop once the maximum ISR is below this.
        sufficient: the share of the promised decrease that a step must achieve; alpha in the paper.
        shrink: the factor by which a rejected step shrinks; beta in the paper.
    """

    block_steps = 40

    def __init__(
        self,
        max_iterations: int = 20_000,
        target_db: float = TARGET_DB,
        sufficient: float = 0.3,
        shrink: float = 0.8,
    ) -> None:
        super().__init__(max_iterations, target_db, tolerance=0.005, patience=500, check_every=20)
        self.sufficient = number("sufficient", sufficient, 0, 0.5)
        self.shrink = number("shrink", shrink, 0.01, 0.99)

    @also_called_v
    def start(self, links: Links, v: Tensor) -> GradientState:
        scale = (PAPER_ENTRY_POWER / squared(links.dense()).mean((1, 2, 3)).clamp_min(1e-30)).sqrt()
        return GradientState(links, v, cross_only(scale.view(-1, 1, 1).expand_as(links.direct)))

    def residual(self, state: GradientState) -> Tensor:
        return (state.cross * state.links.gains(state.v)).flatten(1)

    def step(self, state: GradientState, iteration: int) -> GradientState:
        links, cross = state.links, state.cross
        gradient = 2 * links.adjoint(cross**2 * links.gains(state.v))
        # f is quadratic, so the search's outcome is known: the first power of `shrink` not over `longest`.
        curvature = squared(cross * links.paths.reflect(gradient)).sum((1, 2))
        longest = ((1 - self.sufficient) * inner(gradient, gradient) / curvature).nan_to_num(1, 1)
        length = self.shrink ** (longest.log() / math.log(self.shrink)).ceil().clamp_min(0)
        return GradientState(links, project(state.v - length.unsqueeze(-1) * gradient), cross)
