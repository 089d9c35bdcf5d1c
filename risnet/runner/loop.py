"""Repeat a step over a state, and mark the blocks that a GPU may replay.

A solver's operations are small, so a GPU would spend most of its time waiting for Python to launch the next one. A
replayed block launches hundreds at once. `risnet.support.blocks` says what a block may do.
"""

from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, TypeVar, cast

from risnet.runner.cache import replay
from risnet.support.threads import stop_if_asked

State = TypeVar("State")
Function = TypeVar("Function", bound=Callable[..., Any])


def repeat(step: Callable[[State, Any], State], state: State, steps: Iterable[Any], keep: bool = False) -> list[State]:
    """Go from `state` to `step(state, x)` for each x of the `steps`, which may be their numbers or their settings.

    The list that comes back ends in the last state. With `keep` it holds all of them, from the first on. So histories
    and limits on the gradient are made beside the loop, and no step knows of them.
    """
    stop_if_asked()
    earlier = []
    for settings in steps:
        if keep:
            earlier.append(state)
        state = step(state, settings)
    return [*earlier, state]


def block(function: Function) -> Function:
    """Let a GPU replay `function`. Where it cannot, and on a CPU, the function runs as it is written.

    Its arguments are positional. Their tensors and those of its answer have the batch as their first axis, and samples
    must not influence one another. It changes none of its arguments, and it does not return None.
    """

    @wraps(function)
    def replayed(*arguments: Any) -> Any:
        answer = replay(function, *arguments)
        return function(*arguments) if answer is None else answer

    return cast(Function, replayed)
