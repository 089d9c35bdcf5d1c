"""Alternate between the precoder and the phases. With its precoder fixed, a downlink is K pairs."""

from torch import Tensor, nn

from risnet.channels.links import Links
from risnet.channels.precoded import PrecodedLinks
from risnet.checks import one_of, whole
from risnet.solvers.downlink.precoders import DOWNLINKS, max_min_precoder, wmmse_step
from risnet.solvers.driver import Iterate, IterativeSolver
from risnet.solvers.foreign import check_stage, run
from risnet.solvers.initializers import random_start
from risnet.solvers.objectives import score
from risnet.solvers.stage import Composite


class AlternatingOptimization(IterativeSolver[Iterate], Composite):
    """Run any stage for pairs on the phases, then update the precoder, and repeat. By default it starts at random.

    It crawls at high SNR, where a fixed precoder pins the nulls.

    Args:
        stage: what moves the phases, such as a few steps of `RiemannianCG`.
        objective: "sum_rate" updates the precoder by WMMSE steps, and "min_rate" sets it exactly.
        precoder_steps: WMMSE steps a round.
        max_iterations: the most rounds that a sample takes.
        tolerance: the least gain, in bit/s/Hz, that counts.
        patience: a sample has converged after this many rounds without such a gain.
    """

    systems = DOWNLINKS

    def __init__(
        self,
        stage: nn.Module,
        objective: str = "sum_rate",
        precoder_steps: int = 5,
        max_iterations: int = 200,
        tolerance: float = 1e-4,
        patience: int = 3,
    ) -> None:
        super().__init__(max_iterations, tolerance, patience)
        self.stage = check_stage(stage)
        self.objective = one_of("objective", objective, ("sum_rate", "min_rate"))
        self.precoder_steps = whole("precoder_steps", precoder_steps, 1)

    def default_start(self, links: Links) -> Tensor:
        return random_start(links, seed=0)

    def start(self, links: Links, v: Tensor) -> Iterate:
        return Iterate(links, v)

    def step(self, state: Iterate, iteration: int) -> Iterate:
        links = state.links
        assert isinstance(links, PrecodedLinks)
        v, precoder = links.split(state.v)
        if iteration > 0:  # the first round fits the precoder to the start
            v = run(self.stage, links.as_pairs(state.v), v, history=False).v
        received = links.received(v)
        if self.objective == "min_rate":
            return Iterate(links, links.point(v, max_min_precoder(received)))
        for _ in range(self.precoder_steps):
            precoder = wmmse_step(received, precoder, links.weights)
        return Iterate(links, links.point(v, precoder))

    def progress(self, state: Iterate) -> Tensor:
        return score(self.objective, state.links, state.v)
