"""The parts of `many_starts` for pairs that share a setting.

A few subcarriers stand for all of them, and have the same ridges. A few fading draws do not, but their mean does.
"""

from risnet.recipes.min_rate import min_rate_of_pairs
from risnet.recipes.sum_rate import sum_rate_of_pairs
from risnet.solvers.ascent.quasi_newton import Climb
from risnet.solvers.ascent.utilities import GaussNewtonAscent
from risnet.solvers.high_snr import AtModerateSNR
from risnet.solvers.initializers import RandomInit, fixed_answer
from risnet.solvers.pipeline import Pipeline
from risnet.solvers.search import Search
from risnet.solvers.selection import Multistart
from risnet.solvers.stage import Stage
from risnet.solvers.stand_ins import FEW, MANY, OnFewChannels, OnMeanChannel, mean_channel, varies_smoothly


def scout_shared_pairs(search: Search) -> None:
    """Try several initial points on something cheaper than all channels."""
    links, objective, smooth = search.links, search.objective, varies_smoothly(search.links)
    walk = Pipeline(Climb(objective, 12, temperature=0.3), _along_a_ridge(objective, steps=12, tolerance=0.05))
    on_few = Multistart(OnFewChannels(walk, FEW), starts=4, objective=objective)
    on_the_mean = OnMeanChannel(Multistart(Climb(objective, 36, temperature=0.3), starts=12, objective=objective))

    search.run(RandomInit())
    search.run(_from_the_centre, where=smooth & links.geometry.is_ideal)
    search.improve(on_few, where=smooth)
    search.run(on_the_mean, where=~smooth)


def finish_shared_pairs(search: Search, tolerance: float) -> None:
    """Climb the sum rate on all channels, until a few steps gain less than that share."""
    smooth = varies_smoothly(search.links)
    on_a_ridge = OnFewChannels(_along_a_ridge("sum_rate", steps=60, tolerance=100 * tolerance), MANY)

    search.improve(Climb("sum_rate", 80, 2 * tolerance), where=~smooth)
    search.improve(AtModerateSNR(on_a_ridge, on_a_ridge), where=smooth | ~search.converged)
    if search.links.channels > MANY:
        search.improve(Climb("sum_rate", 100, tolerance, patience=3), where=smooth)


def _from_the_centre(search: Search) -> None:
    """In a narrow band, the tuned recipe's answer for the centre subcarrier is hard to beat."""
    centre = Search(mean_channel(search.links.thinned(1)), search.objective, history=False)
    (sum_rate_of_pairs if search.objective == "sum_rate" else min_rate_of_pairs)(centre, "fast", refine=False)
    search.found = fixed_answer(search.links, centre.best.point, search.history)


def _along_a_ridge(objective: str, steps: int, tolerance: float) -> Stage:
    """The minimum rate takes the steps of a sum that switches no one off."""
    return GaussNewtonAscent(steps, steps * (objective == "min_rate"), 1, tolerance, patience=2)
