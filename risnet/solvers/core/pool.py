"""Several answers for each sample, which take their steps in one batch, and of which the better ones are kept."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import torch
from torch import Tensor
from torch.nn.functional import pad

from risnet.solution import Solution
from risnet.solvers.core.chunks import chunk_size_of, in_chunks
from risnet.solvers.core.initializers import random_start
from risnet.solvers.core.search import Search, Step, alike, in_view
from risnet.solvers.core.views import with_weights
from risnet.support.batching import best_rows, map_tensors, take
from risnet.support.modes import traced


@dataclass(frozen=True)
class Pool:
    """S answers for each of a search's B samples. The functions below make pools, and `+` joins them."""

    search: Search
    answers: Solution  # [B S], with those of a sample in a row
    scores: Tensor  # [B, S]

    def best(self, keep: int = 1) -> "Pool":
        """So many of each sample's answers, the best first. Ties go to the earlier."""
        if self.scores.shape[1] == 1:
            return self
        rows = best_rows(self.scores, keep)
        return Pool(self.search, take(self.answers, rows.flatten()), self.scores.flatten()[rows])

    def first_and_best(self) -> "Pool":
        """Each sample's first answer, and the best of its others if it has any."""
        return replace(self, scores=pad(self.scores[:, 1:], (1, 0), value=torch.inf)).best(2)

    @property
    def first(self) -> Solution:
        """Each sample's first answer."""
        return self.answers[:: self.scores.shape[1]]

    @property
    def winner(self) -> Solution:
        """Each sample's best answer."""
        return self.best().answers

    def after(self, *steps: Step) -> "Pool":
        """The pool after every answer has taken these steps."""
        return _attempts(self.search, self.scores.shape[1], steps, found=self.answers)

    def __add__(self, other: "Pool") -> "Pool":
        def joined(*parts: Tensor) -> Tensor:
            return torch.cat([part.unflatten(0, (len(self.scores), -1)) for part in parts], 1).flatten(0, 1)

        answers = map_tensors(joined, *alike(self.answers, other.answers))
        return Pool(self.search, answers, torch.cat([self.scores, other.scores], 1))


def one_attempt(search: Search, *steps: Step) -> Pool:
    """The answer of these steps, from where the search is."""
    return _attempts(search, 1, steps, search.point)


def from_points(search: Search, points: Tensor, *steps: Step) -> Pool:
    """The answers from each of the `points`, `[B, S, P]`."""
    return _attempts(search, points.shape[1], steps, points.flatten(0, 1))


def from_random_points(search: Search, count: int, seed: int, *steps: Step) -> Pool:
    """The answers from so many random points. If the search has a point, that takes the place of the first."""
    points = random_start(search.links, seed, count)
    if search.point is not None:
        points[::count] = search.point
    return _attempts(search, count, steps, points)


def under_weights(search: Search, weights: Tensor, *steps: Step) -> Pool:
    """The answers for each of the users' `weights`, `[B, S, ..., K]`. They are scored under the true ones."""
    count = weights.shape[1]
    starts = None if search.point is None else search.point.repeat_interleave(count, 0)
    return _attempts(search, count, steps, starts, weights=weights.flatten(0, 1))


def best_of(*ways: Sequence[Step]) -> Step:
    """The step that goes each of these ways from where the search is, and keeps each sample's best end."""
    return lambda search: search.take(reduce(add, (one_attempt(search, *way) for way in ways)).winner)


def _attempts(
    search: Search,
    count: int,
    steps: tuple[Step, ...],
    starts: Tensor | None = None,
    found: Solution | None = None,
    weights: Tensor | None = None,
) -> Pool:
    """Take the steps on `count` copies of each sample, chunk by chunk. The last three arguments have a row a copy."""
    links, scores = search.links, []
    rows = torch.arange(links.direct.shape[0] * count, device=links.device)  # `len` would fix an export's batch

    def attempt(part: slice) -> Solution:
        start, earlier = None if starts is None else starts[part], map_tensors(lambda each: each[part], found)
        copies = replace(search, links=take(links, rows[part] // count) if count > 1 else links, start=start)
        copies.found = earlier
        copies.run(*(steps if weights is None else [in_view(partial(with_weights, weights=weights[part]), *steps)]))
        scores.append(copies.scores())
        return copies.best

    answers = attempt(slice(None)) if count == 1 or traced() else in_chunks(attempt, len(rows), chunk_size_of(links))
    return Pool(search, answers, torch.cat(scores).view(-1, count))
