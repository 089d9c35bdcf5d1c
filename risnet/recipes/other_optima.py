"""Where local optima are known to differ widely, the continuous recipe tries more of them."""

import math

from torch import Tensor

from risnet.objectives.rates import MIN_RATE, SUM_RATE
from risnet.recipes.ascents import FINE, MOST_STEPS, ROUGH, ascent, first_steps
from risnet.recipes.initial_points import first_guess, has_a_guess
from risnet.recipes.shared_pairs import ALL_AT_ONCE, a_few_stand_for_all, rough_steps
from risnet.recipes.streams import MODEST_SNR, try_other_streams
from risnet.solvers.ascent.quasi_newton import LBFGS
from risnet.solvers.ascent.streams import has_streams, is_above
from risnet.solvers.ascent.utilities import GaussNewtonAscent, SmoothedMaxMin
from risnet.solvers.composition.high_snr import AtModerateSNR, excess_snr
from risnet.solvers.composition.pipeline import Pipeline
from risnet.solvers.composition.selection import BestOf, Multistart
from risnet.solvers.composition.stand_ins import FEW, MANY, ForSomeUsers, OnFewChannels, OnLinearPart, linear_part
from risnet.solvers.core.search import Search, Step
from risnet.solvers.core.stage import Stage
from risnet.solvers.downlink.dual import OnDualUplink
from risnet.solvers.initializers import Turned
from risnet.systems.amplified import AmplifiedLinks
from risnet.systems.rates import powers

LEAKY_BITS = 2.0  # bit/s/Hz that interference costs a typical pair
LEAKY_DRAWS_BITS = 8.0  # the same over many fading draws, which always leak, and whose mean gives a good start
WEAK_RATE, STRONG_RATE = 1.0, 8.0  # bit/s/Hz, of all users together and of one stream
STALLING_RATE = 14.0  # bit/s/Hz of a stream, from which even level rates may be short of their optimum
SETTLED_RATE = 7.0  # bit/s/Hz of a pair, from which the local optima of coupled elements differ by under 1%
SWITCHED_OFF = 0.25  # of the best pair's rate
UNEVEN_BITS = 1.0  # bit/s/Hz between the best and the worst user
STARTS_TIMES_ELEMENTS = 864  # local optima differ most on a small surface, where they are also the cheapest to try
FEWEST_STARTS, MOST_STARTS = 4, 24


def try_other_optima(search: Search, finish: Step) -> None:
    """`finish` takes a point all the way to its optimum."""
    links, objective = search.links, search.objective
    if links.are_interfering_pairs:
        _for_leaky_pairs(search, finish)
        if not links.is_linear:
            _for_a_common_phase(search, finish)
    elif has_streams(links):
        try_other_streams(search, finish)
        if links.users > 1 and not objective.is_fair:
            _for_weak_users(search, finish, where=~is_above(links, MODEST_SNR))
    elif links.model.has_precoder and links.users > 1 and not objective.sets_precoder:
        rates = links.mean(links.rates(search.best.point))
        _for_weak_users(search, finish, where=rates.sum(-1) < WEAK_RATE)
        if isinstance(links, AmplifiedLinks) and not objective.is_fair:
            _for_uneven_users(search, rates)
        if links.shared and objective.is_fair and links.users * links.model.antennas > links.senders:
            _for_users_who_take_turns(search, finish)


def serve_all_pairs(search: Search) -> None:
    """A pair that was best switched off at a moderate SNR is worth its place at a very high one."""
    links = search.links
    if search.objective.is_fair or not links.are_interfering_pairs or not (is_high := excess_snr(links) > 1).any():
        return
    rates = links.mean(links.rates(search.best.point))
    all_alike = GaussNewtonAscent(max_iterations=20, continuation=20)
    onward = GaussNewtonAscent(max_iterations=8, continuation=4, first_noise=1, tolerance=0.1, patience=1)
    whole = OnFewChannels(AtModerateSNR(all_alike, onward), FEW)
    search.improve(whole, where=is_high & (rates.amin(-1) < SWITCHED_OFF * rates.amax(-1)), afresh=True)


