"""A search in progress, which keeps each sample's best answer so far."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

from torch import Tensor, nn

from risnet.objectives.objective import Objective
from risnet.runner.loop import block
from risnet.solution import History, Solution, Status
from risnet.solvers.core.initializers import fixed_answer
from risnet.solvers.core.stage import Composite, Stage
from risnet.support.batching import choose, put, take
from risnet.systems.links import Links

Step: TypeAlias = Stage | Callable[["Search"], object]  # a stage, or a function that takes a search further


class View(NamedTuple):
    """Another form of some links, on which a search is easier or cheaper. `views.py` makes them."""

    links: Links
    forth: Callable[[Tensor], Tensor] = Tensor.contiguous  # from a point of the original links to one of these
    back: Callable[[Tensor], Tensor] = Tensor.contiguous

    def then(self, view: Callable[[Links], "View"]) -> "View":
        """That view of this one."""
        inner = view(self.links)
        return View(inner.links, lambda x: inner.forth(self.forth(x)), lambda x: self.back(inner.back(x)))


@dataclass
class Search:
    """`run` goes on from the answers so far. `improve` does too, but keeps an answer unless it finds a better one."""

    links: Links
    objective: Objective
    history: bool
    start: Tensor | None = None  # where the first step begins; by default it picks its own initial point
    found: Solution | None = None

    @property
    def point(self) -> Tensor | None:
        """Where the next step begins."""
        return self.start if self.found is None else self.found.point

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

    def scores(self) -> Tensor:
        """`[B]`: how good the answers so far are. One that is not a number is the worst of all."""
        return _scores(self.links, self.best.point.detach(), self.objective)

    def take(self, later: Solution, stage: nn.Module | None = None) -> None:
        """Go on to the `later` answers."""
        self.found = follow(self.found, later, stage)

    def jump(self, point: Tensor) -> None:
        """Go on to a point that took no steps."""
        self.take(fixed_answer(self.links, point, self.history))

    def run(self, *steps: Step, where: Tensor | None = None) -> Solution:
        """Take the steps in order, for all samples or for those in the mask `where`."""
        if where is not None:
            return self._for_some(where, lambda part: part.run(*steps))
        for step in steps:
            if isinstance(step, Stage):
                self.take(step.solve(self.links, self.point, self.history), step)
            else:
                step(self)
        return self.best

    def improve(self, *steps: Step, where: Tensor | None = None, afresh: bool = False) -> Solution:
        """Try the steps, from the answers so far or `afresh` from their own initial point, and keep what is better."""
        if where is not None:
            return self._for_some(where, lambda part: part.improve(*steps, afresh=afresh))
        if self.point is None:
            return self.run(*steps)
        attempt = replace(self, start=None, found=None) if afresh else replace(self)
        attempt.run(*steps)
        kept = self.best if afresh else replace(self.best, status=attempt.best.status)  # it says how the search ended
        self.found = choose(attempt.scores() > self.scores(), *alike(attempt.best, kept))
        return self.found

    @contextmanager
    def within(self, view: View) -> Iterator["Search"]:
        """A search on the `view`, from where this one is. When the block ends, this one goes on to its answers."""
        if view.links is self.links:
            yield self
            return
        inner = Search(view.links, self.objective, self.history, None if self.point is None else view.forth(self.point))
        with History.keeping_paths(self.history):
            yield inner
            found = inner.best
        self.take(found.rescored(self.links, view.back).at(view.back(found.point)))

    def _for_some(self, where: Tensor, work: Callable[["Search"], Solution]) -> Solution:
        index = where.nonzero().squeeze(-1)
        if len(index) == len(where):
            return work(self)
        if len(index):
            some = work(Search(take(self.links, index), self.objective, self.history, found=take(self.best, index)))
            whole, some = alike(self.best, some)
            self.found = put(whole, index, some)
        return self.best


@block
def _scores(links: Links, point: Tensor, objective: Objective) -> Tensor:
    values = objective.score(links, point).detach()
    return values.masked_fill(values.isnan(), -math.inf)


def in_view(view: Callable[[Links], View], *steps: Step) -> Step:
    """The step that takes these `steps` on a view of the links."""

    def step(search: Search) -> None:
        with search.within(view(search.links)) as inner:
            inner.run(*steps)

    return step


def alike(*solutions: Solution) -> list[Solution]:
    """Flat solutions with the same fields, and histories of one length, so that their samples can be mixed."""
    return [Solution(x.point, x.iterations, x.status, x.history) for x in Solution._alike(solutions)]


def follow(earlier: Solution | None, later: Solution, stage: nn.Module | None = None) -> Solution:
    """The `later` answer, which `stage` made from the `earlier`, with the iterations and history of both."""
    if earlier is None:
        return later
    history = earlier.history.then(earlier.iterations, later.history) if earlier.history and later.history else None
    status = earlier.status if getattr(stage, "aims_at_null", False) is None else later.status
    if not isinstance(stage, Composite) and not getattr(stage, "unit_modulus", True):  # it has left v as it was
        later = replace(
            earlier, v=later.v, iterations=later.iterations, precoder=later.precoder, precoder_axes=later.precoder_axes
        )
    return replace(later, iterations=earlier.iterations + later.iterations, status=status, history=history)
