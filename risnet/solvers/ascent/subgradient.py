"""The paper's projected subgradient method for the minimum rate."""

from dataclasses import dataclass

import torch
from torch import Tensor

from risnet.solvers.core.driver import Iterate, IterativeSolver
from risnet.support.checks import number
from risnet.support.phasors import inner, project
from risnet.support.renamed import also_called_v
from risnet.systems.links import Links
from risnet.systems.rates import rate_slopes, rates_of


@dataclass(frozen=True)
class SubgradientState(Iterate):
    gains: Tensor
    rates: Tensor


class Subgradient(IterativeSolver[SubgradientState]):
    """Take steps of fixed length up the worst pair's rate, and keep the best point seen.

    Without an initial point it begins at random, as in the paper.

    Args:
        max_iterations: the most steps that a sample takes.
        step_size: the length of a step, before the projection.
        patience: a sample has converged after this many steps without a new best.
    """

    block_steps = 50
    starts_at_random = True

    def __init__(self, max_iterations: int = 10_000, step_size: float = 0.05, patience: int = 1000) -> None:
        super().__init__(max_iterations, tolerance=0, patience=patience)
        self.step_size = number("step_size", step_size, 0)

    @also_called_v
    def start(self, links: Links, v: Tensor) -> SubgradientState:
        gains = links.gains(v)
        return SubgradientState(links, v, gains, rates_of(gains))

    def step(self, state: SubgradientState, iteration: int) -> SubgradientState:
        worst = torch.zeros_like(state.rates).scatter_(-1, state.rates.argmin(-1, keepdim=True), 1)
        ascent = state.links.adjoint(rate_slopes(state.gains, worst))
        length = self.step_size * inner(ascent, ascent).clamp_min(1e-36).rsqrt()
        return self.start(state.links, project(state.v + length.unsqueeze(-1) * ascent))

    def progress(self, state: SubgradientState) -> Tensor:
        return state.rates.amin(-1)
