"""Which recipe serves which problem."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from risnet.objectives.least_power import MinPower
from risnet.objectives.named import OBJECTIVES
from risnet.problem import Problem
from risnet.recipes.continuous import continuous
from risnet.recipes.discrete import GroupedStates, discrete
from risnet.recipes.downlink import downlink_rates
from risnet.recipes.initial_points import load_released
from risnet.recipes.min_rate import min_rate_of_pairs
from risnet.recipes.nulling import null
from risnet.recipes.sum_rate import sum_rate_of_pairs
from risnet.solution import Solution
from risnet.solvers.composition.on_surface import OnSurface
from risnet.solvers.core.search import Search
from risnet.solvers.core.stage import ANY_SYSTEM, Stage
from risnet.solvers.discrete.exact_link import ExactLink, has_an_exact_answer
from risnet.support.arrays import Array, as_tensor
from risnet.support.checks import flag, number, one_of
from risnet.support.combinations import check_combination
from risnet.support.grouping import SharedAxes, checked_axes
from risnet.surfaces.controls import reduces_exactly
from risnet.surfaces.surface import Surface, as_surface
from risnet.systems.downlink import DOWNLINK
from risnet.systems.links import Links
from risnet.systems.model import PAIRS

EFFORTS = ("fast", "balanced", "best")
MODELS = {"sum_rate": ["sum_rate"], "min_rate": ["min_rate", "min_rate_scout"]}  # that the recipes use

# Recipes that are tuned for one system and objective, on ideal elements with a setting for each channel.
TUNED = {
    (PAIRS, "sum_rate"): sum_rate_of_pairs,
    (PAIRS, "min_rate"): min_rate_of_pairs,
    (DOWNLINK, "sum_rate"): downlink_rates,
    (DOWNLINK, "min_rate"): downlink_rates,
}


class Recipe(Stage):
    """The stage behind `risnet.solver`. It holds settings only, so a saved one runs the recipes that load it.

    With `discrete`, it keeps to the states of a surface that another stage has put it on.
    """

    systems, universal = ANY_SYSTEM, True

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
        super().__init__()
        self.objective = one_of("objective", objective, OBJECTIVES)
        self.effort, self.refine = one_of("effort", effort, EFFORTS), flag("refine", refine)
        surface = as_surface(surface)
        self.discrete = flag("discrete", discrete) or (surface is not None and surface.state_count is not None)
        self.aims_at_null = OBJECTIVES[objective].aims_at_null
        problem = Problem(
            OBJECTIVES[objective] if rates is None else MinPower(rates),
            surface=surface,
            shared=checked_axes(shared),
            csi_error=None if csi_error is None else number("csi_error", csi_error, 0),
            by_element=surface is not None and not reduces_exactly(surface),
        )
        check_combination(*problem.features)
        if surface is not None or problem.shared or csi_error is not None or rates is not None:
            self.own_problem = problem
        for name in MODELS.get(objective, ()):  # now, so that it is neither timed nor done while torch is tracing
            load_released(name)

    def settings(self) -> dict[str, Any]:
        found = {name: getattr(self, name) for name in ("objective", "effort", "refine", "discrete")}
        if (problem := self.own_problem) is None:
            return found
        rates = getattr(problem.objective, "rates", None)
        given = {
            "surface": problem.surface and problem.surface.settings(),
            "shared": list(problem.shared) or None,
            "csi_error": problem.csi_error,
            "rates": None if rates is None else as_tensor("rates", rates).tolist(),
        }
        return found | {name: value for name, value in given.items() if value is not None}

    def told_of(self, problem: Problem) -> "Recipe":
        """The same solver for the problem's surface and shared axes, unless it has its own."""
        given: dict[str, Any] = {"surface": problem.surface, "shared": problem.shared}
        return Recipe(**given | self.settings())

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        if self.own_problem is not None and self.own_problem.by_element:
            return self._by_element(self.own_problem.surface).solve(links, start, history)
        search = Search(links, OBJECTIVES[self.objective], history, start)
        self._recipe(links)(search, self.effort, self.refine)
        return search.best

    def _by_element(self, surface: Any) -> Stage:
        efforts = EFFORTS[: EFFORTS.index(self.effort) + 1]
        levels = (OnSurface(Recipe(self.objective, x, self.refine, True), surface, aware=True) for x in efforts)
        return GroupedStates(self.objective, self.refine, *levels)

    def _recipe(self, links: Links) -> Callable[[Search, str, bool], None]:
        if self.aims_at_null:
            check_combination(OBJECTIVES[self.objective].feature, links.model.name)
            if links.model is not PAIRS:
                raise ValueError(f"nulling serves pairs only, but got {links.model.name}; maximize a rate instead")
            return null
        if self.discrete:
            return _exactly if has_an_exact_answer(links) else discrete
        is_tuned = links.geometry.is_ideal and not links.special_case
        return TUNED.get((links.model, self.objective), continuous) if is_tuned else continuous


def _exactly(search: Search, effort: str, refine: bool) -> None:
    search.run(ExactLink())
