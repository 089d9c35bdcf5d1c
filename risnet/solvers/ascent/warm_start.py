"""Follow a channel that has hardly changed since the last answer."""

import torch
from torch import Tensor, nn

from risnet.channels.links import Links
from risnet.solvers.ascent.cooling import excess_snr
from risnet.solvers.ascent.utilities import GaussNewtonAscent
from risnet.solvers.solution import History, Solution
from risnet.solvers.stage import Composite
from risnet.solvers.subsets import go_on
from risnet.torus import onto_torus

NEAR = 0.065  # radians: after a step this short for a typical element, the next would gain next to nothing


class OneStep(Composite):
    """One Gauss-Newton step on the sum rate. `rest` goes on with the samples whose start was not at the top already.

    At high SNR a short step says nothing, so those go on too.
    """

    def __init__(self, rest: nn.Module) -> None:
        super().__init__()
        self.ascent, self.rest = GaussNewtonAscent(), rest
        self.ascent.first_damping, self.ascent.corrections = 0.7, 1

    @torch.no_grad()
    def solve(self, links: Links, v: Tensor | None, history: bool) -> Solution:
        v = self.ascent.default_start(links) if v is None else v
        state = self.ascent.step(self.ascent.start(links, v), iteration=0)
        moved, length = onto_torus(state.v), state.turn.square().mean(-1)
        found = Solution.of(moved, 1, History.along(links, [v, moved]) if history else None)
        return go_on(found, (length > NEAR**2) | (length == 0) | (excess_snr(links) > 1), self.rest, links)
