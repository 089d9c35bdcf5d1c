"""The stages that used to hold the parts of a problem. Saved and pickled solvers and configs name them."""

from dataclasses import replace
from typing import Any

from risnet.problem import Problem
from risnet.solvers.composition.on_surface import ForProblem, LeastPowerUnder, OnSurface
from risnet.solvers.core.stage import Stage
from risnet.support.grouping import SharedAxes, checked_axes
from risnet.surfaces.surface import as_surface


class Shared(ForProblem):
    def __init__(self, stage: Stage, axes: SharedAxes) -> None:
        super().__init__(stage)
        self.axes = list(checked_axes(axes))

    def changed(self, problem: Problem) -> Problem:
        return replace(problem, shared=tuple(self.axes))


class OnArchitecture(OnSurface):
    aware = reduce = True

    def __init__(self, stage: Stage, surface: Any) -> None:
        ForProblem.__init__(self, stage)
        self.surface = as_surface(surface)  # type: ignore[assignment]


AtLeastPower = LeastPowerUnder
