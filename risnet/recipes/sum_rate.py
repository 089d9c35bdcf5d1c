"""The recipe for the sum rate of pairs on an ideal surface."""

from functools import partial

import torch
from torch import Tensor

from risnet.learned.initializer import SignalInit
from risnet.objectives.rates import SUM_RATE
from risnet.recipes.initial_points import released
from risnet.recipes.nulling import FINISH, null, try_the_null
from risnet.solvers.ascent.short_steps import ShortSteps
from risnet.solvers.ascent.utilities import GaussNewtonAscent
from risnet.solvers.composition.high_snr import FOLLOW, AtModerateSNR, excess_snr
from risnet.solvers.composition.pipeline import Pipeline
from risnet.solvers.composition.selection import BestOf, Multistart
from risnet.solvers.composition.subsets import SubsetSearch
from risnet.solvers.core.search import Search
from risnet.solvers.initializers import eigen_start
from risnet.solvers.nulling.schedules import TO_A_RATE
from risnet.support.phasors import squared
from risnet.systems.links import Links
from risnet.systems.rates import powers

STRONG_SNR = 6.0  # with every pair above it, and alike in weight, the best sum rate lies next to the null
NEAR_A_NULL_DB = -20.0  # the maximum ISR below which `TO_A_RATE` has found a null to start from
LONG_STEP = 0.09  # radians: a first step off the null that is longer than this leaves enough for another
SHORT_STEP = 0.065  # radians: after a step this short for a typical element, the next would gain next to nothing

ASCENT = GaussNewtonAscent(max_iterations=6, tolerance=0.2, patience=1)
SETTLE = GaussNewtonAscent(max_iterations=8, tolerance=0.04, patience=1)
TRIAL = GaussNewtonAscent(max_iterations=6, tolerance=0.05, patience=1)
POLISH = AtModerateSNR(GaussNewtonAscent(max_iterations=60, tolerance=0.03, patience=3), FOLLOW)
ONE_STEP = ShortSteps("sum_rate", steps=1, damping=0.7, corrections=1)
OFF_THE_NULL = ShortSteps("sum_rate", steps=1, damping=0.3, corrections=1)


@torch.no_grad()
def sum_rate_of_pairs(search: Search, effort: str, refine: bool) -> None:
    """Find a good local optimum. `best` then tries twenty more initial points, and many subsets of the pairs."""
    if refine:
        _from_the_start(search, effort)
    else:
        _from_a_null(search, effort)
    if effort == "best":
        model = released("sum_rate", search.links)
        explore = BestOf(
            Multistart(Pipeline(model, GaussNewtonAscent(max_iterations=3)), starts=16, seed=1),
            Multistart(GaussNewtonAscent(max_iterations=30, continuation=15), starts=4, seed=2),
        )
        search.improve(AtModerateSNR(Pipeline(explore, GaussNewtonAscent()), FOLLOW))
        many_subsets = _for_subsets(search.links, subsets=48, keep=4)
        search.improve(many_subsets, GaussNewtonAscent(), POLISH, where=_leaves_a_pair_weak(search), afresh=True)


def _from_a_null(search: Search, effort: str) -> None:
    """Cancel the interference, then give a little of it back for stronger signals. Else the network picks the point."""
    links = search.links
    high_snr = excess_snr(links) > 1
    if links.has_room_for_a_null:
        search.run(TO_A_RATE)
        near_the_null = search.best.point
        strong = has_strong_null(search) & (links.max_isr_db(search.best.point) < NEAR_A_NULL_DB)
        search.run(_off_the_null, where=strong & ~high_snr)
        search.run(FINISH, ASCENT, where=strong & high_snr)
        search.improve(_from_the_network, where=~strong, afresh=True)
    else:
        search.run(_from_the_network)
        strong = torch.zeros_like(high_snr)
    if effort == "fast":
        return

    direct = _has_direct_links(links)
    if links.has_room_for_a_null:
        search.improve(_from_more_points, where=direct)
    more_subsets = _for_subsets(links, subsets=4, keep=2, skip=0 if links.has_room_for_a_null else 1)
    search.improve(more_subsets, where=~strong, afresh=True)
    search.improve(POLISH, where=~(strong & search.converged) | high_snr | direct)
    if (done := strong & ~high_snr).any():
        search.improve(released("sum_rate", links), SETTLE, where=done & ~direct, afresh=True)  # often another optimum
        search.improve(null, OFF_THE_NULL, where=done & _null_is_close(search, near_the_null), afresh=True)
    search.run(partial(try_the_null, polish=POLISH), where=~done)


