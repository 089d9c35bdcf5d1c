"""The plans for pairs on an ideal surface, which is the paper's problem. Their initial points are learned."""

import math
from functools import partial

import torch
from torch import Tensor

from risnet.learned.initializer import strong_signals
from risnet.objectives.objective import Objective
from risnet.recipes.models import released
from risnet.recipes.nulling import FINISH, try_the_null
from risnet.recipes.rule import BALANCED, BEST, FAST, Budget, Plan
from risnet.runner.loop import block
from risnet.solvers.ascent.levelling import NewtonLevelling
from risnet.solvers.ascent.rate_ascents import GaussNewtonAscent, short_steps
from risnet.solvers.composition.subsets import for_likely_subsets
from risnet.solvers.core.high_snr import at_moderate_snr, excess_snr
from risnet.solvers.core.initializers import eigen_start
from risnet.solvers.core.pool import Pool, from_random_points
from risnet.solvers.core.search import Search
from risnet.solvers.methods.pairs import ForPairs
from risnet.solvers.nulling.schedules import TO_A_RATE
from risnet.support.phasors import squared
from risnet.systems.links import Links
from risnet.systems.rates import max_isr_db_of, powers

STRONG_SNR = 6.0  # with every pair above it, and alike in weight, the best sum rate lies next to the null
NEAR_A_NULL_DB = -20.0  # the maximum ISR below which `TO_A_RATE` has found a null to start from
LONG_STEP = 0.09  # radians: a first step off the null that is longer than this leaves enough for another
SHORT_STEP = 0.065  # radians: after a step this short for a typical element, the next would gain next to nothing
SHARED_STARTS = 4  # initial points of `balanced`, on one factorization
SURE_EXCESS = 4.0  # over a moderate SNR; up to here, a few steps from a null end at the optimum
FEW_USERS = 5  # with room for a null, they need only 12 steps of a model, in place of 32

ASCENT = GaussNewtonAscent(max_iterations=6, tolerance=0.2, patience=1)
TRIAL = GaussNewtonAscent(max_iterations=6, tolerance=0.05, patience=1)
ONE_STEP = short_steps("sum_rate", steps=1, damping=0.7, corrections=1)
OFF_THE_NULL = short_steps("sum_rate", steps=1, damping=0.3, corrections=1)


def ideal_plan(links: Links, objective: Objective, effort: str) -> Plan:
    """The one for that objective."""
    return (IdealMinRate if objective.is_fair else IdealSumRate)(links, objective, effort)


class IdealSumRate(Plan):
    """Cancel the interference, and give a little of it back for stronger signals. Else the model picks the pairs."""

    method: ForPairs
    seeds = Plan.seeds[:1]  # the likely subsets are the same for every seed

    def __init__(self, links: Links, objective: Objective, effort: str) -> None:
        super().__init__(links, objective, effort)
        self.model = at_moderate_snr(released("sum_rate", links), follow=ASCENT)
        self.is_easy = links.direct.new_zeros(len(links), dtype=torch.bool)  # where the optimum lies next to a null
        self.is_done = self.is_easy  # where no finisher would gain anything

    def first_answer(self, search: Search) -> None:
        """A higher effort runs more initial points in the same products. The best goes on beside that of `fast`."""
        links = search.links
        if not links.has_room_for_a_null:
            search.take(for_likely_subsets(search, 1, self.model).after(TRIAL).winner)
            return
        pool = TO_A_RATE.pool(search, 1 if self.effort == "fast" else SHARED_STARTS)
        is_strong = has_strong_null(links, pool.first.point)
        search.take(pool.first_and_best().after(_from_near_a_null).winner)
        search.improve(self.model, TRIAL, where=~is_strong, afresh=True)
        if self.effort != "fast":
            self.is_easy = is_strong & ~_has_direct_links(links)
            beats_the_null = search.scores() > pool.scores[:, 0]
            self.is_done = self.is_easy & search.converged & beats_the_null & (excess_snr(links) < SURE_EXCESS)

    def doubts(self, search: Search) -> Tensor:
        """Direct links fix each signal's phase, which leaves many local optima of unequal height."""
        return ~self.is_easy

    def scouts(self, search: Search, budget: Budget) -> Pool:
        """Without room for a null, `fast` has tried the likeliest subset, and random points seldom beat the others."""
        has_room, subsets = search.links.has_room_for_a_null, budget.starts if budget == BEST else budget.fewest
        pool = for_likely_subsets(search, subsets, self.model, skip=int(not has_room))
        if has_room or budget == BEST:
            pool += from_random_points(search, budget.fewest, budget.seed, self.model)
        return pool

    def race(self, search: Search, budget: Budget) -> Tensor:
        """The model's ends are near their optima, so their order says more than that of other first steps."""
        pool = self.scouts(search, budget).best(math.ceil(budget.keep / 2)).after(TRIAL)
        search.take(pool.winner)
        return pool.scores

    def finish(self, search: Search, budget: Budget) -> None:
        if budget == FAST:
            self.is_done = ~_from_a_start(search)
            return
        polish = self.method.at_any_snr(budget.steps, 3 * budget.tolerance)
        search.improve(polish, partial(try_the_null, polish=polish), where=~self.is_done | (budget == BEST))


