"""Run several searches and keep each sample's best answer."""

import math
from collections.abc import Callable, Sequence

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
from risnet.support.modes import traced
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

        def search(copies: Links, attempts: Tensor) -> Solution:
            return run(self.stage, copies, points[attempts], history)

        return best_attempts(self.objective, links, self.starts, search)


def best_attempts(
    objective: AnyObjective, links: Links, count: int, attempt: Callable[[Links, Tensor], Solution], keep: int = 1
) -> Solution:
    """Make `count` attempts at each sample, in chunks. Return its `keep` best answers in a row; ties go to the earlier.

    `attempt` gets copies of the links, and the numbers of their attempts. Those of sample b begin at b * count.
    """
    attempts = torch.arange(links.direct.shape[0] * count, device=links.device)  # `len` would fix an export's batch
    if count == 1:
        return attempt(links, attempts)
    scores = []

    def scored(part: slice) -> Solution:
        copies = take(links, attempts[part] // count)
        found = attempt(copies, attempts[part])
        scores.append(score(objective, copies, found.point).detach())
        return found

    answers = scored(slice(None)) if traced() else in_chunks(scored, len(attempts), chunk_size_of(links))
    ranks = torch.cat(scores).view(-1, count).nan_to_num(-math.inf).argsort(stable=True, descending=True)
    return take(answers, attempts.view(-1, count).gather(1, ranks[:, :keep]).flatten())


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
