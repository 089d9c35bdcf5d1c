"""Which recipe serves which problem."""

from collections.abc import Callable

from torch import Tensor

from risnet.recipes.discrete import discrete_rates
from risnet.recipes.discrete_climbs import discrete_climbs
from risnet.recipes.downlink import downlink_rates
from risnet.recipes.general import any_rates
from risnet.recipes.initial_points import load_released
from risnet.recipes.many_starts import many_starts
from risnet.recipes.min_rate import min_rate_of_pairs
from risnet.recipes.nulling import null
from risnet.recipes.sum_rate import sum_rate_of_pairs
from risnet.solvers.discrete.exact_link import ExactLink, has_an_exact_answer
from risnet.solvers.objectives import OBJECTIVES
from risnet.solvers.search import Search
from risnet.solvers.solution import Solution
from risnet.solvers.stage import ANY_SYSTEM, Stage
from risnet.support import combinations
from risnet.support.checks import flag, one_of
from risnet.support.combinations import check_combination
from risnet.surfaces.architecture import Architecture
from risnet.systems.downlink import DOWNLINK
from risnet.systems.links import Links
from risnet.systems.model import PAIRS

EFFORTS = ("fast", "balanced", "best")
MODELS = {"sum_rate": ["sum_rate"], "min_rate": ["min_rate", "min_rate_scout"]}  # that the recipes use

# Recipes that are tuned for one system and objective on an ideal surface. Others get `any_rates`.
TUNED = {
    (PAIRS, "sum_rate"): sum_rate_of_pairs,
    (PAIRS, "min_rate"): min_rate_of_pairs,
    (DOWNLINK, "sum_rate"): downlink_rates,
    (DOWNLINK, "min_rate"): downlink_rates,
}


class Recipe(Stage):
    """The stage behind `risnet.solver`. It holds settings only, so a saved one runs the recipes that load it."""

    systems, universal = ANY_SYSTEM, True

    def __init__(self, objective: str, effort: str = "balanced", refine: bool = False, discrete: bool = False) -> None:
        super().__init__()
        self.objective = one_of("objective", objective, OBJECTIVES)
        self.effort, self.refine = one_of("effort", effort, EFFORTS), flag("refine", refine)
        self.discrete = flag("discrete", discrete)  # whether it keeps to the states of the surface that it runs on
        self.aims_at_null = objective == "nulling"
        for name in MODELS.get(objective, ()):  # now, so that it is neither timed nor done while torch is tracing
            load_released(name)

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        search = Search(links, self.objective, history, start)
        self._recipe(links)(search, self.effort, self.refine)
        return search.best

    def _recipe(self, links: Links) -> Callable[[Search, str, bool], None]:
        if self.aims_at_null:
            check_combination(combinations.NULLING, links.model.name)
            if links.model is not PAIRS:
                raise ValueError(f"nulling serves pairs only, but got {links.model.name}; maximize a rate instead")
            return null
        if self.discrete and has_an_exact_answer(links):
            return _exactly
        if links.complication or self.objective == "min_power":
            return discrete_climbs if self.discrete else many_starts
        if self.discrete:
            return discrete_rates
        if links.geometry.is_ideal:
            return TUNED.get((links.model, self.objective), any_rates)
        return many_starts if isinstance(links.geometry, Architecture) else any_rates


def _exactly(search: Search, effort: str, refine: bool) -> None:
    search.run(ExactLink())
