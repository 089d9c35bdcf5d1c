"""The usual shortcut for channels that share a setting."""

from dataclasses import replace

from torch import Tensor

from risnet.metrics import Answer
from risnet.problem import PLAIN, Problem
from risnet.solution import Solution
from risnet.solvers.composition.answers import held
from risnet.solvers.composition.modules import run
from risnet.solvers.core.stage import Composite, Stage
from risnet.support.arrays import Array
from risnet.support.grouping import SharedAxes, checked_axes
from risnet.systems.links import Links
from risnet.systems.system import System


class OnCentreChannel(Composite):
    """Set the surface for the channel in the middle of the shared `axes`, and keep it for all."""

    works_on_links = False

    def __init__(self, stage: Stage, axes: SharedAxes) -> None:
        super().__init__()
        self.stage, self.axes = stage, list(checked_axes(axes))

    @property
    def own_problem(self) -> Problem:  # type: ignore[override]
        return replace(self.stage.own_problem or PLAIN, shared=tuple(self.axes), csi_error=None)

    def forward(
        self,
        channel: System,
        v: Answer | None = None,
        *,
        weights: Array | None = None,
        history: bool = False,
        progress: bool = False,
    ) -> Solution:
        problem = self.own_problem.with_weights(weights)
        groups, weights = problem.grouping(channel), problem.weights_for(channel)
        middle = channel[groups.middle] if groups.axes else channel
        found = self.stage(middle, v, weights=None if weights is None else weights[groups.middle], progress=progress)
        if found.amplifier_noise is not None:
            raise ValueError("an active surface that is set for one channel would exceed its budget on others")
        return held(replace(found, precoder=None), problem, channel, history)

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        return run(self.stage, links, start, history)
