"""The recipe for an objective of the user's own, on any system and surface."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from risnet.metrics import Answer
from risnet.objectives.named import RATES
from risnet.objectives.objective import Objective
from risnet.objectives.own import ObjectiveFunction
from risnet.problem import Problem
from risnet.recipes.differentiable import check_differentiable, with_derivative
from risnet.recipes.recipe import EFFORTS, Recipe
from risnet.solution import Solution
from risnet.solvers.ascent.quasi_newton import QuasiNewton
from risnet.solvers.composition.pipeline import Pipeline
from risnet.solvers.composition.selection import BestOf, Multistart
from risnet.solvers.core.general import GeneralSolver, problem_settings
from risnet.solvers.core.stage import Stage
from risnet.solvers.discrete.tabu_search import DiscreteSearch
from risnet.solvers.downlink.best_precoder import OwnPrecoder
from risnet.solvers.downlink.less_power import solve_own
from risnet.support.checks import flag, one_of
from risnet.support.grouping import SharedAxes
from risnet.surfaces.surface import Surface
from risnet.systems.links import Links
from risnet.systems.system import System, check_channel

# By effort: the most steps up the gradient, the moves among states without a new best, and the random initial points.
BUDGETS = {"fast": (50, 3, 0), "balanced": (1000, 12, 0), "best": (1000, 40, 8)}


class OwnSolver(GeneralSolver):
    """The stage behind `risnet.maximize`, whose arguments these are. With `refine`, it goes on from its start alone."""

    native = divisible = False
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
            stage = self._stage(posed.objective, posed.surface, link.model.has_precoder)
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

    def _stage(self, objective: Objective, surface: Surface | None, has_precoder: bool) -> Stage:
        """The answers for the sum rate and for the minimum rate are the initial points, and the better end counts."""
        steps, patience, starts = BUDGETS[self.effort]
        onward: Stage = QuasiNewton(objective, steps)
        if surface is not None and surface.state_count:  # the moves keep the precoder, so they take turns with it
            moves = DiscreteSearch(None, objective, max_iterations=20 * patience, patience=patience)
            onward = Pipeline(moves, *[OwnPrecoder(objective), moves, OwnPrecoder(objective)] * has_precoder)
        if self.refine:
            return onward
        efforts = ["balanced", "best"] if self.effort == "best" else [self.effort]
        tries: list[Stage] = [Pipeline(Recipe(x, effort, surface=surface), onward) for x in RATES for effort in efforts]
        return BestOf(*tries, *([Multistart(onward, starts, objective)] if starts else []), objective=objective)
