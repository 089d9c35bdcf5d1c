"""Run any stage inside another: one that has a problem of its own, or a module of the user's."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from risnet.metrics import as_answer, max_isr_db, min_rate, sum_rate
from risnet.problem import PLAIN, Problem
from risnet.solution import History, Solution, SurfaceSolution, as_solution
from risnet.solvers.core.stage import ANY_SYSTEM, Stage, point_of
from risnet.solvers.downlink.best_precoder import BestPrecoder, best_precoder, has_a_best_precoder
from risnet.solvers.initializers import fixed_answer
from risnet.support.blocks import users_code
from risnet.support.errors import warn
from risnet.support.modes import traced
from risnet.support.phasors import squared, to_unit_modulus
from risnet.support.precision import exact_products
from risnet.surfaces.kinds import geometry_of
from risnet.systems.links import Links
from risnet.systems.system import System


def check_stage(stage: nn.Module) -> nn.Module:
    """`stage`, or a TypeError unless it is a module."""
    if not isinstance(stage, nn.Module):
        raise TypeError(f"a stage must be an nn.Module instance, got {stage!r}")
    return stage


def run(stage: nn.Module, links: Links, start: Tensor | None, history: bool) -> Solution:
    """`stage.solve`, for any module. One that is no stage gets the chunk as a channel, in the caller's units."""
    if not isinstance(stage, Stage):
        if links.shared or not links.geometry.is_plain:
            raise ValueError(f"inside another stage, a module cannot serve {links.special_case or links.geometry.name}")
        answer = run_module(stage, links.channel(), None if start is None else links.split(start)[0], history)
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


def call_module(module: nn.Module, channel: System, v: object) -> Any:
    """What the module returns, whether or not it takes an initial point."""
    try:
        inspect.signature(module.forward).bind(channel, v)
        arguments: tuple[Any, ...] = channel, v
    except TypeError:
        arguments = (channel,)
    with users_code():
        answer = module(*arguments)
    if answer is None:
        raise TypeError(f"{type(module).__name__} must return coefficients or a Solution, but returned None")
    return answer


def run_module(module: nn.Module, channel: System, v: object, history: bool) -> Solution:
    """The module's answer as a checked `Solution` that a passive surface can make, with a history if asked."""
    answer = as_answer(channel, call_module(module, channel, v))
    answer = as_solution(answer, channel.model) if isinstance(answer, Solution) else answer
    is_whole = isinstance(answer, SurfaceSolution) and answer.precoder is not None  # it may be at the least power
    if isinstance(answer, Solution) and (is_whole or not geometry_of(answer).is_plain or _is_shared(channel, answer)):
        return _with_history(channel, _passive(channel, answer), history)
    keep = AsItIs(unit_modulus=not isinstance(answer, SurfaceSolution))
    has_precoder = getattr(answer, "precoder", None) is not None or not channel.model.has_precoder
    start = answer if has_precoder else with_precoder(channel, replace(keep(channel, answer), precoder=None), PLAIN)
    kept = keep(channel, start, history=history)
    if not isinstance(answer, Solution):
        return kept
    return replace(answer, v=kept.v, history=answer.history or kept.history, precoder=kept.precoder)


def with_precoder(channel: System, answer: Solution, problem: Problem) -> Solution:
    """An answer that lacks its precoder gets the best one for what the surface makes of it.

    While torch is tracing, that search cannot run. Then it gets regularized zero forcing.
    """
    needs_one = has_a_best_precoder(channel.model) and answer.precoder is None
    if not needs_one or traced() or problem.objective.sets_precoder:
        return answer
    if problem is PLAIN:  # the answer may be for any passive surface
        return replace(answer, precoder=best_precoder(channel, answer))
    return BestPrecoder(problem.objective).solve_problem(problem, channel, answer)


def _is_shared(channel: System, answer: Solution) -> bool:
    return answer.batch_shape != channel.batch_shape and len(answer.batch_shape) == len(channel.batch_shape)


@exact_products()
def _passive(channel: System, answer: Solution) -> Solution:
    """With no surface stated, an answer may be for any kind. But it may not make power, or spend more than there is."""
    kind, parts = geometry_of(answer), {}
    if kind.is_plain and not isinstance(answer, SurfaceSolution):
        parts = {"v": to_unit_modulus(answer.v)}
    elif not traced() and kind.makes_power(answer):
        warn(f"an answer for {kind.name} gives out more power than arrives, and is scaled down")
        parts = kind.passive(answer)
    answer = with_precoder(channel, replace(answer, **parts), PLAIN) if answer.amplifier_noise is None else answer  # type: ignore[arg-type]
    if answer.precoder is None:
        return answer
    excess = (squared(answer.precoder).sum((-2, -1)) / channel.power.clamp_min(1e-300)).clamp_min(1)
    return replace(answer, precoder=answer.precoder * excess.rsqrt().to(answer.v.real)[..., None, None])


def _with_history(channel: System, answer: Solution, history: bool) -> Solution:
    """For an answer that is more than one v for each channel. Its history is its own figures."""
    if not history or answer.history:
        return answer
    figures = [metric(channel, answer) for metric in (sum_rate, min_rate, max_isr_db)]
    return replace(answer.expand(channel.batch_shape), history=History(torch.stack(figures, -1).unsqueeze(-2)))


class AsItIs(Stage):
    """Returns its initial point, which on a real surface is the nearest one that exists."""

    systems, universal = ANY_SYSTEM, True

    def __init__(self, unit_modulus: bool = True) -> None:
        super().__init__()
        self.unit_modulus = unit_modulus

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        assert start is not None
        return fixed_answer(links, start, history)


def run_converted(
    stage: nn.Module, other: Links, start: Tensor | None, history: bool, links: Links, back: Callable[[Tensor], Tensor]
) -> Solution:
    """Run `stage` on an `other` form of the `links`, whose points `back` turns into theirs."""
    with History.keeping_paths(history):
        found = run(stage, other, start, history)
    return found.rescored(links, back).at(back(found.point))
