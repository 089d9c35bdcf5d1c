"""The recipe for elements with a finite set of states."""

from functools import partial

from torch import Tensor, nn

from risnet.recipes.discrete_climbs import switch
from risnet.recipes.initial_points import first_guess
from risnet.solvers.discrete.exact_link import ExactLink, has_an_exact_answer
from risnet.solvers.discrete.quantization import GradualQuantization, Rounding, states_of
from risnet.solvers.discrete.tabu_search import DiscreteSearch
from risnet.solvers.downlink.alternating import AlternatingOptimization
from risnet.solvers.pipeline import Pipeline
from risnet.solvers.search import Search
from risnet.solvers.selection import BestOf, Multistart
from risnet.solvers.solution import Solution
from risnet.solvers.stage import Composite, Stage
from risnet.systems.links import Links
from risnet.systems.model import SystemModel


def discrete_rates(search: Search, effort: str, refine: bool) -> None:
    """Rounding ruins a null. `fast` repairs that by a search, and the others round a few elements at a time."""
    links, objective = search.links, search.objective
    guess, switch = first_guess(links, objective), partial(state_search, links.model, objective)

    def quantize(rounds: int, patience: int, caution: float) -> Stage:
        return Pipeline(guess, GradualQuantization(None, objective, rounds, caution=caution), switch(patience))

    if not refine:
        search.run(guess)
    search.run(switch(patience=10))
    if effort == "fast":
        return

    if refine:
        search.run(switch(patience=100))
    elif states_of(links, None).measured:  # their mean acts as direct links, which leaves more to search for
        search.improve(quantize(rounds=12, patience=400, caution=0.6), afresh=True)
    else:
        search.improve(quantize(rounds=12, patience=100, caution=0.1), afresh=True)
    if effort == "balanced":
        return

    explore = BestOf(
        Multistart(quantize(rounds=24, patience=200, caution=0.1), starts=6, objective=objective, seed=1),
        Multistart(quantize(rounds=12, patience=200, caution=0.4), starts=6, objective=objective, seed=2),
        objective=objective,
    )
    search.improve(explore, switch(patience=1500))


def state_search(model: SystemModel, objective: str, patience: int) -> Stage:
    """A search over the states. On a downlink it takes turns with the precoder."""
    if not model.has_precoder:
        return DiscreteSearch(None, objective, patience=patience)
    moves = DiscreteSearch(None, objective, patience=max(3, patience // 20))
    turns = AlternatingOptimization(moves, objective, max_iterations=4 + patience // 25, tolerance=1e-3, patience=2)
    return Pipeline(Rounding(), turns)


class GroupedStates(Composite):
    """For groups whose elements have states of their own, which no single control stands for exactly.

    Each of the `levels` solves for the nearest such controls, and a search on the elements themselves follows it.
    """

    def __init__(self, objective: str, refine: bool, *levels: Stage) -> None:
        super().__init__()
        self.objective, self.refine, self.levels = objective, refine, nn.ModuleList(levels)

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        if has_an_exact_answer(links):
            return ExactLink().solve(links, start, history)
        search = Search(links, self.objective, history, start)
        if self.refine:
            search.run(Rounding())
        if links.complication or self.objective == "min_power":
            on_elements = switch(links, self.objective, patience=10)
        else:
            on_elements = state_search(links.model, self.objective, patience=50)
        for level in self.levels:
            search.improve(level, on_elements, afresh=not self.refine)
        return search.best
