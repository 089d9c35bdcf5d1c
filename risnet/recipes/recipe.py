"""The stage behind the one-call functions, and which plan serves which problem."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from risnet.objectives.named import OBJECTIVES
from risnet.objectives.objective import Objective
from risnet.objectives.rates import MIN_RATE, SUM_RATE
from risnet.problem import Problem
from risnet.recipes.discrete import GroupedStates, OnStates
from risnet.recipes.downlink import DownlinkMinRate, DownlinkSumRate
from risnet.recipes.ideal_pairs import ideal_plan
from risnet.recipes.models import load_released
from risnet.recipes.nulling import null
from risnet.recipes.pairs import LossyPairs, ManySharedPairs, Pairs, PairsOfArrays
from risnet.recipes.rule import EFFORTS, Plan, seek_maximum
from risnet.solution import Solution
from risnet.solvers.composition.on_surface import OnSurface
from risnet.solvers.core.general import GeneralSolver, problem_settings
from risnet.solvers.core.initializers import fixed_answer
from risnet.solvers.core.search import Search, in_view
from risnet.solvers.core.stage import Stage
from risnet.solvers.core.views import ALL_AT_ONCE, at_full_power
from risnet.solvers.discrete.exact_link import exact_answer, has_an_exact_answer
from risnet.solvers.discrete.quantization import Rounding
from risnet.support.arrays import Array
from risnet.support.checks import flag, one_of
from risnet.support.grouping import SharedAxes
from risnet.surfaces.surface import Surface
from risnet.systems.features import Feature
from risnet.systems.links import Links
from risnet.systems.taps import as_taps

MODELS = {  # that the recipes use
    "sum_rate": ["sum_rate", "general_sum_rate"],
    "min_rate": ["min_rate", "min_rate_scout", "general_min_rate"],
}


def plan_for(links: Links, objective: Objective, effort: str) -> Plan:
    """The one that knows the most about this problem, for continuous phases."""
    kind: Callable[[Links, Objective, str], Plan] = Plan
    if links.are_interfering_pairs and links.are_within(Feature.PAIRS):
        kind = ideal_plan if links.is_ideal else LossyPairs
    elif links.are_interfering_pairs:
        kind = ManySharedPairs if links.channels > ALL_AT_ONCE else Pairs
    elif links.model.as_streams() is not None:
        kind = PairsOfArrays
    elif links.are_within(Feature.DOWNLINK):
        kind = {SUM_RATE: DownlinkSumRate, MIN_RATE: DownlinkMinRate}.get(objective, Plan)
    return kind(links, objective, effort)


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

    @torch.no_grad()
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        if self.own_problem is not None and self.own_problem.by_element:
            return self._by_element(self.own_problem.surface).solve(links, start, history)
        objective = OBJECTIVES[self.objective]
        objective.check_system(links)
        if self.discrete and not self.aims_at_null and has_an_exact_answer(links):
            return fixed_answer(links, exact_answer(links), history)
        search = Search(links, objective, history, start)
        if self.aims_at_null:
            null(search, self.effort, self.refine)
            return search.best
        search.links = as_taps(links.stacked())
        self._maximize(search, self.effort, self.refine)
        if links.model.as_streams() is not None and links.direct.shape[-2:].numel() == links.users**2:
            self._from_plain_pairs(search)
        if start is not None and not self.refine:  # the search may have left it for a poorer optimum
            search.improve(lambda other: other.jump(start), *[Rounding()] * self.discrete, afresh=True)
        return search.best

    def _maximize(self, search: Search, effort: str, refine: bool) -> None:
        plan = plan_for(search.links, search.objective, "fast" if self.discrete else effort)
        seek_maximum(search, OnStates(plan, effort) if self.discrete else plan, refine)

    def _from_plain_pairs(self, search: Search) -> None:
        """So that power control is never worse than none. Each lower effort is tried too, or it could do better."""
        for effort in EFFORTS[: 0 if self.refine else EFFORTS.index(self.effort) + 1]:
            without = in_view(at_full_power, Recipe(self.objective, effort, False, self.discrete))
            search.improve(without, partial(self._maximize, effort=effort, refine=True), afresh=True)

    def _by_element(self, surface: Any) -> Stage:
        efforts = EFFORTS[: EFFORTS.index(self.effort) + 1]
        levels = (OnSurface(Recipe(self.objective, x, self.refine, True), surface, aware=True) for x in efforts)
        return GroupedStates(self.objective, self.refine, *levels)
