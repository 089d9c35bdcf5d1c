"""Reach a high SNR from a moderate one."""

import torch
from torch import Tensor, nn

from risnet.channels.links import Links
from risnet.solvers.foreign import run
from risnet.solvers.solution import History, Solution
from risnet.solvers.stage import Composite
from risnet.solvers.subsets import go_on

CEILING = 10**3.8  # a pair's SNR if it had a K-th of the surface's power to itself
COOLING = 8.0  # the factor by which the noise falls in a round


def excess_snr(links: Links) -> Tensor:
    """`[B]`: how far a typical receiver is above the ceiling, or 1."""
    typical = (2 * links.strongest().clamp_min(1e-6).log().mean(-1)).exp() / links.users
    return (typical / CEILING).clamp_min(1)


class Cooled(Composite):
    """Run `stage` with the noise raised to a moderate SNR, then lower it in rounds, each followed by `follow`.

    The ridges of low interference narrow with the SNR, until a step along them is too short to count and a solver
    stops far from the top. The top itself hardly moves as the noise falls. The rounds are in double precision.
    """

    def __init__(self, stage: nn.Module, follow: nn.Module) -> None:
        super().__init__()
        self.stage, self.follow = stage, follow

    @torch.no_grad()
    def solve(self, links: Links, v: Tensor | None, history: bool) -> Solution:
        excess = excess_snr(links)
        if not (excess > 1).any():
            return run(self.stage, links, v, history)
        with History.keeping_paths(history):
            solution = run(self.stage, links.with_noise(excess.unsqueeze(-1)), v, history)
            solution, precise = solution.to(torch.complex128), links.double()
            while (warm := excess > 1).any():
                excess = (excess / COOLING).clamp_min(1)
                solution = go_on(solution, warm, self.follow, precise.with_noise(excess.unsqueeze(-1).double()))
        return solution.to(links.direct.dtype).rescored(links)