def _from_near_a_null(search: Search) -> None:
    """At a high SNR, the optimum is so near the null that this must first be a full one."""
    high_snr = excess_snr(search.links) > 1
    search.run(_off_the_null, where=~high_snr)
    search.run(FINISH, ASCENT, where=high_snr)


def _off_the_null(search: Search) -> None:
    """One step gives back a little interference. Only where that was a long way are more needed."""
    start = search.best.point
    search.run(OFF_THE_NULL)
    search.run(ASCENT, where=_is_long_or_refused(search.best.point - start, LONG_STEP))


def _from_a_start(search: Search) -> Tensor:
    """One step shows which samples were at their optimum already. Take more for the others, and say which they are."""
    unfinished, excess = take_one_step(search), excess_snr(search.links)
    if (high_snr := excess > 1).any():  # all steps are short there, so it takes one at a moderate SNR to tell
        point = search.run(ONE_STEP, where=high_snr).point
        step = ONE_STEP.solve(search.links.with_noise(excess.unsqueeze(-1)), point, False).point - point
        leaks = powers(search.links.gains(point))[1].amax(-1) > 0.1
        unfinished = torch.where(high_snr, _is_long_or_refused(step, SHORT_STEP) | leaks, unfinished)
    search.run(ASCENT, where=unfinished)
    return unfinished


def take_one_step(search: Search) -> Tensor:
    """Take it, and say which samples need more: it was long, or refused, or at an SNR where all steps are short."""
    start = eigen_start(search.links) if search.point is None else search.point
    search.run(ONE_STEP)
    return _is_long_or_refused(search.best.point - start, SHORT_STEP) | (excess_snr(search.links) > 1)


def _is_long_or_refused(step: Tensor, limit: float) -> Tensor:
    """`[B]`: where a typical element moved by more than `limit`, or none moved at all."""
    length = squared(step).mean(-1)
    return (length > limit * limit) | (length == 0)


@block
def _has_direct_links(links: Links) -> Tensor:
    """`[B]`: whether they are more than a trace beside what random phases reflect."""
    direct, reflected = (squared(part).flatten(1).sum(-1) for part in (links.direct, links.desired()))
    return direct > 1e-3 * links.users * reflected


@block
def has_strong_null(links: Links, v: Tensor) -> Tensor:
    """`[B]`: which points are near nulls that leave every pair a strong signal."""
    gains = links.gains(v)
    are_strong = (powers(gains)[0] > STRONG_SNR) & (links.weights > 0.7)
    return are_strong.all(-1) & (max_isr_db_of(gains) < NEAR_A_NULL_DB)


class IdealMinRate(Plan):
    """The minimum has many more local optima than the sum, so `balanced` always tries several initial points."""

    method: ForPairs

    @property
    def is_easy(self) -> bool:
        """Whether these are few pairs with room for a null, for which the first initial points are enough."""
        return self.method.links.users <= FEW_USERS and self.method.links.has_room_for_a_null

    def first_answer(self, search: Search) -> None:
        """The first of the initial points is that of `fast`."""
        count = 1 if self.effort == "fast" else SHARED_STARTS + self.is_easy
        search.start = strong_signals(search.links)
        search.take(self._by_a_model(search, "min_rate_scout" if self.is_easy else "min_rate", count, seed=0).winner)

    def doubts(self, search: Search) -> Tensor:
        return super().doubts(search) & (not self.is_easy)

    def scouts(self, search: Search, budget: Budget) -> Pool:
        half = budget.starts_for(search.links) // 2
        classical = self.method.scouts(search, half, budget.seed + 1)
        return self._by_a_model(search, "min_rate", half, budget.seed) + classical

    def _by_a_model(self, search: Search, name: str, count: int, seed: int) -> Pool:
        steps = released(name, search.links), NewtonLevelling(max_iterations=2)
        return from_random_points(search, count, seed, at_moderate_snr(*steps, follow=self.method.follow()))

    def finish(self, search: Search, budget: Budget) -> None:
        polish = self.method.at_any_snr(budget.steps, 5 * budget.tolerance)
        search.improve(polish)
        if budget == BALANCED:
            try_the_null(search, polish)
