"""Solve for an estimated channel, knowing how wrong the estimate is."""

from dataclasses import replace

from torch import nn

from risnet.problem import Problem
from risnet.solvers.composition.on_surface import ForProblem
from risnet.solvers.core.stage import Wrapper
from risnet.support.checks import number


class ErrorAware(ForProblem, Wrapper):
    """Run `stage` on the expected channel, with the estimation error's leakage counted as noise.

    `csi_error` is the e of `risnet.with_csi_error`. A history shows the rates under that noise.
    """

    def __init__(self, stage: nn.Module, csi_error: float) -> None:
        super().__init__(stage)
        self.csi_error = number("csi_error", csi_error, 0)

    def changed(self, problem: Problem) -> Problem:
        return replace(problem, csi_error=self.csi_error)
