"""Run a module of the user's own where a stage is expected."""

import inspect
from dataclasses import replace

from torch import Tensor, nn

from risnet.solvers.initializers import fixed_answer
from risnet.solvers.solution import Solution, SurfaceSolution
from risnet.solvers.stage import ANY_SYSTEM, Stage, point_of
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
    return replace(answer, v=point_of(answer, links), precoder=None)


def run_module(module: nn.Module, channel: System, v: object, history: bool) -> Solution:
    """The module's answer as a `Solution`: checked, of unit modulus, and with a history if asked."""
    try:
        inspect.signature(module.forward).bind(channel, v)
    except TypeError:  # it takes no initial point
        answer = module(channel)
    else:
        answer = module(channel, v)
    if answer is None:
        raise TypeError(f"{type(module).__name__} must return coefficients or a Solution, but returned None")
    kept = _Keep(unit_modulus=not isinstance(answer, SurfaceSolution))(channel, answer, history=history)
    if not isinstance(answer, Solution):
        return kept
    return replace(answer, v=kept.v, history=answer.history or kept.history, precoder=kept.precoder)


class _Keep(Stage):
    systems = ANY_SYSTEM

    def __init__(self, unit_modulus: bool) -> None:
        super().__init__()
        self.unit_modulus = unit_modulus

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        assert start is not None
        return fixed_answer(links, start, history)
