"""What the parts of a user's scheme may know of the call that runs it.

No argument can reach a `SurfaceHead` or a loaded model inside a user's module. So the boundary leaves word here.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace

from torch import Tensor

from risnet.objectives.objective import Objective
from risnet.problem import Problem
from risnet.support.arrays import Array, broadcasts
from risnet.support.modes import traced
from risnet.systems.system import System


@dataclass(frozen=True)
class Call:
    """Outside any scheme it says nothing.

    Attributes:
        objective: what a precoder is to serve, if that was stated.
        weights: `[..., K]`, for the channel that the user's module has been given.
        filled: the precoders that risnet has filled in, and no scheme has chosen; each with whether it is the best.
    """

    objective: Objective | None = None
    weights: Tensor | None = None
    filled: list[tuple[Tensor | None, bool]] = field(default_factory=list)

    def posed(self, problem: Problem, weights: Array | None, channel: System) -> Problem:
        """A part's `problem` and `weights`, with the call's objective and weights, if any. Rates to meet stay."""
        if problem.objective.sets_precoder:
            return problem.with_weights(weights)
        if self.objective is not None and not self.objective.sets_precoder:
            problem = replace(problem, objective=self.objective)
        fits = self.weights is not None and broadcasts(self.weights.shape, channel.noise.shape)
        return problem.with_weights(self.weights if weights is None and fits else weights)

    def is_to_be_replaced(self, precoder: Tensor | None, has_moved: bool = False) -> bool:
        """Whether it was filled in, and is not the best one; or no longer, since the setting `has_moved`."""
        return precoder is not None and any(x is precoder and (has_moved or not is_best) for x, is_best in self.filled)


_CALL: ContextVar[Call | None] = ContextVar("call", default=None)


def this_call() -> Call:
    """The innermost one."""
    return (None if traced() else _CALL.get()) or Call()


@contextmanager
def calling(call: Call) -> Iterator[None]:
    """Run a block as that call."""
    token = None if traced() else _CALL.set(call)
    try:
        yield
    finally:
        if token is not None:
            _CALL.reset(token)
