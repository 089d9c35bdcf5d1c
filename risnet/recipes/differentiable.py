"""A solver as a layer, whose answer carries its derivative in the channel."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from risnet.metrics import Answer
from risnet.objectives.objective import Objective
from risnet.objectives.rates import MIN_RATE
from risnet.problem import Problem
from risnet.recipes.rule import MOST_STEPS
from risnet.solution import Solution, Status
from risnet.solvers.ascent.levelling import NewtonLevelling
from risnet.solvers.ascent.quasi_newton import LBFGS
from risnet.solvers.ascent.rate_ascents import GaussNewtonAscent
from risnet.solvers.composition.modules import run
from risnet.solvers.core.general import GeneralSolver
from risnet.solvers.core.search import Search, Step, follow, in_view
from risnet.solvers.core.stage import Stage, Wrapper
from risnet.solvers.core.views import dual_uplink
from risnet.solvers.implicit.newton import Newton
from risnet.solvers.methods.choice import method_for
from risnet.solvers.methods.method import cooling
from risnet.support.derivatives import refuse_transforms
from risnet.support.errors import warn
from risnet.systems.features import Feature
from risnet.systems.links import Links
from risnet.systems.system import System

FROM_NEARBY, MOST_HESSIANS = 6, 400  # Newton steps: that a start next to a maximum needs, and that any sample gets


class Differentiable(Wrapper):
    """Run `stage`, a recipe, and take its answer to the exact maximum, which is differentiable in the channel."""

    stage: GeneralSolver
    works_on_links = False

    def __init__(self, stage: GeneralSolver) -> None:
        super().__init__()
        check_differentiable(stage.problem)
        self.stage = stage

    def solve_problem(
        self, problem: Problem, channel: System, v: Answer | None, history: bool = False, progress: bool = False
    ) -> Solution:
        problem = replace(problem, objective=self.stage.problem.objective)
        check_differentiable(problem)
        search = partial(self.stage.solve_problem, problem, channel, v, history, progress)
        return with_derivative(problem, channel, search, v, history)

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        """Inside another stage."""
        if links.controls is not None:
            check_differentiable(Problem(surface=links.controls.surface))
        with torch.no_grad():
            found = run(self.stage, links, start, history)
        finish = _ToTheMaximum(self.stage.problem.objective)
        exact = finish.solve(links.double(), found.point.to(torch.complex128), history)
        return follow(found, exact.to(found.point.dtype), finish)


def check_differentiable(problem: Problem) -> None:
    """Refuse a problem whose answer has no derivative."""
    if problem.objective.aims_at_null:
        raise ValueError(
            "differentiable=True needs a single maximum, and a null is a whole set of points; "
            "risnet.UnrolledAP is a layer that nulls, and risnet.SurfaceHead lets a network of your own do it"
        )
    if problem.surface is not None and problem.surface.state_count is not None:
        raise ValueError(
            "differentiable=True needs continuous phases, since bits and states have no derivative; "
            "risnet.SurfaceHead passes a gradient straight through them, also after risnet.UnrolledAP"
        )


def with_derivative(
    problem: Problem, channel: System, search: Callable[[], Solution], start: Answer | None, history: bool = False
) -> Solution:
    """Take the answer of the `search` to the exact maximum next to it, which is differentiable in the channel.

    A `start` that is next to a maximum already takes the search's place, since that might lead to another one.
    """
    refuse_transforms("differentiable=True")
    with torch.no_grad():
        if not channel.batch_shape.numel():
            return search()
        near = None if start is None else _exact(problem, channel, start, history, FROM_NEARBY)
        if near is not None and not (near.status > Status.CONVERGED).any():
            found, hessians = near, FROM_NEARBY
        else:
            found = search() if near is None else search().where(near.status > Status.CONVERGED, near)
            hessians = MOST_HESSIANS
    exact = _exact(problem, channel, found, history, hessians)
    if ((exact.status == Status.OUT_OF_ITERATIONS) | (exact.status == Status.STALLED)).any():
        warn("some samples have not reached a maximum, as their status says, so their derivative is a damped one")
    return follow(found, exact, _ToTheMaximum(problem.objective))


def _exact(problem: Problem, channel: System, start: Answer, history: bool, hessians: int) -> Solution:
    wants_gradient = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(wants_gradient):
        precise = channel.to(problem.objective.finest_dtype(channel), copy=True)._converted(_with_a_finite_gradient)
        stage = _ToTheMaximum(problem.objective, hessians)
        return stage.solve_problem(problem.with_whole_blocks(), precise, start, history).to(channel.dtype)


def _with_a_finite_gradient(part: Tensor) -> Tensor:
    """A sample without a signal has no derivative. It gets zero, so that what it shares with others stays finite."""
    if part.requires_grad:
        part.register_hook(
            lambda gradient: gradient if gradient is None else torch.where(gradient.isfinite(), gradient, 0)
        )
    return part


class _ToTheMaximum(Stage):
    features, works_on_links = Feature.ALL, False

    def __init__(self, objective: Objective, hessians: int = MOST_HESSIANS) -> None:
        super().__init__()
        self.objective, self.hessians = objective, hessians

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        objective, newton = self.objective, Newton(self.objective, self.hessians)
        if not (links.has_a_dual and objective.is_smooth):
            found = Search(links.smoothed(), objective, history, start).run(*self._cheaper_steps(links), newton)
            return found.at(links.point(*links.split(found.point)))
        # The way to the dual is exact only for the sum rate, so the minimum rate first finds its powers again.
        powers = cooling(objective, 100, 1e-7, only_precoder=True) if objective == MIN_RATE else []
        dual = partial(dual_uplink, objective=objective, exact=True)
        on_dual = in_view(dual, *powers, *self._cheaper_steps(links), newton)
        search = Search(links, objective, history, start)
        status = search.run(on_dual).status
        return replace(search.run(*method_for(links, objective).levelling()), status=status)

    def _cheaper_steps(self, links: Links) -> list[Step]:
        """They go most of the way, at a small part of a Hessian's cost. But they also drift where no rate changes."""
        objective = self.objective
        if self.hessians <= FROM_NEARBY or not objective.is_smooth:
            return []
        if links.are_interfering_pairs and not objective.is_fair:
            return [GaussNewtonAscent(MOST_STEPS, tolerance=1e-8, patience=5)]
        if links.are_interfering_pairs and not links.shared:
            return [NewtonLevelling(MOST_STEPS // 3, tolerance=1e-8)]
        has_cheap_gradients = links.has_a_dual and not objective.is_fair
        return [LBFGS(objective, MOST_STEPS // 3, tolerance=1e-11)] if has_cheap_gradients else []
