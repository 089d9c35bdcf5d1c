"""Alternate between the precoder and the phases. With its precoder fixed, a downlink is K pairs."""

from functools import partial

from torch import Tensor, nn

from risnet.objectives.named import RATES, score
from risnet.runner.loop import block, repeat
from risnet.solvers.composition.modules import check_stage, run
from risnet.solvers.core.driver import IterativeSolver, PointIterate
from risnet.solvers.core.stage import Composite
from risnet.solvers.downlink.precoders import wmmse_step
from risnet.support.checks import one_of, whole
from risnet.support.renamed import also_called_v
from risnet.systems.features import Feature
from risnet.systems.links import Links
from risnet.systems.uplink import max_min_precoder


class AlternatingOptimization(IterativeSolver[PointIterate], Composite):
    """Run any stage for pairs on the phases, then update the precoder, and repeat. By default it starts at random.

    It is slow at high SNR, where a fixed precoder pins the nulls.

    Args:
        stage: what moves the phases, such as a few steps of `RiemannianCG`.
        objective: "sum_rate" updates the precoder by WMMSE steps, and "min_rate" sets it exactly.
        precoder_steps: WMMSE steps a round.
        max_iterations: the most rounds that a sample takes.
        tolerance: the least gain, in bit/s/Hz, that counts.
        patience: a sample has converged after this many rounds without such a gain.
    """

    features = Feature.DOWNLINK | ~Feature.ANY_SYSTEM
    chooses_precoder = True
    starts_at_random = True
    in_a_block = "refused"  # its `stage` stops by itself, and replays its own blocks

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
        self.objective = one_of("objective", objective, RATES)
        self.precoder_steps = whole("precoder_steps", precoder_steps, 1)

    @also_called_v
    def start(self, links: Links, point: Tensor) -> PointIterate:
        return PointIterate(links, point)

    def step(self, state: PointIterate, iteration: int) -> PointIterate:
        links = state.links
        v, precoder = links.split(state.point)
        if iteration > 0:  # the first round fits the precoder to the start
            pairs = links.pairs_at(state.point).links(links.weights).on(links.geometry)
            v = run(self.stage, pairs, v, history=False).point
        return PointIterate(links, _with_new_precoder(links, v, precoder, self.objective, self.precoder_steps))

    def progress(self, state: PointIterate) -> Tensor:
        return score(self.objective, state.links, state.point)


@block
def _with_new_precoder(links: Links, v: Tensor, precoder: Tensor, objective: str, steps: int) -> Tensor:
    received = links.received(v)
    if objective == "min_rate":
        return links.point(v, max_min_precoder(received))
    return links.point(v, repeat(partial(wmmse_step, received), precoder, [links.weights] * steps)[-1])
