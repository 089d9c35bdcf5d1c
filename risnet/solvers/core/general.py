"""The base of the solvers that serve any problem, and can be told of another one."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

from risnet.objectives.named import AnyObjective, as_objective
from risnet.objectives.objective import Objective
from risnet.problem import Problem
from risnet.solvers.core.stage import Stage
from risnet.support.arrays import Array, as_tensor
from risnet.support.checks import number
from risnet.support.combinations import check_combination
from risnet.support.grouping import SharedAxes, checked_axes
from risnet.surfaces.controls import reduces_exactly
from risnet.surfaces.surface import Surface, as_surface
from risnet.systems.features import Feature


class GeneralSolver(Stage):
    """It takes the parts of its problem as arguments, which are those of `risnet.solver`."""

    features = Feature.ALL

    def __init__(
        self,
        objective: AnyObjective,
        surface: Surface | Mapping[str, Any] | None,
        shared: SharedAxes,
        csi_error: float | None,
        rates: Array | None,
    ) -> None:
        super().__init__()
        aim = as_objective(objective, rates)
        self.objective: Any = objective
        self.aims_at_null = aim.aims_at_null
        error = None if csi_error is None else number("csi_error", csi_error, 0)
        self._pose(Problem(aim, surface=as_surface(surface), shared=checked_axes(shared), csi_error=error))

    @property
    def problem(self) -> Problem:
        """Its `own_problem`, or else its objective on ideal elements."""
        return self.own_problem or Problem(as_objective(self.objective))

    def _pose(self, problem: Problem) -> None:
        check_combination(*problem.features)
        problem = replace(problem, by_element=problem.surface is not None and not reduces_exactly(problem.surface))
        self.own_problem = problem if problem_settings(problem) else None

    def for_problem(self, objective: Objective | None, surface: Surface | None, shared: tuple[int, ...] | None) -> Self:
        """A copy with the very same weights, for what is not None. Of the objective it takes only rates to meet."""
        own, solver = self.problem, copy.copy(self)
        if own.objective.aims_at_null and surface is not None and surface.state_count:
            surface = None  # its null is rounded afterwards
        if objective is not None and own.objective.sets_precoder and objective.sets_precoder:
            own = replace(own, objective=objective)
        solver._pose(replace(own, surface=surface or own.surface, shared=own.shared if shared is None else shared))
        return solver


def problem_settings(problem: Problem) -> dict[str, Any]:
    """The arguments that pose it, beside the objective's name, as plain numbers and lists. Defaults are left out."""
    rates = getattr(problem.objective, "rates", None)
    given = {
        "surface": problem.surface and problem.surface.settings(),
        "shared": list(problem.shared) or None,
        "csi_error": problem.csi_error,
        "rates": None if rates is None else as_tensor("rates", rates).tolist(),
    }
    return {name: value for name, value in given.items() if value is not None}
