"""The parts of the continuous recipe for pairs that share a setting.

A few subcarriers stand for all of them, and have low interference at the same points.
A few fading draws do not, but their mean does.
"""

from torch import Tensor

from risnet.objectives.objective import Objective
from risnet.recipes.ascents import MOST_STEPS, WARM, cooling
from risnet.recipes.min_rate import min_rate_of_pairs
from risnet.recipes.sum_rate import sum_rate_of_pairs
from risnet.solvers.ascent.quasi_newton import LBFGS
from risnet.solvers.ascent.utilities import GaussNewtonAscent, SmoothedMaxMin
from risnet.solvers.composition.high_snr import FOLLOW_NOISE, AtModerateSNR, excess_snr
from risnet.solvers.composition.pipeline import Pipeline
from risnet.solvers.composition.selection import Multistart
from risnet.solvers.composition.stand_ins import FEW, MANY, OnFewChannels, OnMeanChannel, mean_channel, varies_smoothly
from risnet.solvers.core.search import Search
from risnet.solvers.core.stage import Stage
from risnet.solvers.initializers import RandomInit, fixed_answer
from risnet.systems.links import Links

ALL_AT_ONCE = 16  # channels: so few are cheap enough as they are, and their mean does not stand for them

LEVEL = SmoothedMaxMin(max_iterations=100, continuation=10, first_noise=1, first_temperature=0.3, tolerance=1e-3)


def start_shared_pairs(search: Search) -> None:
    """Try several initial points on something cheaper than all channels."""
    objective, smooth = search.objective, a_few_stand_for_all(search.links)
    short = Pipeline(LBFGS(objective, 12, temperature=WARM), rough_steps(objective, steps=12, tolerance=0.05))
    on_few = Multistart(OnFewChannels(short, FEW), starts=4, objective=objective)
    on_the_mean = OnMeanChannel(Multistart(LBFGS(objective, 36, temperature=WARM), starts=12, objective=objective))

    start_at_the_centre(search)
    search.improve(on_few, where=smooth)
    search.run(on_the_mean, where=~smooth)


def start_at_the_centre(search: Search) -> None:
    """Where the centre channel says nothing of the others, or has no tuned recipe, the point is a random one."""
    search.run(RandomInit())
    search.run(_from_the_centre, where=a_few_stand_for_all(search.links) & search.links.is_ideal)


def finish_shared_pairs(search: Search, tolerance: float) -> None:
    """Go on with all channels, until a few steps gain less than that share."""
    links, objective, smooth = search.links, search.objective, a_few_stand_for_all(search.links)
    if objective.is_fair:
        by_newton = smooth | (excess_snr(links) > 1)
        search.improve(OnFewChannels(AtModerateSNR(LEVEL, FOLLOW_NOISE), MANY), where=by_newton)
        is_done = by_newton & search.converged & (links.channels <= MANY)
        search.improve(cooling(objective, MOST_STEPS, tolerance), where=~is_done)
        return
    on_many = OnFewChannels(rough_steps(objective, steps=60, tolerance=100 * tolerance), MANY)
    search.improve(LBFGS(objective, 80, 2 * tolerance), where=~smooth)
    search.improve(AtModerateSNR(on_many, on_many), where=smooth | ~search.converged)
    if links.channels > MANY:
        search.improve(LBFGS(objective, 100, tolerance, patience=3), where=smooth)


def a_few_stand_for_all(links: Links) -> Tensor:
    """`[B]`: whether the channels are few, or vary smoothly."""
    return varies_smoothly(links) | (links.channels <= ALL_AT_ONCE)


def _from_the_centre(search: Search) -> None:
    """In a narrow band, the tuned recipe's answer for the centre subcarrier is hard to beat."""
    centre = Search(mean_channel(search.links.thinned(1)), search.objective, history=False)
    (min_rate_of_pairs if search.objective.is_fair else sum_rate_of_pairs)(centre, "fast", refine=False)
    search.found = fixed_answer(search.links, centre.best.point, search.history)


def rough_steps(objective: Objective, steps: int, tolerance: float) -> Stage:
    """Steps that go on from a fair start, without levelling the rates fully."""
    if objective.is_fair:
        return SmoothedMaxMin(steps, continuation=0, last_temperature=0.3, tolerance=tolerance / 5)
    return GaussNewtonAscent(steps, tolerance=tolerance, patience=2)
