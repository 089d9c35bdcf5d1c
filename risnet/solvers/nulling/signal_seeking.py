"""Alternating projection that moves toward strong desired signals on its way to a null."""

from collections.abc import Iterable

import torch
from torch import Tensor

from risnet.solution import History, Solution
from risnet.solvers.core.stage import Stage
from risnet.solvers.nulling.alternating_projection import toward_null
from risnet.support.checks import number, whole
from risnet.support.phasors import inner, project, squared
from risnet.support.products import Matrices
from risnet.support.renamed import also_called_v
from risnet.systems.links import Links
from risnet.systems.nullspace import Nullspace


def surviving_links(links: Links, nullspace: Nullspace) -> tuple[Tensor, Tensor]:
    """The desired links as they act after the projection: gain[k, k] = rows[k] . v + direct[k]."""
    desired = links.desired()
    overlap = desired @ nullspace.conjugated.dense.mT
    direct = links.direct.diagonal(dim1=-2, dim2=-1) - (overlap * nullspace.offset.unsqueeze(1)).sum(-1)
    return desired - overlap @ nullspace.transposed.dense.mT, direct


def unit_links(rows: Tensor, direct: Tensor) -> tuple[Tensor, Tensor]:
    """Links scaled to unit power under random phases."""
    scale = (squared(rows).sum(-1) + squared(direct)).clamp_min(1e-30).rsqrt()
    return rows * scale.unsqueeze(-1), direct * scale


def signal_start(rows: Tensor, direct: Tensor, rounds: int = 5) -> Tensor:
    """A point at which all the gains rows[k] . v + direct[k] are strong.

    The phases that the K gains take decide which local optimum a search ends in. Relaxed to |v|^2 = N,
    the best v mixes the conjugate rows, so choosing them is a problem in K unknowns. It is solved K times,
    once from each pair, and the mix that does best at unit modulus wins.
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
    return candidates.gather(1, merit.argmax(-1).view(-1, 1, 1).expand(-1, 1, elements)).squeeze(1)


class SignalPush:
    """The gradient of sum_k log |gain[k,k]|^2 within the null space, scaled to about one radian an element."""

    def __init__(self, links: Links, nullspace: Nullspace) -> None:
        self.rows, self.direct = unit_links(*surviving_links(links, nullspace))
        self.columns, self.conjugated = Matrices.of(self.rows.mT), Matrices.of(self.rows.conj())
        self.floor = torch.full_like(self.direct, 1e-3)  # keeps the gradient finite as a signal passes through zero
        self.scale = links.elements / links.users

    @staticmethod
    def of(links: Links, nullspace: Nullspace) -> "SignalPush":
        """It is kept with the null space, so that the stages of a pipeline share it too."""
        if "push" not in vars(nullspace):
            vars(nullspace)["push"] = SignalPush(links, nullspace)
        return vars(nullspace)["push"]

    def add(self, target: Tensor, v: Tensor, size: Tensor | float) -> Tensor:
        """target + size * (the gradient at v)."""
        signal = self.columns.weighted_by(v, plus=self.direct)
        slope = signal / torch.addcmul(self.floor, signal, signal.conj())
        if isinstance(size, Tensor):
            slope, size = slope * size, 1.0
        return self.conjugated.weighted_by(slope, plus=target, alpha=size * self.scale)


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

    def _schedule(self) -> Iterable[tuple[float, float, float]]:
        return ((push, self.step_size, self.momentum) for push in self.pushes)

    @also_called_v
    @torch.no_grad()
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        push = SignalPush.of(links, links.nullspace)
        v = signal_start(push.rows, push.direct, self.start_rounds) if start is None else start
        path, nullspace = [v, v], links.nullspace
        for size, step_size, momentum in self._schedule():
            target = toward_null(nullspace, v, path[-2], step_size, momentum)
            if size:
                target = push.add(target, v, size)
            v = project(target)
            path = [*(path if history else path[-1:]), v]
        return Solution.of(v, self.steps, History.along(links, path[1:]) if history else None)
