"""Run several searches and keep each sample's best answer."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from risnet.batching import choose, take
from risnet.channels.links import Links
from risnet.checks import one_of, whole
from risnet.metrics import NULLED_DB
from risnet.solvers.initializers import fixed_answer, random_start
from risnet.solvers.objectives import CRITERIA, score
from risnet.solvers.solution import History, Solution, Status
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


class UntilNulled(Stage):
    """Run `first`, then each fallback, in double precision, on the samples that are not nulled yet.

    A fallback starts from the best point so far. `last_resort` runs on what remains, and is all that the
    infeasible samples get. Each sample keeps its lowest maximum ISR, and its iterations add up.
    """

    def __init__(self, first: Stage, *fallbacks: Stage, last_resort: Stage) -> None:
        super().__init__()
        self.first, self.last_resort = first, last_resort
        self.fallbacks = nn.ModuleList(fallbacks)

    @torch.no_grad()
    def solve(self, links: Links, v: Tensor | None, history: bool) -> Solution:
        best = self.first.solve(links, v, history)
        for stage in (*self.fallbacks, self.last_resort):
            open_ = best.status != Status.CONVERGED
            if stage is not self.last_resort:
                open_ &= best.status != Status.INFEASIBLE
            if open_.any():
                assert isinstance(stage, Stage)
                best = self._retry(stage, links, best, open_.nonzero().squeeze(-1))
        return best

    def _retry(self, stage: Stage, links: Links, best: Solution, index: Tensor) -> Solution:
        links, old = take(links, index), take(best, index)
        new = stage.solve(links.double(), old.v.to(torch.complex128), history=False)
        new = replace(new, v=new.v.to(old.v.dtype))
        v = best_answer("nulling", links, [replace(old, history=None), new]).v
        # The verdict is on the answer as it is returned, rounded to the channel's precision.
        missed = choose((old.status == Status.INFEASIBLE) | (new.status == Status.CONVERGED), old.status, new.status)
        status = missed.masked_fill(score("nulling", links, v) > -NULLED_DB, Status.CONVERGED)
        iterations = best.iterations.index_add(0, index, new.iterations)
        record = best.history
        if record is not None:  # a fallback shows as one jump
            ending = record.curves[:, -1:].index_copy(0, index, History.along(links, [v]).curves)
            record = record.padded(int(iterations.max()) + 1).then(iterations, History(ending))
        return Solution(best.v.index_copy(0, index, v), iterations, best.status.index_copy(0, index, status), record)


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
