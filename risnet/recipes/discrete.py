"""The plan for any system and objective on elements with a finite set of states."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch import Tensor, nn

from risnet.objectives.named import as_objective
from risnet.objectives.objective import Objective
from risnet.recipes.rule import BALANCED, BEST, FAST, MANY_ELEMENTS, Budget, Plan
from risnet.solution import Solution
from risnet.solvers.composition.alternating import AlternatingOptimization
from risnet.solvers.composition.modules import as_step
from risnet.solvers.composition.pipeline import Pipeline
from risnet.solvers.core.initializers import fixed_answer
from risnet.solvers.core.pool import from_random_points
from risnet.solvers.core.search import Search, Step, in_view
from risnet.solvers.core.stage import Composite, Stage
from risnet.solvers.core.views import MANY, few_channels
from risnet.solvers.discrete.exact_link import exact_answer, has_an_exact_answer
from risnet.solvers.discrete.quantization import GradualQuantization, Rounding, states_of
from risnet.solvers.discrete.tabu_search import DiscreteSearch
from risnet.solvers.methods.choice import method_for
from risnet.systems.features import Feature
from risnet.systems.links import Links
from risnet.systems.model import SystemModel


class Patience(NamedTuple):
    """The moves without a new best that end a search over states, and the rounds of gradual rounding."""

    first: int
    usual: int
    last: int
    rounds: int


CAUTION = 0.1  # as in `GradualQuantization`
CHEAP_MOVES, COSTLY_MOVES = Patience(10, 80, 1500, 12), Patience(3, 10, 100, 8)


class OnStates(Plan):
    """Rounding ruins a null. `fast` repairs that by a search, and the others round a few elements at a time."""

    def __init__(self, continuous: Plan, effort: str) -> None:
        links, objective = continuous.method.links, continuous.objective
        super().__init__(links, objective, effort)
        self.continuous = continuous
        self.patience = CHEAP_MOVES if has_cheap_moves(links, objective) else COSTLY_MOVES

    def first_answer(self, search: Search) -> None:
        self.continuous.first_answer(search)
        self.unrounded = replace(search)
        search.run(self._moves(self.patience.first))

    def doubts(self, search: Search) -> Tensor:
        """The mean of measured states acts as direct links, which leaves more to be cautious of."""
        is_measured = states_of(search.links, None).measured
        patience, caution = (4 * self.patience.usual, 0.6) if is_measured else (self.patience.first, CAUTION)
        self.unrounded.run(self._moves(patience, self._gradually(caution)))
        self.compare(search, self.unrounded)
        return super().doubts(search) & (search.links.elements < MANY_ELEMENTS)

    def race(self, search: Search, budget: Budget) -> Tensor:
        unrounded = in_view(self.method.stand_in, self.method.first_steps())
        rounded = self._moves(self.patience.first, self._gradually(CAUTION))
        pool = from_random_points(search, budget.starts_for(search.links) // 2, budget.seed, unrounded, rounded)
        pool = pool.best(budget.keep).after(self._moves(self.patience.usual))
        search.take(pool.winner)
        return pool.scores

    def finish(self, search: Search, budget: Budget) -> None:
        search.run(Rounding())
        patience = {FAST: self.patience.first, BALANCED: self.patience.usual, BEST: self.patience.last}[budget]
        search.improve(self._moves(patience))

    def _gradually(self, caution: float) -> Step:
        return GradualQuantization(None, self.objective, self.patience.rounds, caution=caution)

    def _moves(self, patience: int, *rounding: Step) -> Step:
        return partial(state_search, patience=patience, rounding=rounding)


def has_cheap_moves(links: Links, objective: Objective) -> bool:
    """Whether these are the rates of single channels, on which a move is a change of rank one."""
    return links.are_within(Feature.ANY_SYSTEM) and not objective.sets_precoder


def state_search(search: Search, patience: int, rounding: Sequence[Step] = ()) -> None:
    """A search over the states, after the `rounding`, and then the precoder for them."""
    links, objective = search.links, search.objective
    if has_cheap_moves(links, objective):
        search.run(*rounding, search_of_one_channel(links.model, objective, patience))
        return

    def moves(patience: int) -> Stage:
        return DiscreteSearch(None, objective, max_iterations=20 * patience + 200, patience=patience)

    method = method_for(links, objective)
    search.run(in_view(lambda every: few_channels(every, MANY).then(method.dual), *rounding, moves(patience)))
    if links.channels > MANY:  # all of them have the last word
        search.run(in_view(method.dual, moves(patience=1)))
    method.after_a_jump(search, moves(patience=2))


def search_of_one_channel(model: SystemModel, objective: Objective, patience: int) -> Stage:
    """Moves are cheap under a fixed precoder, so on a downlink they take turns with it."""
    if not model.has_precoder:
        return DiscreteSearch(None, objective, patience=patience)
    moves = DiscreteSearch(None, objective, patience=max(3, patience // 20))
    turns = AlternatingOptimization(
        moves, objective.name, max_iterations=4 + patience // 25, tolerance=1e-3, patience=2
    )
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
            return fixed_answer(links, exact_answer(links), history)
        search = Search(links, as_objective(self.objective), history, start)
        if self.refine:
            search.run(Rounding())
        on_elements = partial(state_search, patience=50 if has_cheap_moves(links, search.objective) else 10)
        for level in self.levels:
            search.improve(as_step(level), on_elements, afresh=not self.refine)
        return search.best
