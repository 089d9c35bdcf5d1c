"""Fractional programming for the weighted sum rate, a baseline of the paper."""

from dataclasses import replace

from torch import Tensor

from risnet.objectives.rates import SUM_RATE
from risnet.solvers.ascent.line_search import GainFunction, SearchState, begin, conjugate_step, steepest_step
from risnet.solvers.core.driver import IterativeSolver
from risnet.support.checks import one_of, whole
from risnet.support.phasors import project, squared
from risnet.support.renamed import also_called_v
from risnet.systems.links import Links
from risnet.systems.rates import powers

INNER_STEPS = {"rcg": conjugate_step, "sca": steepest_step}


class FractionalProgramming(IterativeSolver[SearchState]):
    """Alternate between the closed-form auxiliary variables of the quadratic transform, and v.

    Args:
        inner: how v is updated: "rcg" by Riemannian conjugate gradient, "sca" by gradient steps on the
            phases with backtracking.
        inner_iterations: steps of that update in each outer iteration.
        max_iterations: the most outer iterations that a sample takes.
        tolerance: a sample has converged once an outer iteration gains no more than this many bit/s/Hz.
    """

    def __init__(
        self,
        inner: str = "rcg",
        inner_iterations: int = 20,
        max_iterations: int = 1000,
        tolerance: float = 1e-3,
    ) -> None:
        super().__init__(max_iterations, tolerance, patience=1)
        self.inner = one_of("inner", inner, INNER_STEPS)
        self.inner_iterations = whole("inner_iterations", inner_iterations, 1)

    @also_called_v
    def start(self, links: Links, v: Tensor) -> SearchState:
        return begin(links, v, quadratic_transform(links.gains(v), links.weights))

    def step(self, state: SearchState, iteration: int) -> SearchState:
        surrogate = quadratic_transform(state.gains, state.links.weights)
        search = replace(begin(state.links, project(state.v), surrogate), length=state.length)
        for _ in range(self.inner_iterations):
            search = INNER_STEPS[self.inner](search, surrogate)
        return search

    def progress(self, state: SearchState) -> Tensor:
        return SUM_RATE.score(state.links, state.v)


def quadratic_transform(gains: Tensor, weights: Tensor) -> GainFunction:
    """A concave quadratic that, up to a constant, bounds the sum rate in nats and touches it at `gains`.

    With gamma the SINR, T the total received power, and y = sqrt(w (1 + gamma)) gain[k,k] / T, it is

        sum_k 2 sqrt(w_k (1 + gamma_k)) Re(conj(y_k) g[k,k]) - |y_k|^2 sum_j |g[k,j]|^2.

    Completing the square leaves -sum_kj |y_k|^2 |g[k,j] - target[k,j]|^2, which does not cancel in rounding.
    """
    signal, interference = powers(gains)
    signal = signal + 1e-20
    total = signal + interference + 1
    stiffness = (weights * signal / (total * (interference + 1))).unsqueeze(-1)
    target = (gains.diagonal(dim1=-2, dim2=-1) * (total / signal)).diag_embed()
    return GainFunction(
        value=lambda g: -(stiffness * squared(g - target)).sum((-2, -1)),
        slopes=lambda g: 2 * stiffness * (target - g),
    )
