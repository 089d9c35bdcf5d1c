"""Run several searches and keep each sample's best answer."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from risnet.batching import choose, take
from risnet.channels.links import Links
from risnet.checks import one_of, whole
from risnet.solvers.foreign import check_stage, run
from risnet.solvers.initializers import fixed_answer, random_start
from risnet.solvers.objectives import CRITERIA, score
from risnet.solvers.solution import Solution
from risnet.solvers.stage import Composite, Stage, chunk_size, in_chunks

Goal = str | Callable[[Any, Tensor], Tensor]


def _checked(objective: Goal) -> Goal:
    return objective if callable(objective) else one_of("objective", objective, CRITERIA)


class Multistart(Composite):
    """Run `stage` from several random points, all in one batch, and keep each sample's best answer.

    The iterations, status and history are those of the winning run.

    Args:
        stage: the search to repeat.
        starts: how many times. A v passed in takes the place of the first random point.
        objective: "sum_rate", "min_rate" or "nulling", or a function of a channel and v; it picks the best answer.
        seed: as in `RandomInit`.
    """

    def __init__(self, stage: nn.Module, starts: int = 8, objective: Goal = "sum_rate", seed: int = 0) -> None:
        super().__init__()
        self.stage = check_stage(stage)
        self.starts = whole("starts", starts, 1)
        self.objective = _checked(objective)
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
            solution = run(self.stage, copies, points[part], history)
            scores[part] = score(self.objective, copies, solution.v)
            return solution

        runs = in_chunks(
            search, len(points), chunk_size(links.users, links.elements, points.dtype, points.device, links.senders)
        )
        return take(runs, owner[:: self.starts] * self.starts + scores.view(-1, self.starts).argmax(-1))


class Improve(Composite):
    """Run `stage` from v, or with `afresh` from its own start, and keep v wherever that is still better."""

    def __init__(self, stage: nn.Module, objective: Goal, afresh: bool = False) -> None:
        super().__init__()
        self.stage, self.afresh = stage, afresh
        self.objective = _checked(objective)

    def solve(self, links: Links, v: Tensor | None, history: bool) -> Solution:
        solution = run(self.stage, links, None if self.afresh else v, history)
        if v is None:
            return solution
        kept = replace(fixed_answer(links, v, history), status=solution.status)  # which says how the search ended
        return best_answer(self.objective, links, [kept, solution])


class BestOf(Composite):
    """Run every stage from the same start, and keep each sample's best answer; ties go to the earlier."""

    def __init__(self, *stages: nn.Module, objective: Goal = "sum_rate") -> None:
        super().__init__()
        if not stages:
            raise ValueError("BestOf needs at least one stage")
        self.stages = nn.ModuleList(stages)
        self.objective = _checked(objective)

    def solve(self, links: Links, v: Tensor | None, history: bool) -> Solution:
        return best_answer(self.objective, links, [run(stage, links, v, history) for stage in self.stages])


def best_answer(objective: Goal, links: Links, solutions: Sequence[Solution]) -> Solution:
    """Each sample's best of several solutions; ties go to the earlier."""
    best, *others = (Solution(s.v, s.iterations, s.status, s.history) for s in Solution._alike(solutions))
    for other in others:
        best = choose(score(objective, links, other.v) > score(objective, links, best.v), other, best)
    return best


class BySystem(Composite):
    """One stage for pairs, and another for a downlink."""

    def __init__(self, pairs: Stage, downlink: Stage) -> None:
        super().__init__()
        self.pairs, self.downlink = pairs, downlink

    def solve(self, links: Links, v: Tensor | None, history: bool) -> Solution:
        return (self.pairs if links.system == Links.system else self.downlink).solve(links, v, history)
