"""The recipe for the sum rate of pairs on an ideal surface."""

from functools import partial

import torch
from torch import Tensor

from risnet.recipes.initial_points import released
from risnet.recipes.nulling import QUICK_NULL, has_room_for_a_null, try_the_null
from risnet.solvers.ascent.short_steps import ShortSteps
from risnet.solvers.ascent.utilities import GaussNewtonAscent
from risnet.solvers.high_snr import AtModerateSNR, excess_snr
from risnet.solvers.initializers import eigen_start
from risnet.solvers.nulling.signal_seeking import SignalSeekingAP
from risnet.solvers.pipeline import Pipeline
from risnet.solvers.search import Search
from risnet.solvers.selection import BestOf, Multistart
from risnet.support.phasors import squared
from risnet.systems.rates import powers

STRONG_SNR = 6.0  # with every pair above it, and alike in weight, the best sum rate lies next to the null
SHORT_STEP = 0.065  # radians: after a step this short for a typical element, the next would gain next to nothing

ALONG_THE_NULL = SignalSeekingAP(steps=32, settle=6, first_push=0.35, last_push=0.1)  # a learned schedule only ties
CLIMB = GaussNewtonAscent(max_iterations=6, tolerance=0.2, patience=1)
FOLLOW = GaussNewtonAscent(max_iterations=20, tolerance=0.05, patience=2)  # as the noise falls to its true value
POLISH = AtModerateSNR(GaussNewtonAscent(max_iterations=60, tolerance=0.03, patience=3), FOLLOW)
ONE_STEP = ShortSteps("sum_rate", steps=1, damping=0.7, corrections=1)


@torch.no_grad()
def sum_rate_of_pairs(search: Search, effort: str, refine: bool) -> None:
    """Find a good local optimum. `best` then tries twenty more initial points."""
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


def _from_a_null(search: Search, effort: str) -> None:
    """Cancel the interference, then give a little of it back for stronger signals. Else the network picks the point."""
    links = search.links
    if has_room_for_a_null(links):
        search.run(QUICK_NULL)
        nulled, strong = search.converged, has_strong_null(search)
        search.improve(ALONG_THE_NULL, CLIMB, where=strong)
        search.improve(_from_the_network, where=~strong, afresh=True)
    else:
        search.run(_from_the_network)
        nulled = strong = torch.zeros_like(search.converged)
    if effort == "fast":
        return

    finished = strong & search.converged & (excess_snr(links) == 1)
    search.improve(POLISH, where=~finished)
    search.run(partial(try_the_null, polish=POLISH), where=~nulled)


def _from_the_network(search: Search) -> None:
    search.run(AtModerateSNR(released("sum_rate", search.links), CLIMB))


def _from_the_start(search: Search, effort: str) -> None:
    """One step shows which samples were at their optimum already."""
    unfinished = take_one_step(search)
    search.run(CLIMB, where=unfinished)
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
    length = squared(search.best.point - start).mean(-1)
    return (length > SHORT_STEP**2) | (length == 0) | (excess_snr(search.links) > 1)
