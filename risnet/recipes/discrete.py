"""The recipe for any system and objective on elements with a finite set of states."""

from dataclasses import dataclass, replace

from torch import Tensor, nn

from risnet.objectives.named import as_objective
from risnet.objectives.objective import Objective
from risnet.recipes.ascents import cooling, first_steps
from risnet.recipes.continuous import find_initial_point
from risnet.recipes.initial_points import first_guess, has_a_guess
from risnet.recipes.streams import new_precoders
from risnet.solution import Solution
from risnet.solvers.ascent.streams import has_streams
from risnet.solvers.composition.pipeline import Pipeline
from risnet.solvers.composition.selection import Multistart, best_answer
from risnet.solvers.composition.stand_ins import MANY, OnFewChannels
from risnet.solvers.core.search import Search
from risnet.solvers.core.stage import Composite, Stage
from risnet.solvers.discrete.exact_link import ExactLink, has_an_exact_answer
from risnet.solvers.discrete.quantization import GradualQuantization, Rounding, states_of
from risnet.solvers.discrete.tabu_search import DiscreteSearch
from risnet.solvers.downlink.alternating import AlternatingOptimization
from risnet.solvers.downlink.best_precoder import BestPrecoder
from risnet.solvers.downlink.dual import OnDualUplink
from risnet.systems.links import Links
from risnet.systems.model import SystemModel

STARTS = 6  # of `best`, for each of its ways to round


@dataclass(frozen=True)
class Budget:
    """How long to search. A patience counts the moves without a new best, and the rounds are of gradual rounding."""

    patience: dict[str, int]  # by the level of effort
    patience_of_a_start: int
    rounds: int
    ways_to_round: tuple[tuple[int, float], ...]  # the rounds and the caution of each that `best` tries


CHEAP_MOVES = Budget({"fast": 10, "balanced": 100, "best": 1500}, 200, 12, ((24, 0.1), (12, 0.4)))
COSTLY_MOVES = Budget({"fast": 3, "balanced": 10, "best": 100}, 20, 8, ((12, 0.3),))


def discrete(search: Search, effort: str, refine: bool) -> None:
    """Rounding ruins a null. `fast` repairs that by a search, and the others round a few elements at a time."""
    search.links = links = search.links.stacked()
    objective = search.objective
    is_cheap = has_a_guess(links, objective)
    budget, guess = CHEAP_MOVES if is_cheap else COSTLY_MOVES, first_guess if is_cheap else first_steps
    if refine:
        search.run(Rounding())
    else:
        search.run(guess(links, objective) if is_cheap else find_initial_point)
    unrounded = replace(search)
    (search.improve if refine else search.run)(state_search(links, objective, budget.patience["fast"]))
    if effort == "fast":
        return

    patience = budget.patience["balanced"]
    if refine:
        search.improve(state_search(links, objective, patience if is_cheap else budget.patience_of_a_start))
    else:  # the mean of measured states acts as direct links, which leaves more to search for
        patience, caution = (4 * patience, 0.6) if is_cheap and states_of(links, None).measured else (patience, 0.1)
        unrounded.run(
            state_search(links, objective, patience, GradualQuantization(None, objective, budget.rounds, 2, caution))
        )
        search.found = best_answer(objective, links, [search.best, unrounded.best])
    if has_streams(links):
        search.improve(BestPrecoder(objective))
    if effort == "balanced":
        return

    for seed, (rounds, caution) in enumerate(budget.ways_to_round, 1):
        rounding = GradualQuantization(None, objective, rounds, caution=caution)
        whole = Pipeline(guess(links, objective), state_search(links, objective, budget.patience_of_a_start, rounding))
        search.improve(Multistart(whole, STARTS, objective, seed), afresh=True)
    search.improve(state_search(links, objective, budget.patience["best"]))


def state_search(links: Links, objective: Objective, patience: int, *rounding: Stage) -> Stage:
    """A search over the states, after the `rounding`, and then the precoder for them."""
    if has_a_guess(links, objective):
        return Pipeline(*rounding, search_of_one_channel(links.model, objective, patience))

    def moves(patience: int) -> Stage:
        return DiscreteSearch(None, objective, max_iterations=20 * patience + 200, patience=patience)

    stages: list[Stage] = [OnFewChannels(OnDualUplink(Pipeline(*rounding, moves(patience)), objective), MANY)]
    if links.channels > MANY:  # all of them have the last word
        stages.append(OnDualUplink(moves(patience=1), objective))
    if has_streams(links):  # their nulls lie mostly in the precoders, which L-BFGS is slow to mend
        stages += [new_precoders(links, objective, True), moves(patience=2), new_precoders(links, objective, False)]
    if links.model.has_precoder and not objective.sets_precoder:
        stages.append(OnDualUplink(cooling(objective, steps=40, tolerance=1e-4, only_precoder=True), objective))
    return Pipeline(*stages)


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
            return ExactLink().solve(links, start, history)
        objective = as_objective(self.objective)
        search = Search(links, objective, history, start)
        if self.refine:
            search.run(Rounding())
        on_elements = state_search(links, objective, patience=50 if has_a_guess(links, objective) else 10)
        for level in self.levels:
            search.improve(level, on_elements, afresh=not self.refine)
        return search.best
