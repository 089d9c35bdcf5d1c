"""Run several searches and keep each sample's best answer."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from risnet.objectives.named import AnyObjective, as_objective, score
from risnet.solution import Solution
from risnet.solvers.core.chunks import chunk_size_of, in_chunks
from risnet.solvers.core.modules import check_stage, run
from risnet.solvers.core.stage import Composite, Wrapper
from risnet.solvers.initializers import random_start
from risnet.support.batching import choose, take
from risnet.support.checks import whole
from risnet.support.renamed import also_called_v
from risnet.systems.links import Links


def _checked(objective: AnyObjective) -> AnyObjective:
    as_objective(objective)
    return objective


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
        self.objective = _checked(objective)
        self.seed = whole("seed", seed)

    @also_called_v
    @torch.no_grad()
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        points = random_start(links, self.seed, self.starts)
        if start is not None:
            points[:: self.starts] = start
        owner = torch.arange(len(points), device=points.device) // self.starts
        scores = torch.empty_like(points.real[:, 0])

        def search(part: slice) -> Solution:
            copies = take(links, owner[part])
            solution = run(self.stage, copies, points[part], history)
            scores[part] = score(self.objective, copies, solution.point)
            return solution

        runs = in_chunks(search, len(points), chunk_size_of(links))
        return take(runs, owner[:: self.starts] * self.starts + scores.view(-1, self.starts).argmax(-1))


class BestOf(Composite):
    """Run every stage from the same start, and keep each sample's best answer; ties go to the earlier."""

    def __init__(self, *stages: nn.Module, objective: AnyObjective = "sum_rate") -> None:
        super().__init__()
        if not stages:
            raise ValueError("BestOf needs at least one stage")
        self.stages = nn.ModuleList(stages)
        self.objective = _checked(objective)

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        return best_answer(self.objective, links, [run(stage, links, start, history) for stage in self.stages])


def best_answer(objective: AnyObjective, links: Links, solutions: Sequence[Solution]) -> Solution:
    """Each sample's best of several solutions; ties go to the earlier."""
    best, *others = (Solution(s.point, s.iterations, s.status, s.history) for s in Solution._alike(solutions))
    for other in others:
        best = choose(score(objective, links, other.point) > score(objective, links, best.point), other, best)
    return best
