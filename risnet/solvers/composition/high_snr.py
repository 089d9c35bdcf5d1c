"""Reach a high SNR from a moderate one."""

import torch
from torch import Tensor, nn

from risnet.objectives.rates import SUM_RATE
from risnet.solution import History, Solution
from risnet.solvers.ascent.utilities import GaussNewtonAscent, SmoothedMaxMin
from risnet.solvers.core.modules import run, run_converted
from risnet.solvers.core.search import Search
from risnet.solvers.core.stage import Composite
from risnet.support.blocks import usually
from risnet.systems.links import Links

CEILING = 10**3.8  # a pair's SNR if it had a K-th of the surface's power to itself
NOISE_STEP = 8.0  # the factor by which the noise falls in a round

# What follows the optimum in a round, for the sum rate and for the minimum rate.
FOLLOW = GaussNewtonAscent(max_iterations=20, tolerance=0.05, patience=2)
FOLLOW_NOISE = SmoothedMaxMin(max_iterations=24, continuation=4, first_noise=1, first_temperature=1, tolerance=3e-3)


def excess_snr(links: Links) -> Tensor:
    """`[B]`: how far a typical receiver is above the ceiling, or 1."""
    typical = (2 * links.strongest().clamp_min(1e-6).log().mean(-1)).exp() / links.users
    return (typical / CEILING).clamp_min(1)


class AtModerateSNR(Composite):
    """Run `stage` with the noise raised to a moderate SNR. Then lower it in rounds, and run `follow` after each.

    At high SNR, only a narrow set of points has low enough interference. Steps within it get too short to count, and
    a solver stops far from the optimum, which hardly moves as the noise falls. The rounds are in double precision.
    """

    def __init__(self, stage: nn.Module, follow: nn.Module | None) -> None:
        super().__init__()
        self.stage, self.follow = stage, follow

    @torch.no_grad()
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        excess = excess_snr(links)
        if usually(~(excess > 1)):
            return run(self.stage, links, start, history)
        with History.keeping_paths(history):
            solution = run(self.stage, links.with_noise(excess.unsqueeze(-1)), start, history)
            if self.follow is None:
                return solution.rescored(links)
            search, precise = Search(links, SUM_RATE, history, found=solution.to(torch.complex128)), links.double()
            while (unfinished := excess > 1).any():
                excess = (excess / NOISE_STEP).clamp_min(1)
                search.links = precise.with_noise(excess.unsqueeze(-1).double())
                search.run(self.follow, where=unfinished)
        return search.best.to(links.direct.dtype).rescored(links)


class AtSNR(Composite):
    """Run `stage` with the noise that would give each receiver this `snr` if it had the surface to itself."""

    def __init__(self, stage: nn.Module, snr: float) -> None:
        super().__init__()
        self.stage, self.snr = stage, snr

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        scaled = links.with_noise((links.strongest() ** 2 / self.snr).clamp_min(1e-30))
        return run_converted(self.stage, scaled, start, history, links, Tensor.contiguous)
