"""The one rule by which a maximum is sought: a pool of initial points, rounds that keep the better ones, a finisher."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from risnet.objectives.objective import Objective
from risnet.solvers.core.pool import Pool
from risnet.solvers.core.search import Search, alike, in_view
from risnet.solvers.methods.choice import method_for
from risnet.support.batching import choose
from risnet.systems.links import Links

MOST_STEPS = 300
DISAGREEMENT = 0.02  # the share by which two ends may differ, before more initial points are worth their time
USUAL_ELEMENTS = 36
MANY_ELEMENTS = 64  # from there on, ends that serve the same users differ mostly in how far they have got


class Budget(NamedTuple):
    """What a level of effort adds to the one below."""

    starts: int  # the pool's size, at `USUAL_ELEMENTS`
    fewest: int  # its size on the largest surfaces
    most: int  # and on the smallest
    keep: int  # how many of the pool go on after their first steps
    steps: int  # the most that the finisher takes
    tolerance: float  # the share that a few more of those must gain
    seed: int  # of the random initial points

    def starts_for(self, links: Links) -> int:
        """Local optima differ most on a small surface, where they are also the cheapest to try."""
        return min(max(self.starts * USUAL_ELEMENTS // links.elements, self.fewest), self.most)


FAST = Budget(starts=4, fewest=4, most=4, keep=2, steps=10, tolerance=1e-3, seed=0)
BALANCED = Budget(starts=16, fewest=4, most=32, keep=3, steps=MOST_STEPS, tolerance=2e-4, seed=2)
BEST = Budget(starts=48, fewest=24, most=64, keep=8, steps=MOST_STEPS, tolerance=1e-5, seed=8)
EFFORTS = ("fast", "balanced", "best")


class Plan:
    """How the rule meets one kind of problem. This one has nothing but its local method, and serves any problem.

    A subclass knows of a quicker way to a first answer, or of better initial points than random ones.
    """

    seeds = range(BALANCED.seed, BEST.seed, 2)  # of the pools that `balanced` may try, one after the other

    def __init__(self, links: Links, objective: Objective, effort: str) -> None:
        self.objective, self.effort, self.method = objective, effort, method_for(links, objective)
        self.is_disputed: Tensor | bool = False  # where the first ends disagree

    def first_answer(self, search: Search) -> None:
        """That of `fast`."""
        first, second = self.race(search, FAST).unbind(-1)
        self.is_disputed = disagree(first, second, self.objective)

    def doubts(self, search: Search) -> Tensor:
        """`[B]`: which first answers may be at a poor local optimum. Finding out may improve them."""
        return self.method.is_a_compromise(search) | (self.is_disputed & (search.links.elements < MANY_ELEMENTS))

    def compare(self, search: Search, rival: Search) -> None:
        """Keep the better of each sample's two ends, and note where they disagree."""
        own, other = search.scores(), rival.scores()
        search.found = choose(other > own, *alike(rival.best, search.best))
        self.is_disputed = disagree(own, other, self.objective)

    def rough(self, search: Search) -> None:
        """From a guess to near its local optimum."""
        search.improve(in_view(self.method.stand_in, self.method.rough()))

    def scouts(self, search: Search, budget: Budget) -> Pool:
        """The pool after its first steps."""
        return self.method.scouts(search, budget.starts_for(self.method.links), budget.seed)

    def race(self, search: Search, budget: Budget) -> Tensor:
        """Go to the best end of a pool. Return the scores `[B, keep]` of those that were taken near their optimum."""
        with search.within(self.method.stand_in(search.links)) as simpler:
            pool = self.scouts(simpler, budget).best(budget.keep).after(self.method.rough())
            simpler.take(pool.winner)
        return pool.scores

    def finish(self, search: Search, budget: Budget) -> None:
        """Go all the way to the local optimum."""
        self.method.finish(search, budget.steps, budget.tolerance)


def seek_maximum(search: Search, plan: Plan, refine: bool) -> None:
    """Each level of effort goes on from the one below, and keeps its answer unless it finds a better one.

    With `refine`, the search's own initial point takes the place of all others, until the last level.
    """
    settle = plan.method.settle
    search.run(partial(plan.finish, budget=FAST) if refine else plan.first_answer, settle)
    if plan.effort == "fast":
        return

    if not refine:
        is_open = plan.doubts(search)
        for seed in plan.seeds:  # where one pool has found a much better optimum, another may do so again
            if not is_open.any():
                break
            before, race = search.scores(), partial(plan.race, budget=BALANCED._replace(seed=seed))
            search.improve(race, settle, where=is_open, afresh=True)
            is_open = disagree(search.scores(), before, plan.objective)
    finish = partial(plan.finish, budget=BALANCED)
    search.run(finish, settle)
    if plan.effort == "balanced":
        return

    search.improve(partial(plan.race, budget=BEST), finish, settle, afresh=True)
    search.run(partial(plan.finish, budget=BEST), settle)


def disagree(one: Tensor, other: Tensor, objective: Objective) -> Tensor:
    """`[B]`: whether two scores are those of local optima that differ much."""
    scale = 1 if objective.sets_precoder else torch.maximum(one, other)  # the least power's score is a log already
    return ~((one - other).abs() <= DISAGREEMENT * scale)
