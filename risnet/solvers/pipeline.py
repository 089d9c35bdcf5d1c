"""Stages in sequence."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from risnet.metrics import Answer, max_isr_db
from risnet.solvers.modules import check_stage, run, run_module
from risnet.solvers.solution import Solution, null_verdict
from risnet.solvers.stage import Composite, Stage
from risnet.support.arrays import Array
from risnet.systems.links import Links
from risnet.systems.system import System


class Pipeline(Composite):
    """Run stages in order, each from the answer of the one before.

    Iterations add up, histories are joined, and the status is the last stage's, rounding aside. A stage may also be any
    `nn.Module` that is called as `module(channel, v)` and returns a `Solution`, a tensor `[..., N]`, or for a downlink
    the tuple (v, precoder).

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
        channel: System,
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
                latest = run_module(stage, channel, getattr(start, "v", start), history)
            solution = follow(solution, latest, stage)
        assert solution is not None
        return self._judged(solution, lambda: max_isr_db(channel, solution))

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        solution = None
        for stage in self.stages:
            solution = follow(solution, run(stage, links, start, history), stage)
            start = solution.point
        assert solution is not None
        return self._judged(solution, lambda: links.max_isr_db(solution.point))

    def _judged(self, solution: Solution, isr_db: Callable[[], Tensor]) -> Solution:
        """A null that a later stage has rounded away is no longer one."""
        if not self.aims_at_null or getattr(self.stages[-1], "aims_at_null", False) is not None:
            return solution
        return replace(solution, status=null_verdict(isr_db(), solution.status))


def as_stage(scheme: Any) -> Stage:
    """A stage as it is; any other module, or a function of the channel, in a pipeline of its own."""
    if isinstance(scheme, Stage):
        return scheme
    plain = callable(scheme) and not isinstance(scheme, nn.Module | type)
    return Pipeline(_Function(scheme) if plain else scheme)


class _Function(nn.Module):
    def __init__(self, function: Callable[[System], Any]) -> None:
        super().__init__()
        self.function = function

    def forward(self, channel: System) -> Any:
        return self.function(channel)


def follow(earlier: Solution | None, later: Solution, stage: nn.Module) -> Solution:
    """The `later` answer, which `stage` made from the `earlier`, with the iterations and history of both."""
    if earlier is None:
        return later
    history = earlier.history.then(earlier.iterations, later.history) if earlier.history and later.history else None
    status = earlier.status if getattr(stage, "aims_at_null", False) is None else later.status
    if not isinstance(stage, Composite) and not getattr(stage, "unit_modulus", True):  # it has left v as it was
        later = replace(earlier, v=later.v, iterations=later.iterations, precoder=later.precoder)
    return replace(later, iterations=earlier.iterations + later.iterations, status=status, history=history)
