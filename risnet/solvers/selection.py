"""Run several searches and keep each sample's best answer."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from risnet.batching import choose, take
from risnet.channels.links import Links
from risnet.checks import one_of, whole
from risnet.solvers.initializers import fixed_answer, random_start
from risnet.solvers.objectives import CRITERIA, score
from risnet.solvers.solution import Solution
from risnet.solvers.stage import Stage, aligned, chunk_size, in_chunks


class Multistart(Stage):
    """Run `stage` from several random points, all in one batch, and keep each sample's best answer.

    The iterations, status and history are those of the winning run.

    Args:
        stage: the search to repeat.
        starts: how many times. A v passed in takes the place of the first random point.
        objective: "sum_rate", "min_rate" or "nulling"; what makes an answer the best.
        seed: as in `RandomInit`.
    """

    def __init__(self, stage: Stage, starts: int = 8, objective: str = "sum_rate", seed: int = 0) -> None:
        super().__init__()
        self.stage = stage
        self.starts = whole("starts", starts, 1)
        self.objective = one_of("objective", objective, CRITERIA)
        self.seed = whole("seed", seed)

    @torch.no_grad()
    def solve(self, links: Links, v: Tensor | None, history: bool) -> Solution:
        points = random_start(links, self.seed, self.starts)
        if v is not None:
            points[:: self.starts] = v
        owner = torch.arange(len(points), device=points.device) // self.starts
        scores = torch.empty_like(points.real[:, 0])

        def search(part: slice) -> Solution:
            copies = take(links, owner[part])
            solution = self.stage.solve(copies, points[part], history)
            scores[part] = score(self.objective, copies, solution.v)
            return solution

        runs = in_chunks(search, len(points), chunk_size(links.users, links.elements, points.dtype, points.device))
        return take(runs, owner[:: self.starts] * self.starts + scores.view(-1, self.starts).argmax(-1))


class Improve(Stage):
    """Run `stage` from v, or with `afresh` from its own start, and keep v wherever that is still better."""

    def __init__(self, stage: Stage, objective: str, afresh: bool = False) -> None:
        super().__init__()
        self.stage, self.afresh = stage, afresh
        self.objective = one_of("objective", objective, CRITERIA)

    def solve(self, links: Links, v: Tensor | None, history: bool) -> Solution:
        solution = self.stage.solve(links, None if self.afresh else v, history)
        return (
            solution if v is None else best_answer(self.objective, links, [fixed_answer(links, v, history), solution])
        )


class BestOf(Stage):
    """Run every stage from the same start, and keep each sample's best answer; ties go to the earlier."""

    def __init__(self, *stages: Stage, objective: str = "sum_rate") -> None:
        super().__init__()
        if not stages:
            raise ValueError("BestOf needs at least one stage")
        self.stages = nn.ModuleList(stages)
        self.objective = one_of("objective", objective, CRITERIA)

    def solve(self, links: Links, v: Tensor | None, history: bool) -> Solution:
        stages = [stage for stage in self.stages if isinstance(stage, Stage)]
        return best_answer(self.objective, links, [stage.solve(links, v, history) for stage in stages])


def best_answer(objective: str, links: Links, solutions: Sequence[Solution]) -> Solution:
    """Each sample's best of several solutions; ties go to the earlier."""
    best, *others = (Solution(s.v, s.iterations, s.status, s.history) for s in aligned(solutions))
    for other in others:
        best = choose(score(objective, links, other.v) > score(objective, links, best.v), other, best)
    return best
