"""A few Gauss-Newton steps, for a channel that has hardly changed since the last answer."""

import torch
from torch import Tensor

from risnet.runner.loop import block, repeat
from risnet.solution import Solution
from risnet.solvers.ascent.utilities import GaussNewtonAscent, SmoothedMaxMin
from risnet.solvers.core.stage import ANY_SYSTEM, Stage
from risnet.systems.links import Links


class ShortSteps(Stage):
    """A fixed number of steps. They go without the driver's checks, which for one step would cost as much as it does.

    Args:
        objective: "sum_rate" or "min_rate".
        steps: how many to take.
        damping: of the first step. More of it keeps the steps shorter.
        corrections: the most times that a step is bent back toward low interference.
    """

    systems, any_surface = ANY_SYSTEM, True

    def __init__(self, objective: str, steps: int, damping: float, corrections: int) -> None:
        super().__init__()
        fair = SmoothedMaxMin(continuation=0, last_temperature=0.1)
        self.steps, self.ascent = steps, GaussNewtonAscent() if objective == "sum_rate" else fair
        self.ascent.first_damping, self.ascent.corrections = damping, corrections

    @torch.no_grad()
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        start = self.ascent.default_start(links) if start is None else start
        return Solution.along(links, self._path(links, start, history), self.steps, history)

    @block
    def _path(self, links: Links, start: Tensor, history: bool) -> list[Tensor]:
        states = repeat(self.ascent.step, self.ascent.start(links, start), [0] * self.steps, keep=history)
        return [start if state.point is start else links.nearest(state.point) for state in states]
