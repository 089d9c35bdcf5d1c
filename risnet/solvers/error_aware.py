"""Solve for an estimated channel, knowing how wrong the estimate is."""

from torch import Tensor, nn

from risnet.solvers.modules import check_stage, run
from risnet.solvers.on_surface import surface_of
from risnet.solvers.solution import Solution
from risnet.solvers.stage import Composite
from risnet.support import combinations
from risnet.support.checks import number
from risnet.support.combinations import check_combination
from risnet.systems.csi_error import expected_links
from risnet.systems.links import Links


class ErrorAware(Composite):
    """Run `stage` on the expected channel, with the estimation error's leakage counted as noise.

    `csi_error` is the e of `risnet.with_csi_error`. A history shows the rates under that noise.
    """

    def __init__(self, stage: nn.Module, csi_error: float) -> None:
        super().__init__()
        self.stage = check_stage(stage)
        self.csi_error = number("csi_error", csi_error, 0)

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        if not self.csi_error:
            return run(self.stage, links, start, history)
        check_combination(combinations.CSI_ERROR, links.model.name)
        surface = surface_of(self.stage)
        expected = expected_links(links, self.csi_error, surface.reflectance if surface else 1.0)
        return run(self.stage, expected, start, history)
