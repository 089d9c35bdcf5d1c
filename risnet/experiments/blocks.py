"""Cut a scheme's run into timed blocks of samples, which may run in other processes, and join their answers."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from risnet.experiments.workers import clock
from risnet.objectives.least_power import MinPower
from risnet.problem import Problem
from risnet.solution import Solution
from risnet.solvers.composition.on_surface import problems_in
from risnet.solvers.core.stage import Stage, is_divisible
from risnet.support.arrays import per_user
from risnet.support.batching import concatenate, unflatten
from risnet.support.devices import moved, wait_for
from risnet.support.modes import evaluating
from risnet.systems.system import System

BLOCK = 256  # channels between updates of the progress bar. A scheme that is not divisible always gets so many
DIVISIBLE_BLOCK = 1024  # the same for the others, which is enough for their chunks to run side by side

Timed = tuple[Solution, float]  # with the seconds that it took


def least_power_of(scheme: Stage) -> MinPower | None:
    """Its objective, if that is the least power."""
    return next((own.objective for own in problems_in(scheme) if isinstance(own.objective, MinPower)), None)


def blocks_of(
    scheme: Stage, seen: System, problem: Problem, workers: int, device: torch.device | None = None
) -> list[Callable[[], Timed]]:
    """The jobs, whose answers do not depend on the number of `workers`. They run on the `device`, if one is given."""
    timed = partial(_timed, scheme, device)
    weights = None if problem.weights is None else per_user("weights", problem.weights, seen.noise.shape, seen.device)
    if _is_flattened(scheme, problem):
        seen, weights = seen.flatten(), None if weights is None else weights.reshape(-1, seen.users)
    elif workers == 1 or not seen.batch_shape or 0 in problem.shared or not is_divisible(scheme):
        return [partial(timed, seen, weights)]
    size = min(DIVISIBLE_BLOCK, -(-len(seen) // workers)) if is_divisible(scheme) else BLOCK
    parts = [slice(first, first + size) for first in range(0, len(seen), size)]
    # A view would take the whole batch along to another process.
    return [partial(timed, seen[x].to(copy=workers > 1), None if weights is None else weights[x]) for x in parts]


def joined(parts: Sequence[Timed], channel: System, problem: Problem, scheme: Stage) -> Timed:
    """The answer in the channel's batch axes, and the seconds of all blocks."""
    whole = concatenate([solution for solution, _ in parts])
    whole = unflatten(whole, channel.batch_shape) if _is_flattened(scheme, problem) else whole
    return whole, sum(seconds for _, seconds in parts)


def _is_flattened(scheme: Stage, problem: Problem) -> bool:
    """Shared axes, and the rates of the least power, refer to the batch's own shape."""
    return not problem.shared and least_power_of(scheme) is None


@torch.no_grad()
def _timed(scheme: Stage, device: torch.device | None, channel: System, weights: Tensor | None) -> Timed:
    """The answer comes back to the channel's own device. Neither way counts in the time."""
    there = channel if device is None else channel.to(device)
    weights = None if weights is None else weights.to(there.device)
    with moved(scheme, device), evaluating(scheme):
        wait_for(there.device)
        start = clock()
        solution = scheme(there, weights=weights)
        wait_for(there.device)
        seconds = clock() - start
    return solution if there.device == channel.device else solution.to(channel.device), seconds
