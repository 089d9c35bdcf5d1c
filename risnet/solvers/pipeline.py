"""Stages in sequence."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from risnet.channels.arrays import Array
from risnet.channels.channel import Channel
from risnet.channels.links import Links
from risnet.metrics import Answer
from risnet.solvers.foreign import check_stage, run, run_foreign
from risnet.solvers.solution import Solution
from risnet.solvers.stage import Composite, Stage


class Pipeline(Composite):
    """Run stages in order, each from the answer of the one before.

    Iterations add up, histories are joined, and the status is the last stage's. A stage may also be any
    `nn.Module` that is called as `module(channel, v)` and returns a `Solution` or a tensor `[..., N]`.

    >>> import risnet
    >>> paper = Pipeline(risnet.EigenInit(), risnet.AlternatingProjection())
    >>> channel = risnet.Scenario(users=3, elements=36).sample(4)
    >>> bool((risnet.max_isr_db(channel, paper(channel).v) < -60).all())
    True
    """

    def __init__(self, *stages: nn.Module) -> None:
        super().__init__()
        if not stages:
            raise ValueError("a Pipeline needs at least one stage")
        self.stages = nn.ModuleList(map(check_stage, stages))

    def forward(
        self,
        channel: Channel,
        v: Answer | None = None,
        *,
        weights: Array | None = None,
        history: bool = False,
        progress: bool = False,
    ) -> Solution:
        if self.native:  # then all stages share one chunk and its factorizations
            return super().forward(channel, v, weights=weights, history=history, progress=progress)
        solution = None  # a module of the user's own sees the whole batch as it came, under the caller's autocast
        for stage in self.stages:
            start = v if solution is None else solution
            if isinstance(stage, Stage):
                latest = stage(channel, start, weights=weights, history=history, progress=progress)
            else:
                latest = run_foreign(stage, channel, getattr(start, "v", start), history)
            solution = _follow(solution, latest)
        assert solution is not None
        return solution

    def solve(self, links: Links, v: Tensor | None, history: bool) -> Solution:
        solution = None
        for stage in self.stages:
            solution = _follow(solution, run(stage, links, v if solution is None else solution.v, history))
        assert solution is not None
        return solution


def as_stage(scheme: Any) -> Stage:
    """A stage as it is; any other module, or a function of the channel, in a pipeline of its own."""
    if isinstance(scheme, Stage):
        return scheme
    plain = callable(scheme) and not isinstance(scheme, nn.Module | type)
    return Pipeline(_Function(scheme) if plain else scheme)


class _Function(nn.Module):
    def __init__(self, function: Callable[[Channel], Any]) -> None:
        super().__init__()
        self.function = function

    def forward(self, channel: Channel) -> Any:
        return self.function(channel)


def _follow(earlier: Solution | None, later: Solution) -> Solution:
    if earlier is None:
        return later
    history = earlier.history.then(earlier.iterations, later.history) if earlier.history and later.history else None
    return replace(later, iterations=earlier.iterations + later.iterations, history=history)
