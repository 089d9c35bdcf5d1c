"""Run a module of the user's own where a stage is expected."""

import inspect
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn

from risnet.metrics import as_answer, max_isr_db, min_rate, sum_rate
from risnet.solvers.downlink.best_precoder import best_precoder
from risnet.solvers.initializers import fixed_answer
from risnet.solvers.solution import History, Solution, SurfaceSolution
from risnet.solvers.stage import ANY_SYSTEM, Stage, point_of
from risnet.support.modes import traced
from risnet.surfaces.kinds import maker_of
from risnet.systems.downlink import DownlinkModel
from risnet.systems.links import Links
from risnet.systems.system import System


def check_stage(stage: nn.Module) -> nn.Module:
    """`stage`, or a TypeError unless it is a module."""
    if not isinstance(stage, nn.Module):
        raise TypeError(f"a stage must be an nn.Module instance, got {stage!r}")
    return stage


def run(stage: nn.Module, links: Links, start: Tensor | None, history: bool) -> Solution:
    """`stage.solve`, for any module. One that is no stage gets the chunk as a channel, in the caller's units."""
    if isinstance(stage, Stage):
        stage.check_system(links)
        return stage.solve(links, start, history)
    answer = run_module(stage, links.channel(), None if start is None else links.split(start)[0], history)
    if kind := maker_of(answer):
        raise ValueError(f"a module's answer for {kind.name} cannot go on inside another stage")
    return replace(answer, v=point_of(answer, links), precoder=None)


def run_module(module: nn.Module, channel: System, v: object, history: bool) -> Solution:
    """The module's answer as a `Solution`: checked, of unit modulus, and with a history if asked.

    If it gives a downlink no precoder, it gets `best_precoder` for the sum rate. While torch is tracing, that search
    cannot run, and it gets regularized zero forcing.
    """
    try:
        inspect.signature(module.forward).bind(channel, v)
    except TypeError:  # it takes no initial point
        answer = module(channel)
    else:
        answer = module(channel, v)
    if answer is None:
        raise TypeError(f"{type(module).__name__} must return coefficients or a Solution, but returned None")
    if isinstance(answer, Solution) and (maker_of(answer) or _is_shared(channel, answer)):
        return _as_it_is(channel, answer, history)
    keep, answer = _Keep(unit_modulus=not isinstance(answer, SurfaceSolution)), as_answer(channel, answer)
    start = answer
    if isinstance(channel.model, DownlinkModel) and getattr(answer, "precoder", None) is None and not traced():
        reflected = keep(channel, answer).v
        start = Solution(reflected, precoder=best_precoder(channel, reflected))
    kept = keep(channel, start, history=history)
    if not isinstance(answer, Solution):
        return kept
    return replace(answer, v=kept.v, history=answer.history or kept.history, precoder=kept.precoder)


def _is_shared(channel: System, answer: Solution) -> bool:
    return answer.batch_shape != channel.batch_shape and len(answer.batch_shape) == len(channel.batch_shape)


def _as_it_is(channel: System, answer: Solution, history: bool) -> Solution:
    """An answer that is more than one v for each channel. Its history is its own figures."""
    if not history or answer.history:
        return answer
    figures = [metric(channel, answer) for metric in (sum_rate, min_rate, max_isr_db)]
    return replace(answer.expand(channel.batch_shape), history=History(torch.stack(figures, -1).unsqueeze(-2)))


class _Keep(Stage):
    systems, universal = ANY_SYSTEM, True

    def __init__(self, unit_modulus: bool) -> None:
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
