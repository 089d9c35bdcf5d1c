"""Which recipe serves which problem."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from torch import Tensor

from risnet.objectives.named import OBJECTIVES
from risnet.problem import Problem
from risnet.recipes.continuous import continuous
from risnet.recipes.discrete import GroupedStates, discrete
from risnet.recipes.downlink import downlink_rates
from risnet.recipes.initial_points import load_released
from risnet.recipes.min_rate import min_rate_of_pairs
from risnet.recipes.nulling import null
from risnet.recipes.streams import AtFullPower, have_single_antennas
from risnet.recipes.sum_rate import sum_rate_of_pairs
from risnet.solution import Solution
from risnet.solvers.composition.on_surface import OnSurface
from risnet.solvers.core.general import GeneralSolver, problem_settings
from risnet.solvers.core.search import Search
from risnet.solvers.core.stage import Stage
from risnet.solvers.discrete.exact_link import ExactLink, has_an_exact_answer
from risnet.support.arrays import Array
from risnet.support.checks import flag, one_of
from risnet.support.grouping import SharedAxes
from risnet.surfaces.surface import Surface
from risnet.systems.downlink import DOWNLINK
from risnet.systems.links import Links
from risnet.systems.model import PAIRS

EFFORTS = ("fast", "balanced", "best")
MODELS = {  # that the recipes use
    "sum_rate": ["sum_rate", "general_sum_rate"],
    "min_rate": ["min_rate", "min_rate_scout", "general_min_rate"],
}

# Recipes that are tuned for one system and objective, on ideal elements with a setting for each channel.
TUNED = {
    (PAIRS, "sum_rate"): sum_rate_of_pairs,
    (PAIRS, "min_rate"): min_rate_of_pairs,
    (DOWNLINK, "sum_rate"): downlink_rates,
    (DOWNLINK, "min_rate"): downlink_rates,
}


class Recipe(GeneralSolver):
    """The stage behind `risnet.solver`. It holds settings only, so a saved one runs the recipes that load it.

    With `discrete`, it keeps to the states of a surface that another stage has put it on.
    """

    def __init__(
        self,
        objective: str,
        effort: str = "balanced",
        refine: bool = False,
        discrete: bool = False,
        surface: Surface | Mapping[str, Any] | None = None,
        shared: SharedAxes = None,
        csi_error: float | None = None,
        rates: Array | None = None,
    ) -> None:
        self.discrete = flag("discrete", discrete)
        super().__init__(objective, surface, shared, csi_error, rates)
        self.effort, self.refine = one_of("effort", effort, EFFORTS), flag("refine", refine)
        self._load_models()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._load_models()

    def _load_models(self) -> None:
        """Now, so that it is neither timed nor done while torch is tracing."""
        for name in MODELS.get(self.objective, ()):
            load_released(name)

    def _pose(self, problem: Problem) -> None:
        super()._pose(problem)
        if problem.surface is not None:
            self.discrete = problem.surface.state_count is not None

    def settings(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("objective", "effort", "refine", "discrete")}
        return own | problem_settings(self.problem)

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        if self.own_problem is not None and self.own_problem.by_element:
            return self._by_element(self.own_problem.surface).solve(links, start, history)
        search = Search(links, OBJECTIVES[self.objective], history, start)
        self._recipe(links)(search, self.effort, self.refine)
        if have_single_antennas(links) and not self.refine:
            self._from_plain_pairs(search)
        return search.best

    def _from_plain_pairs(self, search: Search) -> None:
        """So that power control is never worse than none. Each lower effort is tried too, or it could do better."""
        for effort in EFFORTS[: EFFORTS.index(self.effort) + 1]:
            onward = partial(self._recipe(search.links), effort=effort, refine=True)
            search.improve(AtFullPower(Recipe(self.objective, effort, False, self.discrete)), onward, afresh=True)

    def _by_element(self, surface: Any) -> Stage:
        efforts = EFFORTS[: EFFORTS.index(self.effort) + 1]
        levels = (OnSurface(Recipe(self.objective, x, self.refine, True), surface, aware=True) for x in efforts)
        return GroupedStates(self.objective, self.refine, *levels)

    def _recipe(self, links: Links) -> Callable[..., None]:
        OBJECTIVES[self.objective].check_system(links)
        if self.aims_at_null:
            return null
        if self.discrete:
            return _exactly if has_an_exact_answer(links) else discrete
        is_tuned = links.is_ideal and not links.special_case
        return TUNED.get((links.model, self.objective), continuous) if is_tuned else continuous


def _exactly(search: Search, effort: str, refine: bool) -> None:
    search.run(ExactLink())
