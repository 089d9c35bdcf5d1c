"""The recipe for an objective of the user's own, on any system and surface."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from risnet.metrics import Answer
from risnet.objectives.named import RATES
from risnet.objectives.own import ObjectiveFunction
from risnet.problem import Problem
from risnet.recipes.differentiable import check_differentiable, with_derivative
from risnet.recipes.recipe import Recipe
from risnet.recipes.rule import EFFORTS
from risnet.solution import Solution
from risnet.solvers.ascent.quasi_newton import QuasiNewton
from risnet.solvers.composition.modules import as_step
from risnet.solvers.core.general import GeneralSolver, problem_settings
from risnet.solvers.core.pool import best_of, from_random_points
from risnet.solvers.core.search import Search, Step
from risnet.solvers.core.stage import Stage
from risnet.solvers.discrete.tabu_search import DiscreteSearch
from risnet.solvers.downlink.best_precoder import BestPrecoder
from risnet.solvers.downlink.less_power import solve_own
from risnet.support.checks import flag, one_of
from risnet.support.grouping import SharedAxes
from risnet.surfaces.surface import Surface
from risnet.systems.features import Feature
from risnet.systems.links import Links
from risnet.systems.system import System, check_channel

# By effort: the most steps up the gradient, the moves among states without a new best, and the random initial points.
OWN_BUDGETS = {"fast": (50, 3, 0), "balanced": (1000, 12, 0), "best": (1000, 40, 8)}


class OwnSolver(GeneralSolver):
    """The stage behind `risnet.maximize`, whose arguments these are. With `refine`, it goes on from its start alone."""

    works_on_links = divisible = False
    data: Any = None  # for the one channel that it is called with

    def __init__(
        self,
        objective: ObjectiveFunction | str,
        effort: str = "balanced",
        refine: bool = False,
        surface: Surface | Mapping[str, Any] | None = None,
        shared: SharedAxes = None,
        differentiable: bool = False,
        full_power: bool | None = None,
    ) -> None:
        self.differentiable = flag("differentiable", differentiable)
        super().__init__(objective, surface, shared, None, None)
        self.effort, self.refine = one_of("effort", effort, EFFORTS), flag("refine", refine)
        self.full_power = None if full_power is None else flag("full_power", full_power)
        if differentiable and self.full_power is False:
            raise ValueError(
                "differentiable=True does not combine with full_power=False, whose level has no derivative"
            )

    def _pose(self, problem: Problem) -> None:
        if self.differentiable:
            check_differentiable(problem)
        super()._pose(problem)

    def settings(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("effort", "refine", "differentiable", "full_power")}
        return {"objective": self.problem.objective.setting} | own | problem_settings(self.problem)

    def solve_problem(
        self, problem: Problem, channel: System, v: Answer | None, history: bool = False, progress: bool = False
    ) -> Solution:
        def solve(posed: Problem, link: System, start: Answer | None) -> Solution:
            stage = _OwnSearch(posed, self.effort, self.refine)
            search = partial(stage.solve_problem, posed, link, start, history, progress)
            return with_derivative(posed, link, search, start, history) if self.differentiable else search()

        check_channel(channel)
        if self.full_power is False and not channel.model.has_precoder:
            raise ValueError("full_power=False needs a precoder, and pairs have none; a MimoChannel controls its power")
        with torch.set_grad_enabled(self.differentiable and torch.is_grad_enabled()):
            posed = replace(problem, objective=self.problem.objective, weights=None)
            return solve_own(solve, posed, channel, v, self.full_power, self.data)

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        raise ValueError("a solver for an objective of your own cannot run inside another stage, except a Pipeline")


class _OwnSearch(Stage):
    """The answers for the sum rate and for the minimum rate are the initial points, and the better end counts."""

    features, works_on_links = Feature.ALL, False

    def __init__(self, problem: Problem, effort: str, refine: bool) -> None:
        super().__init__()
        self.objective, self.surface, self.effort, self.refine = problem.objective, problem.surface, effort, refine

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        objective, search = self.objective, Search(links, self.objective, history, start)
        steps, patience, starts = OWN_BUDGETS[self.effort]
        onward: list[Step] = [QuasiNewton(objective, steps)]
        if self.surface is not None and self.surface.state_count:  # the moves keep the precoder, so they take turns
            onward = [DiscreteSearch(None, objective, max_iterations=20 * patience, patience=patience)]
            if links.model.has_precoder:
                onward = [*onward, BestPrecoder(objective)] * 2
        if self.refine:
            return search.run(*onward)
        efforts = ["balanced", "best"] if self.effort == "best" else [self.effort]
        solvers = [Recipe(name, effort, surface=self.surface) for name in RATES for effort in efforts]
        search.run(best_of(*([as_step(solver), *onward] for solver in solvers)))
        if starts:
            search.improve(lambda part: part.take(from_random_points(part, starts, 0, *onward).winner), afresh=True)
        return search.best
