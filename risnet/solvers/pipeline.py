"""Stages in sequence."""

from dataclasses import replace

from torch import Tensor, nn

from risnet.channels.arrays import Array
from risnet.channels.channel import Channel
from risnet.channels.links import Links
from risnet.solvers.initializers import fixed_answer
from risnet.solvers.solution import Solution
from risnet.solvers.stage import Stage


class Pipeline(Stage):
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
        for stage in stages:
            if not isinstance(stage, nn.Module):
                raise TypeError(f"a stage must be an nn.Module instance, got {stage!r}")
        self.stages = nn.ModuleList(stages)

    @property
    def native(self) -> bool:
        """Whether every part is a `Stage`, so that all can share one chunk and its factorizations."""
        return all(s.native if isinstance(s, Pipeline) else isinstance(s, Stage) for s in self.stages)

    def forward(
        self, channel: Channel, v: Array | None = None, *, weights: Array | None = None, history: bool = False
    ) -> Solution:
        if self.native:
            return super().forward(channel, v, weights=weights, history=history)
        solution = None
        for stage in self.stages:
            start = v if solution is None else solution.v
            if isinstance(stage, Stage):
                latest = stage(channel, start, weights=weights, history=history)
            else:
                latest = _adopt(stage(channel, start), channel, history)
            solution = _follow(solution, latest)
        assert solution is not None
        return solution

    def solve(self, links: Links, v: Tensor | None, history: bool) -> Solution:
        solution = None
        for stage in self.stages:
            if not isinstance(stage, Stage):
                raise TypeError(f"{type(stage).__name__} is no risnet stage, so its pipeline cannot be nested in one")
            solution = _follow(solution, stage.solve(links, v if solution is None else solution.v, history))
        assert solution is not None
        return solution


def _follow(earlier: Solution | None, later: Solution) -> Solution:
    if earlier is None:
        return later
    history = earlier.history.then(earlier.iterations, later.history) if earlier.history and later.history else None
    return replace(later, iterations=earlier.iterations + later.iterations, history=history)


class _Keep(Stage):
    def solve(self, links: Links, v: Tensor | None, history: bool) -> Solution:
        assert v is not None
        return fixed_answer(links, v, history)


def _adopt(answer: Solution | Tensor, channel: Channel, history: bool) -> Solution:
    """A foreign module's answer as a `Solution`: checked, of unit modulus, and with a history if asked."""
    if not isinstance(answer, Solution):
        return _Keep()(channel, answer, history=history)
    kept = _Keep()(channel, answer.v, history=history)
    return replace(answer, v=kept.v, history=answer.history or kept.history)
