"""The recipes for shared channels, users with several antennas, the least power, and the newer surfaces.

Pairs have thin ridges of low interference, which Gauss-Newton steps follow. A downlink has none in its dual uplink, so
there quasi-Newton steps are enough. With many channels, the first steps see only a few of them.
"""

from dataclasses import replace

from risnet.recipes.min_rate import min_rate_of_pairs
from risnet.recipes.sum_rate import sum_rate_of_pairs
from risnet.solvers.ascent.quasi_newton import Climb
from risnet.solvers.ascent.utilities import GaussNewtonAscent, SmoothedMaxMin
from risnet.solvers.discrete.quantization import AnyGradualQuantization, Rounding
from risnet.solvers.discrete.tabu_search import AnyStateSearch
from risnet.solvers.downlink.best_precoder import OtherPrecoders
from risnet.solvers.downlink.dual import InDual
from risnet.solvers.downlink.precoders import MaxMinPrecoder
from risnet.solvers.high_snr import AtModerateSNR
from risnet.solvers.initializers import RandomInit, fixed_answer
from risnet.solvers.pipeline import Pipeline
from risnet.solvers.search import Search
from risnet.solvers.selection import BestOf, Multistart, best_answer
from risnet.solvers.stage import Stage
from risnet.solvers.stand_ins import FEW, MANY, OnFewChannels, OnMeanChannel, mean_channel, varies_smoothly
from risnet.systems.amplified import AmplifiedLinks
from risnet.systems.downlink import DOWNLINK
from risnet.systems.links import Links

RIDGE_WALK = GaussNewtonAscent(max_iterations=9, continuation=7, tolerance=0.05, patience=1)  # it switches no one off


def many_climbs(search: Search, effort: str, refine: bool) -> None:
    """Pick a local optimum in a few steps, and then climb it. `best` climbs many more to their top."""
    search.links = links = search.links.stacked()
    objective = search.objective
    if refine:
        search.improve(climb(links, objective, steps=10, tolerance=1e-3))
    else:
        _scout(search)
    if effort == "fast":
        return

    _finish(search, tolerance=2e-4 if links.users > 1 or links.shared else 1e-5)
    if effort == "balanced":
        return

    whole = Pipeline(_first_steps(links, objective), climb(links, objective, steps=100, tolerance=1e-4))
    explore = Multistart(whole, starts=24, objective=objective, seed=1)
    search.improve(OnFewChannels(explore, MANY), lambda attempt: _finish(attempt, tolerance=1e-5), afresh=True)
    _finish(search, tolerance=1e-5)


def _has_ridges(links: Links) -> bool:
    """Whether these are several pairs whose gains are linear in the coefficients, as Gauss-Newton steps need."""
    are_pairs = links.users > 1 and not links.model.has_precoder and links.model.antennas == 1
    return are_pairs and not isinstance(links, AmplifiedLinks)


def _first_steps(links: Links, objective: str) -> Stage:
    if _has_ridges(links):
        return AtModerateSNR(RIDGE_WALK, GaussNewtonAscent(max_iterations=8, tolerance=0.1, patience=1))
    return InDual(Climb(objective, max_iterations=10, temperature=0.3), objective)


def _scout(search: Search) -> None:
    """Try several initial points on something cheaper than all channels, and take the best a little further."""
    links, objective = search.links, search.objective

    def starts(count: int, steps: int) -> Stage:
        return Multistart(Climb(objective, steps, temperature=0.3), starts=count, objective=objective)

    if not _has_ridges(links):
        onward = Climb(objective, max_iterations=12, tolerance=1e-3, temperature=0.05)
        stages: list[Stage] = [OnFewChannels(starts(4, steps=8), FEW), OnFewChannels(onward, MANY)]
        if links.channels > MANY and links.model.has_precoder:  # the other channels' precoders
            stages.append(Climb(objective, max_iterations=8, temperature=0.05, only_precoder=True))
        search.run(InDual(Pipeline(*stages), objective))
    elif not links.shared:
        search.run(_first_steps(links, objective), climb(links, objective, steps=10, tolerance=1e-3))
    else:
        # A few subcarriers stand for all of them. A few fading draws do not, but their mean does.
        walk = Pipeline(Climb(objective, 12, temperature=0.3), _along_a_ridge(objective, steps=12, tolerance=0.05))
        on_few = Multistart(OnFewChannels(walk, FEW), starts=4, objective=objective)
        smooth = varies_smoothly(links)
        search.run(RandomInit())
        search.run(_from_the_centre, where=smooth & links.geometry.is_ideal)
        search.improve(on_few, where=smooth)
        search.run(OnMeanChannel(starts(12, steps=25)), where=~smooth)


def _from_the_centre(search: Search) -> None:
    """In a narrow band, the tuned recipe's answer for the centre subcarrier is hard to beat."""
    centre = Search(mean_channel(search.links.thinned(1)), search.objective, history=False)
    (sum_rate_of_pairs if search.objective == "sum_rate" else min_rate_of_pairs)(centre, "fast", refine=False)
    search.found = fixed_answer(search.links, centre.best.point, search.history)


