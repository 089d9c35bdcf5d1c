"""The boundary: the one place where a user's scheme meets a problem.

`compare`, `Learner`, the commands and model files all call `bind`. So the same setting gets the same score, whether it
comes from a stage, a function or a module.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from risnet.metrics import Answer
from risnet.objectives.named import AnyObjective, as_objective
from risnet.problem import PLAIN, Problem
from risnet.solution import Solution, SurfaceSolution
from risnet.solvers.composition.answers import held, takes_weights
from risnet.solvers.composition.on_surface import OnSurface, problems_in
from risnet.solvers.composition.pipeline import Pipeline
from risnet.solvers.core.call import Call, calling, this_call
from risnet.solvers.core.general import GeneralSolver, problem_settings
from risnet.solvers.core.stage import Stage, Wrapper, problem_of, works_on_links
from risnet.solvers.downlink.precoders import NoSurface
from risnet.support.arrays import Array
from risnet.support.grouping import SharedAxes, checked_axes
from risnet.surfaces.surface import Surface, as_surface
from risnet.systems.system import System, check_channel


def bind(
    scheme: Any,
    objective: AnyObjective | None = None,
    surface: Surface | Mapping[str, Any] | None = None,
    shared: SharedAxes = None,
    rates: Array | None = None,
) -> "Bound":
    """Any scheme for this problem. What is stated here overrules what the scheme brings, and None leaves that."""
    if isinstance(scheme, Bound):
        keeps_rates = scheme.objective is not None and scheme.objective.sets_precoder
        if rates is None and (objective is None or keeps_rates):
            objective = scheme.objective
        surface, shared = surface or scheme.surface, scheme.shared if shared is None else shared
    stages = list(scheme.stages) if type(scheme) in (Pipeline, Bound) else [as_module(scheme)]
    bound = Bound(*stages, objective=objective, surface=surface, shared=shared, rates=rates)
    bound.training = getattr(scheme, "training", True)
    return bound


class Bound(Pipeline):
    """Stages or modules in order, whose answer is one that the problem allows. The arguments are those of `bind`.

    risnet's solvers are told of the problem, and solve it. Its other stages work on the controls of a plain surface.
    Any other answer is held to the hardware afterwards, and gets the best precoder unless it has chosen one.
    """

    def __init__(
        self,
        *stages: nn.Module,
        objective: AnyObjective | None = None,
        surface: Surface | Mapping[str, Any] | None = None,
        shared: SharedAxes = None,
        rates: Array | None = None,
    ) -> None:
        super().__init__(*stages)
        stated = "min_power" if rates is not None else objective
        self.objective = None if stated is None else as_objective(stated, rates)
        self.surface, self.shared = as_surface(surface), None if shared is None else checked_axes(shared)
        self.stages = nn.ModuleList(self._prepared(list(stages)))

        own = problems_in(self.stages)
        heads: list[Any] = [part.problem for part in self.modules() if hasattr(part, "is_a_head") and not own]
        self.problem = Problem(self.objective or next(reversed(heads), PLAIN).objective)
        if not self.uses_no_surface:
            self.problem = replace(self.problem, surface=self.surface, shared=self.shared or ())
        for other in (*heads[-1:], *(Problem(problem.objective) for problem in own)):
            self.problem = self.problem.within(other)

    def _prepared(self, stages: list[nn.Module]) -> list[nn.Module]:
        """A scheme that rounds by itself is a baseline, whose solver is not to know of the states."""
        if self.uses_no_surface:
            return stages
        if not any(getattr(stage, "bits", None) or getattr(stage, "aims_at_null", False) is None for stage in stages):
            stages = [self._told(stage) for stage in stages]
        is_aware = any(problem.limits_answers for stage in stages for problem in problems_in(stage))
        if is_aware or self.surface is None or not self.surface.geometry().is_plain:
            return stages
        first = len(stages)
        while first and works_on_links(stages[first - 1]) and not getattr(stages[first - 1], "surface", None):
            first -= 1
        return stages if first == len(stages) else [*stages[:first], OnSurface(Pipeline(*stages[first:]), self.surface)]

    def _told(self, stage: nn.Module) -> nn.Module:
        """A copy for this problem, which has the very same weights; or the stage itself, if it cannot be told."""
        if isinstance(stage, GeneralSolver):
            return stage.for_problem(self.objective, self.surface, self.shared)
        told = copy.copy(stage) if isinstance(stage, Wrapper | OnSurface | Pipeline) else stage
        if isinstance(stage, Bound):
            return bind(stage, self.objective, self.surface, self.shared)
        if isinstance(told, OnSurface):
            told.surface = self.surface if self.surface and self.surface.geometry().is_plain else told.surface
        elif isinstance(stage, Wrapper):
            told._modules = stage._modules | {"stage": self._told(stage.stage)}
        elif isinstance(stage, Pipeline) and len(stage.stages) == 1:
            told._modules = {"stages": nn.ModuleList([self._told(stage.stages[0])])}
        return told

    @property
    def uses_no_surface(self) -> bool:
        """Whether its v is that of `NoSurface`, since any later stages only choose a precoder."""
        setters = [stage for stage in self.leaves() if getattr(stage, "unit_modulus", True)]
        return bool(setters) and isinstance(setters[-1], NoSurface)

    @property
    def _left_to_hold(self) -> Problem | None:
        """The problem, as far as the last stage does not keep to it. A last module has been held already."""
        own, problem = problem_of(self._runs()[-1][0]) or PLAIN, self.problem
        if not isinstance(self.leaves()[-1], Stage) or own.has_the_limits_of(problem.within(own)):
            return None
        is_made = problem.surface == own.surface and not problem.is_active
        return replace(problem, surface=None) if is_made else problem

    @property
    def works_on_links(self) -> bool:  # type: ignore[override]
        return super().works_on_links and self._left_to_hold is None

    @property
    def own_problem(self) -> Problem | None:  # type: ignore[override]
        own = super().own_problem
        return own if self.works_on_links or not self.problem.limits_answers else self.problem.within(own or PLAIN)

    def settings(self) -> dict[str, Any]:
        """What its stages do not hold themselves. Only the precoder of a user's module needs the objective."""
        if self.works_on_links:
            return {}
        names = {} if self.objective is None else {"objective": self.objective.setting}
        return names | problem_settings(replace(self.problem, objective=self.objective or PLAIN.objective))

    def forward(
        self,
        channel: System,
        v: Answer | None = None,
        *,
        weights: Array | None = None,
        history: bool = False,
        progress: bool = False,
    ) -> Solution:
        check_channel(channel)
        outer = this_call()  # a user's module may have this one inside
        problem = outer.posed(self.problem, weights, channel)
        call = Call(outer.objective or self.objective, filled=outer.filled)
        with calling(call):
            answer = self._in_turn(problem, channel, v, history, progress)
            if (left := self._left_to_hold) is None and not call.is_to_be_replaced(answer.precoder):
                return answer
            if self.uses_no_surface:
                answer = SurfaceSolution(**vars(answer))  # so that its zeros stay
            return held(answer, replace(problem, surface=left.surface if left else None), channel, history)


def as_module(scheme: Any) -> nn.Module:
    """A module as it is. One of risnet's one-call functions becomes its stage, and any other function a module."""
    if not callable(scheme) or isinstance(scheme, nn.Module | type):
        return scheme
    function, keywords = getattr(scheme, "func", scheme), getattr(scheme, "keywords", {})
    is_one_call = hasattr(function, "as_stage") and not getattr(scheme, "args", ())
    return (is_one_call and function.as_stage(function, keywords)) or _Function(scheme)


class _Function(nn.Module):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self.function = function

    def forward(self, channel: System, *, weights: Tensor | None = None) -> Any:
        keywords = {"weights": weights} if takes_weights(self.function, weights is not None) else {}
        return self.function(channel, **keywords)
