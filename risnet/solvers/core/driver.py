"""The base of the iterative solvers, which says when each sample stops, and keeps its best point."""

import math
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import torch
from torch import Tensor

from risnet.runner.cache import device_to_replay_on, replay
from risnet.runner.loop import repeat
from risnet.solution import History, Solution, Status
from risnet.solvers.core.initializers import eigen_start, random_start
from risnet.solvers.core.stage import Stage
from risnet.support.batching import put, take
from risnet.support.blocks import is_readable, refuse_a_capture
from risnet.support.checks import number, whole
from risnet.support.renamed import also_called_v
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


SMALL_ON_A_GPU = 256  # samples; a GPU takes about as long for so many as for one


@dataclass(frozen=True)
class _Scores:
    """What the driver remembers of each sample. All but the point are `[B]`."""

    best_point: Tensor
    iterations: Tensor
    status: Tensor  # `OUT_OF_ITERATIONS`, until the sample stops for another reason
    is_running: Tensor
    best: Tensor  # the progress at the best point
    milestone: Tensor  # the progress that the next gain of more than the tolerance has to pass
    deadline: Tensor  # the count of iterations at which patience runs out

    @property
    def device(self) -> torch.device:
        return self.status.device

    @staticmethod
    def at(point: Tensor) -> "_Scores":
        lowest = torch.full_like(point.real[:, 0], -math.inf)
        zero = torch.zeros_like(lowest, dtype=torch.long)
        return _Scores(point, zero, zero + Status.OUT_OF_ITERATIONS, zero == 0, lowest, lowest, zero)


class IterativeSolver(Stage, Generic[State]):
    """Runs an algorithm's `step` until each sample stops, and returns each sample's best point.

    An algorithm supplies `start`, `step` and `progress`. The solver holds settings only. Without a start
    point it begins at the eigenvector start. No gradient flows through it.

    Args:
        max_iterations: the most steps that a sample takes.
        tolerance: the least gain in progress that counts.
        patience: a sample stops after this many steps without such a gain.
        check_every: steps between looks at the progress.
    """

    plateau = Status.CONVERGED  # what it means to stop improving
    starts_at_random = False  # without an initial point, in place of the eigenvector start
    first_check = 0  # steps before the first look at the progress
    warm_up = 0  # steps before patience starts to run; in risnet's own solvers, all later steps are alike
    block_steps = 2  # about how many a GPU replays at once, before it is asked whether any sample goes on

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
        if self.starts_at_random:
            return random_start(links, seed=0)
        return links.point(links.geometry.setting_of(eigen_start(links)))

    @also_called_v
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        refuse_a_capture(type(self).__name__)
        with torch.no_grad():
            state = self.start(links, self.default_start(links) if start is None else start.detach())
            return self._iterate(state, history)

    def _iterate(self, state: State, history: bool) -> Solution:
        """Take blocks of steps until every sample has stopped.

        A finished sample is masked. It leaves the working batch once that saves more than copying the state costs.
        """
        links, scores = state.links, _Scores.at(state.point)
        final, index = scores, torch.arange(len(links), device=links.device)  # the working samples' places in `final`
        entries = [History.entry(links, state.point)] if history else []
        iteration, looks, may_replay = 0, 0, device_to_replay_on([links]) is not None
        while True:
            found = None
            if may_replay:
                counts, steady = self._counts(iteration, looks, self.block_steps), min(iteration, self.warm_up)
                found = replay(IterativeSolver._block, self, state, scores, steady, counts, history)
            if not (is_replayed := found is not None):
                counts = self._counts(iteration, looks, 0)
                found = self._block(state, scores, iteration, counts, history)
            was_running, (state, scores, path) = scores.is_running, found
            iteration, looks = iteration + sum(counts), looks + len(counts)
            for point in path:
                entries.append(entries[-1].index_copy(0, index, History.entry(state.links, point)))
            if scores.is_running is was_running and iteration < self.max_iterations:  # no sample has stopped
                continue
            running = 0 if iteration == self.max_iterations else int(scores.is_running.sum())
            if running <= _few_enough(len(index), is_replayed):
                final = scores if len(index) == len(links) else put(final, index, scores)
                if not running:
                    break
                keep = scores.is_running.nonzero().squeeze(-1)
                state, scores, index = take(state, keep), take(scores, keep), index[keep]
        solution = Solution(final.best_point, final.iterations, final.status)
        if not history:
            return solution
        way = History(torch.stack(entries[: int(final.iterations.max()) + 1], 1))
        return replace(solution, history=way.then(final.iterations, History.along(links, [solution.point])))

    def _counts(self, iteration: int, looks: int, least: int) -> list[int]:
        """The steps from each look at the progress to the next, after so many `looks`, for at `least` so many steps."""
        counts, end = list[int](), iteration
        while not counts or end < min(iteration + least, self.max_iterations):
            due = min(self.first_check + (looks + len(counts)) * self.check_every, self.max_iterations)
            counts, end = [*counts, due - end], due
        return counts

    def _block(
        self, state: State, scores: _Scores, iteration: int, counts: list[int], history: bool
    ) -> tuple[State, _Scores, list[Tensor]]:
        """Take each count of steps, and look at the progress after each. For a `history`, also give every new point."""
        path = []
        for count in counts:
            states = repeat(self.step, state, range(iteration, iteration + count), keep=history)
            state, iteration = states[-1], iteration + count
            scores = self._look(state, scores, iteration, count)
            path += [later.point for later in states[1:]]
        return state, scores, path

    def _look(self, state: State, scores: _Scores, iteration: int, count: int) -> _Scores:
        """The scores after `count` more steps. A sample that has stopped keeps its answer."""
        progress, solved, undecided = self.progress(state), self.solved(state), self.undecided(state)
        is_running, is_broken = scores.is_running, (progress - progress).bool()  # which is zero if it is finite
        iterations = scores.iterations.add(is_running, alpha=count)
        is_better = progress > scores.best if solved is None else (progress > scores.best) | solved
        is_better &= is_running & ~is_broken
        best_point = torch.where(is_better.unsqueeze(-1), state.point, scores.best_point)
        best = torch.where(is_better, progress, scores.best)

        has_gained = progress > scores.milestone
        milestone = torch.where(has_gained, progress + self.tolerance if self.tolerance else progress, scores.milestone)
        deadline = torch.where(
            has_gained, iterations + (self.patience + max(self.warm_up - iteration, 0)), scores.deadline
        )
        if undecided is not None:
            deadline += undecided

        status, is_flat = scores.status, deadline <= iterations
        stops = is_running & (is_flat | is_broken if solved is None else is_flat | is_broken | solved)
        if not is_readable() or stops.any():
            verdict = torch.full_like(status, self.plateau)
            if solved is not None:
                verdict.masked_fill_(solved, Status.CONVERGED)
            status = torch.where(stops, verdict.masked_fill_(is_broken, Status.STALLED), status)
            is_running = is_running & ~stops
        return _Scores(best_point, iterations, status, is_running, best, milestone, deadline)


def _few_enough(batch: int, is_replayed: bool) -> float:
    """How few samples of a working `batch` must be running, for the others to leave it."""
    if not is_replayed:
        return 0.85 * batch  # copying the state costs a few steps
    return batch / 4 if batch > SMALL_ON_A_GPU else 0  # another size needs another graph