def _finish(search: Search, tolerance: float) -> None:
    links, objective = search.links, search.objective
    if links.shared and _has_ridges(links) and objective == "sum_rate":
        smooth = varies_smoothly(links)
        search.improve(Climb(objective, max_iterations=80, tolerance=2.5 * tolerance), where=~smooth)
        on_a_ridge = OnFewChannels(_along_a_ridge(objective, steps=60, tolerance=100 * tolerance), MANY)
        search.improve(AtModerateSNR(on_a_ridge, on_a_ridge), where=smooth | ~search.converged)
        if tolerance > 1e-4:
            search.improve(Climb(objective, 100, tolerance, patience=3), where=smooth & (links.channels > MANY))
            return
    if links.shared and links.model.has_precoder and objective == "sum_rate":
        search.improve(OtherPrecoders())
    is_near = links.channels > MANY and not links.model.has_precoder and objective == "sum_rate"
    if is_near:
        search.improve(OnFewChannels(climb(links, objective, steps=300, tolerance=tolerance), MANY))
    search.improve(Climb(objective, 300, tolerance, patience=2) if is_near else climb(links, objective, 300, tolerance))


def _along_a_ridge(objective: str, steps: int, tolerance: float) -> Stage:
    """For shared pairs. Their minimum rate takes the steps of a sum that switches no one off."""
    return GaussNewtonAscent(steps, steps * (objective == "min_rate"), 1, tolerance, patience=2)


def climb(links: Links, objective: str, steps: int, tolerance: float) -> Stage:
    """Go up from a good point, until a few steps gain less than that share."""
    if _has_ridges(links) and not links.shared:
        if objective == "sum_rate":
            follow: Stage = GaussNewtonAscent(20, tolerance=0.05, patience=2)
            return AtModerateSNR(GaussNewtonAscent(steps, tolerance=50 * tolerance), follow)
        follow = SmoothedMaxMin(24, continuation=4, first_noise=1, first_temperature=1, tolerance=3e-3)
        return AtModerateSNR(
            SmoothedMaxMin(steps + 12, 12, first_noise=1, first_temperature=0.5, tolerance=3 * tolerance), follow
        )
    in_dual = InDual(_ladder(objective, steps, tolerance), objective)
    if links.model.has_precoder and isinstance(links, AmplifiedLinks):  # the dual does not see the precoder's load
        return BestOf(
            _ladder(objective, steps, tolerance),
            Pipeline(in_dual, _ladder(objective, steps, tolerance)),
            objective=objective,
        )
    exact = objective == "min_rate" and links.model is DOWNLINK and not links.complication
    return Pipeline(in_dual, MaxMinPrecoder()) if exact else in_dual


def _ladder(objective: str, steps: int, tolerance: float, only_precoder: bool = False) -> Stage:
    """A soft minimum is climbed at falling temperatures."""
    temperatures = (0.03, 0.005, 0.001) if objective == "min_rate" else (1,)
    return Pipeline(*(Climb(objective, steps, tolerance, 5, heat, only_precoder) for heat in temperatures))


def discrete_climbs(search: Search, effort: str, refine: bool) -> None:
    """For elements with a finite set of states. As for plain pairs, more effort rounds a few elements at a time."""
    search.links = links = search.links.stacked()
    objective = search.objective

    def quantize(rounds: int, patience: int, caution: float) -> Stage:
        stages = AnyGradualQuantization(objective, rounds, caution), AnyStateSearch(objective, patience)
        return Pipeline(OnFewChannels(InDual(Pipeline(*stages), objective), MANY), _refit(links, objective))

    if refine:
        search.run(Rounding())
        search.improve(switch(links, objective, patience=3 if effort == "fast" else 20))
    else:
        _scout(search)
        smooth = replace(search)
        search.run(switch(links, objective, patience=3))
    if effort == "fast":
        return

    if not refine:
        smooth.run(quantize(rounds=8, patience=10, caution=0.1))
        search.found = best_answer(objective, links, [search.best, smooth.best])
    if effort == "balanced":
        return

    whole = Pipeline(_first_steps(links, objective), quantize(rounds=12, patience=20, caution=0.3))
    search.improve(Multistart(whole, starts=6, objective=objective, seed=1), afresh=True)
    search.improve(switch(links, objective, patience=100))


def switch(links: Links, objective: str, patience: int) -> Stage:
    """A search over the states, and then the precoder for them."""
    states = OnFewChannels(InDual(AnyStateSearch(objective, patience), objective), MANY)
    return Pipeline(states, _refit(links, objective))


def _refit(links: Links, objective: str) -> Stage:
    steps = 40 * (links.model.has_precoder and objective != "min_power")
    return InDual(_ladder(objective, steps, 1e-4, only_precoder=True), objective)
