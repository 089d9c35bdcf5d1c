"""The recipe for shared channels, users with several antennas, the least power, and the newer surfaces."""

from functools import partial

from risnet.recipes.climbs import climb, first_steps, has_ridges
from risnet.recipes.shared_pairs import finish_shared_pairs, scout_shared_pairs
from risnet.solvers.ascent.quasi_newton import Climb
from risnet.solvers.downlink.best_precoder import OtherPrecoders
from risnet.solvers.downlink.dual import InDual
from risnet.solvers.pipeline import Pipeline
from risnet.solvers.search import Search
from risnet.solvers.selection import Multistart
from risnet.solvers.stage import Stage
from risnet.solvers.stand_ins import FEW, MANY, OnFewChannels
from risnet.systems.taps import Taps, as_taps


def many_starts(search: Search, effort: str, refine: bool) -> None:
    """Pick a local optimum in a few steps, and then climb it. `best` climbs many more to their top."""
    search.links = links = as_taps(search.links.stacked())
    objective = search.objective
    if refine:
        search.improve(climb(links, objective, steps=10, tolerance=1e-3))
    else:
        scout(search)
    if effort == "fast":
        return

    _finish(search, tolerance=2e-4 if links.users > 1 or links.shared else 1e-5)
    if effort == "balanced":
        return

    whole = Pipeline(first_steps(links, objective), climb(links, objective, steps=100, tolerance=1e-4))
    explore, finish = Multistart(whole, starts=24, objective=objective, seed=1), partial(_finish, tolerance=1e-5)
    search.improve(OnFewChannels(explore, MANY), finish, afresh=True)
    search.run(finish)


def scout(search: Search) -> None:
    """Find the foot of a good local optimum, and go a little way up."""
    links, objective = search.links, search.objective
    if has_ridges(links) and links.shared:
        scout_shared_pairs(search)
    elif has_ridges(links):
        search.run(first_steps(links, objective))
        if objective == "min_rate":  # those steps were for the sum
            search.improve(climb(links, objective, steps=10, tolerance=1e-3))
    else:
        steps = 12 if objective == "min_power" else 8  # before which the initial points cannot be ranked
        starts = Multistart(Climb(objective, steps, temperature=0.3), starts=4, objective=objective)
        onward = Climb(objective, max_iterations=12, tolerance=1e-3, temperature=0.05)
        stages: list[Stage] = [OnFewChannels(starts, FEW if links.users > 1 else 4 * FEW), OnFewChannels(onward, MANY)]
        if links.channels > MANY and links.model.has_precoder:  # the other channels' precoders
            stages.append(Climb(objective, max_iterations=8, temperature=0.05, only_precoder=True))
        search.run(InDual(Pipeline(*stages), objective))


def _finish(search: Search, tolerance: float) -> None:
    links, objective = search.links, search.objective
    to_the_top = climb(links, objective, steps=300, tolerance=tolerance)
    if not links.shared or objective != "sum_rate" or isinstance(links.paths, Taps):
        search.improve(to_the_top)
    elif has_ridges(links):
        finish_shared_pairs(search, tolerance)
    elif links.model.has_precoder:
        search.improve(OtherPrecoders(), to_the_top)
    else:  # a setting from some of the channels is nearly that of all
        search.improve(OnFewChannels(to_the_top, MANY))
        search.improve(Climb(objective, 300, tolerance, patience=2))
