"""The one loop behind every iterative solver."""

import math
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import torch
from torch import Tensor

from risnet.solution import History, Solution, Status
from risnet.solvers.core.stage import Stage
from risnet.solvers.initializers import eigen_start
from risnet.support.batching import take
from risnet.support.checks import number, whole
from risnet.support.renamed import also_called_v
from risnet.support.threads import fit_threads
from risnet.systems.links import Links


@dataclass(frozen=True)
class Iterate:
    """The state of an algorithm for pairs. Subclasses add fields; every tensor has the batch as its first axis."""

    links: Links
    v: Tensor

    @property
    def point(self) -> Tensor:
        return self.v


@dataclass(frozen=True)
class PointIterate:
    """The same for an algorithm that serves any system or surface, whose point is more than v."""

    links: Links
    point: Tensor


State = TypeVar("State", bound=Iterate | PointIterate)


@dataclass
class _Scores:
    """What the driver remembers of each sample in the working batch."""

    index: Tensor  # position in the chunk
    running: Tensor
    best_point: Tensor
    best: Tensor
    milestone: Tensor  # progress at the last gain of more than the tolerance
    deadline: Tensor  # the iteration at which patience runs out


class IterativeSolver(Stage, Generic[State]):
    """Runs an algorithm's `step` until each sample stops, and returns each sample's best point.

    An algorithm supplies `start`, `step` and `progress`. The solver holds settings only. Without a start
    point it begins at the eigenvector start. No gradient flows through it.

    Args:
        max_iterations: the most steps that a sample takes.
        tolerance: the least gain in progress that counts.
        patience: a sample stops after this many steps without such a gain.
        check_every: steps between looks at the progress; each look waits for the device.
    """

    plateau = Status.CONVERGED  # what it means to stop improving
    first_check = 0  # steps before the first look at the progress
    warm_up = 0  # steps before patience starts to run

    def __init__(self, max_iterations: int, tolerance: float, patience: int, check_every: int = 1) -> None:
        super().__init__()
        self.max_iterations = whole("max_iterations", max_iterations)
        self.tolerance = number("tolerance", tolerance, 0)
        self.patience = whole("patience", patience, 1)
        self.check_every = check_every

    @also_called_v
    def start(self, links: Links, point: Tensor) -> State:
        """The first state."""
        raise NotImplementedError

    def step(self, state: State, iteration: int) -> State:
        """The next state. Samples must not influence one another."""
        raise NotImplementedError

    def _advance(self, state: State, iteration: int, count: int) -> State:
        """The state after the `count` steps up to the next look at the progress."""
        for later in range(iteration, iteration + count):
            state = self.step(state, later)
        return state

    def progress(self, state: State) -> Tensor:
        """`[B]`: the figure that the algorithm is there to raise."""
        raise NotImplementedError

    def solved(self, state: State) -> Tensor | None:
        """`[B]`: which samples have met a goal, for algorithms that have one."""
        return None

    def undecided(self, state: State) -> Tensor | None:
        """`[B]`: which samples' last step says nothing about a plateau, and so must not use up their patience."""
        return None

    def default_start(self, links: Links) -> Tensor:
        """Where to begin if the caller gives no initial point."""
        return eigen_start(links)

    @also_called_v
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        with torch.no_grad():
            state = self.start(links, self.default_start(links) if start is None else start.detach())
            return self._iterate(state, history)

    def _iterate(self, state: State, history: bool) -> Solution:
        """Step from `state`, dropping finished samples from the working batch."""
        links, result = state.links, Solution.of(state.point.clone())
        index = torch.arange(len(links), device=state.point.device)
        lowest = torch.full_like(index, -math.inf, dtype=state.point.dtype.to_real())
        scores = _Scores(index, index >= 0, state.point, lowest, lowest, torch.zeros_like(index))
        entries: list[Tensor] = []

        iteration, due = 0, min(self.first_check, self.max_iterations)
        while True:
            if history:
                entry = History.entry(state.links, state.point)
                entries.append(entries[-1].index_copy(0, scores.index, entry) if entries else entry)
            last = iteration == self.max_iterations
            if (iteration == due and self._settle(state, iteration, scores, result)) or last:
                running = int(scores.running.sum())
                if running == 0 or last:
                    break
                if running <= 0.85 * len(scores.index):  # copying the state costs a few steps
                    keep = scores.running.nonzero().squeeze(-1)
                    state, scores = take(state, keep), take(scores, keep)
            due = min(due + self.check_every, self.max_iterations) if iteration == due else due
            count = 1 if history else due - iteration
            fit_threads()
            state, iteration = self._advance(state, iteration, count), iteration + count

        if not history:
            return result
        ending = History.along(links, [result.point])
        return replace(result, history=History(torch.stack(entries, 1)).then(result.iterations, ending))

    def _settle(self, state: State, iteration: int, scores: _Scores, result: Solution) -> bool:
        """Update the scores, write the samples that end here into `result`, and say if there are any."""
        progress, solved = self.progress(state), self.solved(state)
        finite = (progress - progress) == 0
        better = progress > scores.best if solved is None else (progress > scores.best) | solved
        better &= finite
        scores.best_point = torch.where(better.unsqueeze(-1), state.point, scores.best_point)
        scores.best = torch.where(better, progress, scores.best)
        gained = progress > scores.milestone + self.tolerance
        scores.milestone = torch.where(gained, progress, scores.milestone)
        scores.deadline.masked_fill_(gained, max(iteration, self.warm_up) + self.patience)

        if (undecided := self.undecided(state)) is not None:
            scores.deadline += undecided
        flat = scores.deadline <= iteration
        ended = flat | ~finite if solved is None else flat | ~finite | solved
        ended = scores.running & (ended | (iteration == self.max_iterations))
        if not ended.any():
            return False
        status = torch.where(flat, self.plateau, Status.OUT_OF_ITERATIONS)
        if solved is not None:
            status.masked_fill_(solved, Status.CONVERGED)
        status.masked_fill_(~finite, Status.STALLED)
        position = scores.index[ended]
        result.point[position], result.status[position] = scores.best_point[ended], status[ended]
        result.iterations[position] = iteration
        scores.running = scores.running & ~ended
        return True
