"""A rival that shows what it is worth to know the mutual coupling."""

from torch import nn

from risnet.solution import Solution
from risnet.solvers.composition.modules import check_stage
from risnet.systems.system import System


class IgnoringCoupling(nn.Module):
    """Run `stage` on the same hops and direct links, as if the elements did not couple."""

    def __init__(self, stage: nn.Module) -> None:
        super().__init__()
        self.stage = check_stage(stage)

    def forward(self, channel: System) -> Solution:
        solution: Solution = self.stage(channel.with_mutual_coupling(None))
        return solution