def _off_the_null(search: Search) -> None:
    """One step gives back a little interference. Only where that was a long way are more needed."""
    start = search.best.point
    search.run(OFF_THE_NULL)
    search.run(ASCENT, where=_is_long_or_refused(search.best.point - start, LONG_STEP))


def _is_long_or_refused(step: Tensor, limit: float) -> Tensor:
    """`[B]`: where a typical element moved by more than `limit`, or none moved at all."""
    length = squared(step).mean(-1)
    return (length > limit**2) | (length == 0)


def _null_is_close(search: Search, near_the_null: Tensor) -> Tensor:
    """`[B]`: where the answer of `null_interference` might be the better one. Its last steps change little."""
    links = search.links
    signals = powers(links.gains(near_the_null))[0]
    return (links.weights * (1 + signals).log2()).sum(-1) > SUM_RATE.score(links, search.best.point)


def _from_more_points(search: Search) -> None:
    """Direct links fix each signal's phase, which leaves many local optima of unequal height."""
    model = released("sum_rate", search.links)
    search.run(AtModerateSNR(Pipeline(SignalInit(), Multistart(model, starts=10, seed=3), ASCENT), FOLLOW))


def _has_direct_links(links: Links) -> Tensor:
    """`[B]`: whether they are more than a trace beside what random phases reflect."""
    direct = squared(links.direct).sum((1, 2))
    return direct > 1e-3 * links.users * squared(links.desired()).sum((1, 2)) if direct.any() else direct > 0


def _from_the_network(search: Search) -> None:
    """The model would choose its subset by itself, but at the moderate SNR, where more pairs seem to fit."""
    links = search.links
    if links.has_room_for_a_null:
        search.run(AtModerateSNR(released("sum_rate", links), ASCENT), TRIAL)
    else:
        search.run(_for_subsets(links, subsets=1))


def _for_subsets(links: Links, subsets: int, keep: int = 1, skip: int = 0) -> SubsetSearch:
    return SubsetSearch(AtModerateSNR(released("sum_rate", links), ASCENT), subsets, TRIAL, keep, skip)


def _leaves_a_pair_weak(search: Search) -> Tensor:
    """`[B]`: where it might be better to serve other pairs."""
    signals, interference = powers(search.links.gains(search.best.point))
    return (signals < STRONG_SNR * (1 + interference)).any(-1)


def _from_the_start(search: Search, effort: str) -> None:
    """One step shows which samples were at their optimum already."""
    unfinished = take_one_step(search)
    excess = excess_snr(search.links)
    high_snr = excess > 1
    if high_snr.any():  # all steps are short there, so it takes one at a moderate SNR to tell
        search.run(ONE_STEP, where=high_snr)
        noisy = search.links.with_noise(excess.unsqueeze(-1))
        step = ONE_STEP.solve(noisy, search.best.point, False).point - search.best.point
        leaks = powers(search.links.gains(search.best.point))[1].amax(-1) > 0.1
        unfinished = torch.where(high_snr, _is_long_or_refused(step, SHORT_STEP) | leaks, unfinished)
    search.run(ASCENT, where=unfinished)
    if effort != "fast":
        search.improve(POLISH, where=unfinished)


def has_strong_null(search: Search) -> Tensor:
    """`[B]`: which answers are nulls that leave every pair a strong signal."""
    signals = powers(search.links.gains(search.best.point))[0]
    return search.converged & ((signals > STRONG_SNR) & (search.links.weights > 0.7)).all(-1)


def take_one_step(search: Search) -> Tensor:
    """Take it, and say which samples need more: it was long, or refused, or at an SNR where all steps are short."""
    start = eigen_start(search.links) if search.start is None else search.start
    search.run(ONE_STEP)
    return _is_long_or_refused(search.best.point - start, SHORT_STEP) | (excess_snr(search.links) > 1)
