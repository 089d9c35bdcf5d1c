"""Run any stage inside another: one that has a problem of its own, or a module of the user's."""

from dataclasses import replace

from torch import Tensor, nn

from risnet.objectives.rates import SUM_RATE
from risnet.problem import Problem
from risnet.solution import Solution
from risnet.solvers.composition.answers import ask, held
from risnet.solvers.core.call import this_call
from risnet.solvers.core.search import Step
from risnet.solvers.core.stage import Stage, point_of
from risnet.surfaces.kinds import geometry_of
from risnet.systems.features import Feature
from risnet.systems.links import Links


def check_stage(stage: nn.Module) -> nn.Module:
    """`stage`, or a TypeError unless it is a module."""
    if not isinstance(stage, nn.Module):
        raise TypeError(f"a stage must be an nn.Module instance, got {stage!r}")
    return stage


def run(stage: nn.Module, links: Links, start: Tensor | None, history: bool) -> Solution:
    """`stage.solve`, for any module. One that is no stage gets the chunk as a channel, in the caller's units."""
    if not isinstance(stage, Stage):
        if links.shared or not links.geometry.is_plain:
            words = links.needs.get(Feature.SHARED, links.geometry.name)
            raise ValueError(f"inside another stage, a module cannot serve {words}")
        channel, objective = links.channel(), this_call().objective
        posed = Problem(SUM_RATE if objective is None or objective.sets_precoder else objective, links.weights)
        answer = held(
            ask(stage, posed, channel, None if start is None else links.split(start)[0]), posed, channel, history
        )
        if not (kind := geometry_of(answer)).is_plain:
            raise ValueError(f"a module's answer for {kind.name} cannot go on inside another stage")
        return replace(answer, v=point_of(answer, links), precoder=None)
    problem = stage.own_problem
    links = links if problem is None else problem.expected(links)
    if problem is None or problem.is_posed_by(links):
        stage.check_system(links)
        return stage.solve(links, start, history)
    is_plain = problem.surface is None or problem.surface.geometry().is_plain
    if not (is_plain and replace(problem, surface=None).is_posed_by(links)):
        raise ValueError(
            "a solver with shared=, rates= or a connected, two-sided or active surface cannot follow another stage, "
            "except in a Pipeline that is called directly"
        )
    first = None if start is None else Solution(links.split(start)[0], precoder=links.split(start)[1])
    answer = stage.answer(problem, links, first, history)
    return replace(answer, v=links.point(answer.v, answer.precoder), precoder=None)


def as_step(stage: nn.Module) -> Step:
    """Any module as a step of a search."""
    return lambda search: search.take(run(stage, search.links, search.point, search.history), stage)
