"""Run a stage from several initial points, and keep each sample's best answer."""

import torch
from torch import Tensor, nn

from risnet.objectives.named import AnyObjective, as_objective
from risnet.solution import Solution
from risnet.solvers.composition.modules import as_step, check_stage
from risnet.solvers.core.pool import from_random_points
from risnet.solvers.core.search import Search
from risnet.solvers.core.stage import Wrapper
from risnet.support.checks import whole
from risnet.support.renamed import also_called_v
from risnet.systems.links import Links


class Multistart(Wrapper):
    """Run `stage` from several random points, all in one batch, and keep each sample's best answer.

    The iterations, status and history are those of the winning run.

    Args:
        stage: the search to repeat.
        starts: how many times. A v passed in takes the place of the first random point.
        objective: "sum_rate", "min_rate" or "nulling", or a function of a channel and v; it picks the best answer.
        seed: as in `RandomInit`.
    """

    def __init__(self, stage: nn.Module, starts: int = 8, objective: AnyObjective = "sum_rate", seed: int = 0) -> None:
        super().__init__()
        self.stage = check_stage(stage)
        self.starts = whole("starts", starts, 1)
        as_objective(objective)
        self.objective = objective
        self.seed = whole("seed", seed)

    @also_called_v
    @torch.no_grad()
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        search = Search(links, as_objective(self.objective), history, start)
        return from_random_points(search, self.starts, self.seed, as_step(self.stage)).winner
