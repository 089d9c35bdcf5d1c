"""A search in progress, which keeps each sample's best answer so far. Recipes are written in its two verbs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

from torch import Tensor, nn

from risnet.objectives.objective import Objective
from risnet.solution import Solution, Status
from risnet.solvers.composition.pipeline import follow
from risnet.solvers.composition.selection import best_answer
from risnet.solvers.core.modules import run
from risnet.solvers.initializers import fixed_answer
from risnet.support.batching import put, take
from risnet.systems.links import Links

Step: TypeAlias = nn.Module | Callable[["Search"], None]  # a stage, or a part of a recipe


@dataclass
class Search:
    """`run` goes on from the answers so far. `improve` does too, but keeps an answer unless it finds a better one."""

    links: Links
    objective: Objective
    history: bool
    start: Tensor | None = None  # where the first step begins; by default it picks its own initial point
    found: Solution | None = None

    @property
    def best(self) -> Solution:
        """The answers so far."""
        if self.found is None:
            assert self.start is not None
            return fixed_answer(self.links, self.start, self.history)
        return self.found

    @property
    def converged(self) -> Tensor:
        """`[B]`: which samples' last step met its goal."""
        return self.best.status == Status.CONVERGED

    def run(self, *steps: Step, where: Tensor | None = None) -> None:
        """Take the steps in order, for all samples or for those in the mask `where`."""
        if where is not None:
            return self._for_some(where, lambda part: part.run(*steps))
        for step in steps:
            if isinstance(step, nn.Module):
                start = self.start if self.found is None else self.found.point
                self.found = follow(self.found, run(step, self.links, start, self.history), step)
            else:
                step(self)

    def improve(self, *steps: Step, where: Tensor | None = None, afresh: bool = False) -> None:
        """Try the steps, from the answers so far or `afresh` from their own initial point, and keep what is better."""
        if where is not None:
            return self._for_some(where, lambda part: part.improve(*steps, afresh=afresh))
        if self.found is None and self.start is None:
            return self.run(*steps)
        attempt = Search(self.links, self.objective, self.history) if afresh else replace(self)
        attempt.run(*steps)
        kept = self.best if afresh else replace(self.best, status=attempt.best.status)  # it says how the search ended
        self.found = best_answer(self.objective, self.links, [kept, attempt.best])

    def _for_some(self, where: Tensor, work: Callable[["Search"], None]) -> None:
        index = where.nonzero().squeeze(-1)
        if len(index) == len(where):
            work(self)
        elif len(index):
            part = Search(take(self.links, index), self.objective, self.history, found=take(self.best, index))
            work(part)
            whole, some = Solution._alike([self.best, part.best])
            self.found = put(whole, index, some)
