"""Alternating projection that moves toward strong desired signals on its way to a null."""

from collections.abc import Iterable

import torch
from torch import Tensor

from risnet.runner.loop import block, repeat
from risnet.solution import Solution
from risnet.solvers.core.pool import Pool
from risnet.solvers.core.search import Search
from risnet.solvers.core.stage import Stage
from risnet.solvers.nulling.projection_step import ProjectionState, SignalPush, StepSizes, projection_step, unit_links
from risnet.support.batching import repeated
from risnet.support.checks import number, whole
from risnet.support.phasors import inner, project, squared
from risnet.support.renamed import also_called_v
from risnet.systems.links import Links
from risnet.systems.nullspace import Nullspace


def signal_start(rows: Tensor, direct: Tensor, rounds: int = 5) -> Tensor:
    """The best of the `signal_starts`, `[B, N]`."""
    return signal_starts(rows, direct, 1, rounds).squeeze(1)


def signal_starts(rows: Tensor, direct: Tensor, most: int, rounds: int = 5) -> Tensor:
    """`[B, S, N]`: at `most` so many points, and no more than K, at which all gains rows[k] . v + direct[k] are strong.

    The phases that the K gains take decide which local optimum a search ends in. Relaxed to |v|^2 = N,
    the best v mixes the conjugate rows, so choosing them is a problem in K unknowns. It is solved K times,
    once from each pair, and the mixes that do best at unit modulus come first.
    """
    rows, direct = unit_links(rows, direct)
    users, elements = rows.shape[1:]
    coupling, direct = (rows @ rows.mH).mT, direct.unsqueeze(1) / elements**0.5
    mixes = torch.diag_embed(project(direct.squeeze(1)))
    for _ in range(rounds):
        gains = mixes @ coupling
        scale = (inner(mixes, gains).clamp_min(0) + 1e-12).rsqrt().unsqueeze(-1)
        gains = gains * scale + direct
        mixes = mixes * scale + gains / (users * (squared(gains) + 1e-3))
    candidates = project(mixes @ rows.conj_physical())
    merit = (squared(candidates @ rows.mT + direct * elements**0.5) + 1e-3).log().sum(-1)
    best = merit.argsort(stable=True, descending=True)[:, :most]
    return candidates.gather(1, best.unsqueeze(-1).expand(-1, -1, elements))


class SignalSeekingAP(Stage):
    """A fixed number of heavy-ball AP steps, each with a push up the gradient of sum_k log |gain[k,k]|^2.

    The push shrinks geometrically, and `settle` last steps go without it. The stage ends near a null with
    strong signals; follow it with `MomentumAP` for a full null. Without an initial point, it begins where
    the desired links, projected into the null space, are all strong.

    Args:
        steps: all steps, settling included.
        settle: the last steps, which take no push.
        first_push: the first push, in radians for a typical element.
        last_push: the last push, in the same unit.
        step_size: as in `AlternatingProjection`.
        momentum: as in `AlternatingProjection`.
    """

    start_rounds = 5

    def __init__(
        self,
        steps: int = 16,
        settle: int = 0,
        first_push: float = 2.0,
        last_push: float = 0.05,
        step_size: float = 2.7,
        momentum: float = 0.75,
    ) -> None:
        super().__init__()
        self.steps = whole("steps", steps)
        seeking = steps - whole("settle", settle, 0, steps)
        ratio = number("last_push", last_push, 1e-9) / number("first_push", first_push, 1e-9)
        self.pushes = [first_push * ratio ** (t / max(seeking - 1, 1)) for t in range(seeking)] + [0.0] * settle
        self.step_size = number("step_size", step_size, 0)
        self.momentum = number("momentum", momentum, 0, 1)

    def _schedule(self) -> Iterable[StepSizes]:
        return (StepSizes(self.step_size, self.momentum, push) for push in self.pushes)

    @also_called_v
    @torch.no_grad()
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        return Solution.along(links, self._path(links, links.nullspace, start, history, 1), self.steps, history)

    @torch.no_grad()
    def pool(self, search: Search, most: int) -> Pool:
        """The ends from at `most` so many `signal_starts`, which share each step's products.

        Their scores are the sum rates that their signals would give without interference.
        """
        links, count = search.links, min(most, search.links.users)
        path = self._path(links, links.nullspace, None, search.history, count)
        scores = _rates_without_interference(links, path[-1].view(len(links), count, -1))
        rows = [points.view(-1, links.elements) for points in path]
        copies = repeated(links, count) if search.history else links
        return Pool(search, Solution.along(copies, rows, self.steps, search.history), scores)

    @block
    def _path(self, links: Links, nullspace: Nullspace, v: Tensor | None, history: bool, count: int) -> list[Tensor]:
        """Each entry is `[B, N]`, or `[B, count, N]` for several initial points."""
        signals = SignalPush.of(links, nullspace)
        if v is None:
            v = signal_starts(signals.rows, signals.direct, count, self.start_rounds).transpose(0, 1)
            v = v[0] if count == 1 else v
        states = repeat(projection_step, ProjectionState(links, v, nullspace, v, signals), self._schedule(), history)
        return [state.v if count == 1 else state.v.transpose(0, 1).contiguous() for state in states]


@block
def _rates_without_interference(links: Links, points: Tensor) -> Tensor:
    """`[B, S]`, for the points `[B, S, N]`."""
    signals = points @ links.desired().mT + links.direct.diagonal(dim1=-2, dim2=-1).unsqueeze(1)
    return (links.weights.unsqueeze(1) * (1 + squared(signals)).log2()).sum(-1)
