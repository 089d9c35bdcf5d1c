"""Riemannian conjugate gradient on the weighted sum rate: the second stage of the paper's Algorithm 2."""

from torch import Tensor

from risnet.objectives.rates import SUM_RATE
from risnet.solvers.ascent.line_search import GainFunction, SearchState, begin, conjugate_step
from risnet.solvers.core.driver import IterativeSolver
from risnet.support.renamed import also_called_v
from risnet.systems.links import Links
from risnet.systems.rates import rate_slopes


class RiemannianCG(IterativeSolver[SearchState]):
    """Raise the sum rate along conjugate directions at unit modulus, with an Armijo search.

    Pass `weights=` in the call for a weighted sum rate.

    Args:
        max_iterations: the most steps that a sample takes.
        tolerance: the least gain, in bit/s/Hz, that counts.
        patience: a sample has converged after this many steps without such a gain.
    """

    block_steps = 20

    def __init__(self, max_iterations: int = 5000, tolerance: float = 1e-3, patience: int = 100) -> None:
        super().__init__(max_iterations, tolerance, patience, check_every=5)

    @also_called_v
    def start(self, links: Links, v: Tensor) -> SearchState:
        return begin(links, v, _sum_rate(links))

    def step(self, state: SearchState, iteration: int) -> SearchState:
        return conjugate_step(state, _sum_rate(state.links))

    def progress(self, state: SearchState) -> Tensor:
        return state.value


def _sum_rate(links: Links) -> GainFunction:
    return GainFunction(
        value=lambda gains: SUM_RATE.of_gains(gains, links.weights),
        slopes=lambda gains: rate_slopes(gains, links.weights),
    )
