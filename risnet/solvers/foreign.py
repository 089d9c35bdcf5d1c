"""Run a module of the user's own where a stage is expected."""

import inspect
from dataclasses import replace

from torch import Tensor, nn

from risnet.channels.channel import Channel
from risnet.channels.links import Links
from risnet.solvers.initializers import fixed_answer
from risnet.solvers.solution import Solution
from risnet.solvers.stage import Stage


def check_stage(stage: nn.Module) -> nn.Module:
    """`stage`, or a TypeError unless it is a module."""
    if not isinstance(stage, nn.Module):
        raise TypeError(f"a stage must be an nn.Module instance, got {stage!r}")
    return stage


def run(stage: nn.Module, links: Links, v: Tensor | None, history: bool) -> Solution:
    """`stage.solve`, for any module. A foreign one gets the chunk as a channel, in the caller's units."""
    if isinstance(stage, Stage):
        return stage.solve(links, v, history)
    return run_foreign(stage, links.channel(), v, history)


def run_foreign(module: nn.Module, channel: Channel, v: object, history: bool) -> Solution:
    """The module's answer as a `Solution`: checked, of unit modulus, and with a history if asked."""
    try:
        inspect.signature(module.forward).bind(channel, v)
    except TypeError:  # it takes no start point
        answer = module(channel)
    else:
        answer = module(channel, v)
    if answer is None:
        raise TypeError(f"{type(module).__name__} must return coefficients or a Solution, but returned None")
    kept = _Keep()(channel, answer, history=history)
    return replace(answer, v=kept.v, history=answer.history or kept.history) if isinstance(answer, Solution) else kept


class _Keep(Stage):
    def solve(self, links: Links, v: Tensor | None, history: bool) -> Solution:
        assert v is not None
        return fixed_answer(links, v, history)
