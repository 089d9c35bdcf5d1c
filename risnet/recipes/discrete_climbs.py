"""The recipe for a finite set of states, with shared channels, several antennas or the least power."""

from dataclasses import replace

from risnet.recipes.climbs import first_steps, ladder
from risnet.recipes.many_starts import scout
from risnet.solvers.discrete.quantization import AnyGradualQuantization, Rounding
from risnet.solvers.discrete.tabu_search import AnyStateSearch
from risnet.solvers.downlink.dual import InDual
from risnet.solvers.pipeline import Pipeline
from risnet.solvers.search import Search
from risnet.solvers.selection import Multistart, best_answer
from risnet.solvers.stage import Stage
from risnet.solvers.stand_ins import MANY, OnFewChannels
from risnet.systems.links import Links


def discrete_climbs(search: Search, effort: str, refine: bool) -> None:
    """As in `discrete_rates`, `fast` repairs plain rounding by a search. More effort rounds gradually."""
    search.links = links = search.links.stacked()
    objective = search.objective

    def quantize(rounds: int, patience: int, caution: float) -> Stage:
        stages = AnyGradualQuantization(objective, rounds, caution), AnyStateSearch(objective, patience)
        return _on_states(Pipeline(*stages), links, objective)

    if refine:
        search.run(Rounding())
        search.improve(switch(links, objective, patience=3 if effort == "fast" else 20))
    else:
        scout(search)
        smooth = replace(search)
        search.run(switch(links, objective, patience=3))
    if effort == "fast":
        return

    if not refine:
        smooth.run(quantize(rounds=8, patience=10, caution=0.1))
        search.found = best_answer(objective, links, [search.best, smooth.best])
    if effort == "balanced":
        return

    whole = Pipeline(first_steps(links, objective), quantize(rounds=12, patience=20, caution=0.3))
    search.improve(Multistart(whole, starts=6, objective=objective, seed=1), afresh=True)
    search.improve(switch(links, objective, patience=100))


def switch(links: Links, objective: str, patience: int) -> Stage:
    """A search over the states, and then the precoder for them."""
    return _on_states(AnyStateSearch(objective, patience), links, objective)


def _on_states(stage: Stage, links: Links, objective: str) -> Stage:
    """Run it on enough of the channels, and then fit the precoders, if a point holds any, to the states it chose."""
    chosen = OnFewChannels(InDual(stage, objective), MANY)
    if not links.model.has_precoder or objective == "min_power":
        return chosen
    return Pipeline(chosen, InDual(ladder(objective, 40, 1e-4, only_precoder=True), objective))