def _for_leaky_pairs(search: Search, finish: Step) -> None:
    """A surface that cannot null all interference must choose whom to favour, and there are many ways to."""
    links, objective = search.links, search.objective
    lost = (1 + powers(links.thinned(ALL_AT_ONCE).gains(search.best.point))[1]).log2().flatten(1).mean(1)
    if not (is_leaky := lost > LEAKY_BITS).any():
        return
    if links.channels > 2 * ALL_AT_ONCE:
        is_leaky &= a_few_stand_for_all(links) | (lost > LEAKY_DRAWS_BITS)
    if objective.is_fair:
        whole: Stage = SmoothedMaxMin(max_iterations=40, continuation=24, last_temperature=0.1)
    else:
        whole = GaussNewtonAscent(max_iterations=20, tolerance=0.05)
    whole = OnFewChannels(AtModerateSNR(whole, rough_steps(objective, steps=8, tolerance=0.1)), ALL_AT_ONCE)
    starts = min(max(STARTS_TIMES_ELEMENTS // links.elements, FEWEST_STARTS), MOST_STARTS)
    search.improve(Multistart(whole, starts, objective, seed=2), finish, where=is_leaky, afresh=True)


def _for_a_common_phase(search: Search, finish: Step) -> None:
    """Unless the links are linear, turning all elements alike changes the gains, and leads to other local optima."""
    links, objective = search.links, search.objective
    is_open = objective.is_fair | (links.mean(links.rates(search.best.point)).mean(-1) < SETTLED_RATE)
    firsts: list[Stage] = [Turned(math.pi / 2), Turned(-math.pi / 2)]
    if has_a_guess(linear := linear_part(links), objective) and links.geometry.is_ideal:
        firsts.append(OnLinearPart(first_guess(linear, objective)))
    onward = rough_steps(objective, steps=16, tolerance=0.05)
    tries: list[Stage] = [Pipeline(first, onward) for first in firsts]
    if objective.is_fair:  # its local optima differ more
        tries.append(
            Multistart(SmoothedMaxMin(36, continuation=16, last_temperature=0.1), FEWEST_STARTS, objective, seed=3)
        )
    starts = AtModerateSNR(BestOf(*tries, objective=objective), None)
    search.improve(OnFewChannels(starts, ALL_AT_ONCE), finish, where=is_open)


def _for_weak_users(search: Search, finish: Step, where: Tensor) -> None:
    """At a low SNR, the surface does best to favour one user or another."""
    links, objective = search.links, search.objective
    if not where.any():
        return
    if objective.is_fair:
        longer = OnDualUplink(LBFGS(objective, max_iterations=40, temperature=0.1), objective)
        start: Stage = Multistart(longer, 2 * FEWEST_STARTS, objective, seed=2)
    else:
        each = (ForSomeUsers(first_steps(links, objective), user) for user in range(links.users))
        start = BestOf(*each, objective=objective)
    search.improve(OnFewChannels(start, MANY), finish, where=where, afresh=True)


def _for_uneven_users(search: Search, rates: Tensor) -> None:
    """At a high SINR, amplifiers give their best sum near level rates, which the sum's own steps do not reach."""
    of_a_stream = rates.mean(-1) / search.links.model.antennas
    is_uneven = (of_a_stream > STRONG_RATE) & (rates.amax(-1) - rates.amin(-1) > UNEVEN_BITS)
    roughly_level = OnDualUplink(LBFGS(MIN_RATE, 40, FINE / 2, patience=5, temperature=0.03), MIN_RATE)
    level = LBFGS(MIN_RATE, MOST_STEPS, FINE / 10, patience=20, temperature=0.03)
    steps = roughly_level, level, LBFGS(search.objective, MOST_STEPS, FINE / 2, patience=10)
    search.improve(*steps, where=is_uneven | (of_a_stream > STALLING_RATE))


def _for_users_who_take_turns(search: Search, finish: Step) -> None:
    """With too few antennas for all, a user's mean rate is highest if it leaves some channels to the others."""
    links = search.links
    served, for_the_sum = max(1, links.senders // links.model.antennas), ascent(links, SUM_RATE, 30, ROUGH)
    for first in range(min(links.users, FEWEST_STARTS)):
        search.improve(ForSomeUsers(for_the_sum, first, served, turns=True), finish, afresh=True)
