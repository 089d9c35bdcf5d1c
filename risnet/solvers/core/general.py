"""The base of the solvers that serve any problem, and can be told of another one."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

from risnet.objectives.named import objective_named
from risnet.problem import Problem
from risnet.solvers.core.stage import ANY_SYSTEM, Stage
from risnet.support.arrays import Array, as_tensor
from risnet.support.checks import number
from risnet.support.combinations import check_combination
from risnet.support.grouping import SharedAxes, checked_axes
from risnet.surfaces.controls import reduces_exactly
from risnet.surfaces.surface import Surface, as_surface


class GeneralSolver(Stage):
    """It takes the parts of its problem as arguments, which are those of `risnet.solver`."""

    systems, universal = ANY_SYSTEM, True

    def __init__(
        self,
        objective: str,
        surface: Surface | Mapping[str, Any] | None,
        shared: SharedAxes,
        csi_error: float | None,
        rates: Array | None,
    ) -> None:
        super().__init__()
        aim = objective_named(objective, rates)
        self.objective, self.aims_at_null = objective, aim.aims_at_null
        error = None if csi_error is None else number("csi_error", csi_error, 0)
        self._pose(Problem(aim, surface=as_surface(surface), shared=checked_axes(shared), csi_error=error))

    @property
    def problem(self) -> Problem:
        """Its `own_problem`, or else its objective on ideal elements."""
        return self.own_problem or Problem(objective_named(self.objective))

    def _pose(self, problem: Problem) -> None:
        check_combination(*problem.features)
        problem = replace(problem, by_element=problem.surface is not None and not reduces_exactly(problem.surface))
        self.own_problem = problem if problem_settings(problem) else None

    def told_of(self, problem: Problem, overrule: bool = False) -> Self:
        """The copy that comes back has the very same weights."""
        own, surface = self.problem, problem.surface
        if own.objective.aims_at_null and surface is not None and surface.state_count:
            return self  # its null is rounded afterwards
        takes_rates = own.objective.sets_precoder and problem.objective.sets_precoder
        told = replace(own, objective=problem.objective) if takes_rates else own
        if overrule:
            told = replace(told, surface=surface or own.surface, shared=problem.shared)
        else:
            told = replace(told, surface=own.surface or surface, shared=own.shared or problem.shared)
        solver = copy.copy(self)
        solver._pose(told)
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
