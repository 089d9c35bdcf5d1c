"""Solve for an estimated channel, knowing how wrong the estimate is."""

from typing import Any

from torch import Tensor

from risnet.channels.estimation import expected_links
from risnet.channels.links import Links
from risnet.checks import number
from risnet.solvers.solution import Solution
from risnet.solvers.stage import Stage


class ErrorAware(Stage):
    """Run `stage` on the expected channel, with the estimation error's leakage counted as noise.

    `csi_error` is the e of `risnet.with_csi_error`. A history shows the rates under that noise.
    """

    def __init__(self, stage: Stage, csi_error: float) -> None:
        super().__init__()
        self.stage = stage
        self.csi_error = number("csi_error", csi_error, 0)

    def settings(self) -> dict[str, Any]:
        """The arguments that rebuild this module."""
        return {"stage": self.stage, "csi_error": self.csi_error}

    def solve(self, links: Links, v: Tensor | None, history: bool) -> Solution:
        return self.stage.solve(expected_links(links, self.csi_error) if self.csi_error else links, v, history)
