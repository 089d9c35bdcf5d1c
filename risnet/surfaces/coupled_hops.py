"""The paths through elements that couple to one another by the matrix S. They are not linear in the coefficients.

    H = rx V inv(I - S V) tx^T,    where V is diag(v), or a connected surface's blocks

At a given v, the derivative is that of plain hops: rx inv(I - V S), and tx inv(I - S V)^T. So one factorization gives
the paths `around` v, on which any step for a linear channel works.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from risnet.support import lu
from risnet.support.batching import Common
from risnet.support.grouping import Grouping
from risnet.support.modes import traced
from risnet.surfaces.paths import Cascade, Hops, Paths

PIECE = 2**19  # entries of the matrices that are factorized at once, which then stay in the cache


@dataclass(frozen=True)
class CoupledHops:
    """`dense`, `desired` and `from_sender` leave the coupling out. They only tell how strong the links are."""

    bare: Hops
    coupling: Tensor | Common  # S. A batch axis other than the first may have the size 1
    wiring: Common | None = None  # [N]: each element's control, where they are tied in groups
    controls: int = 0  # how many those are
    is_linear: ClassVar[bool] = False

    @property
    def elements(self) -> int:
        return self.controls or self.bare.elements

    def reflect(self, v: Tensor) -> Tensor:
        """H, `[..., K, J]`."""
        loads = self._loads(v)
        return self.bare.loaded(self.bare.rx, loads) @ self._hops_at(loads, both=False)[0].mT

    def around(self, v: Tensor) -> tuple[Paths, Tensor]:
        """The linear paths that have the same derivative at v, and what they leave out of H there."""
        loads = self._loads(v)
        tx, echo = self._hops_at(loads, both=True)
        hops = replace(self.bare, tx=tx, rx=self.bare.rx + echo, tx_columns=tx.mT)
        left_out = -self.bare.loaded(echo, loads) @ tx.mT
        return hops if self.wiring is None else Cascade(self._by_control(hops.dense())), left_out

    def added_by(self, v: Tensor, changes: Tensor, groups: Tensor | None) -> Iterator[Tensor]:
        """For each of the `changes`, `[count, ..., N]`: what H gains if one coefficient makes it, `[..., N, K, J]`.

        With `groups`, `[N]`, a coefficient takes its group along. Each is an exact update of as low a rank.
        """
        loads, tx, rx = self._loads(v).unsqueeze(-2), self.bare.tx, self.bare.rx
        returned = returned_waves(self._matrix, loads)
        tx, rx = tx + (tx * loads) @ returned.mT, rx + (rx * loads) @ returned
        labels = torch.arange(self.elements, device=v.device) if groups is None else groups
        members, is_member = _members(self._loads(labels))
        among = returned[..., members.unsqueeze(-1), members.unsqueeze(-2)]
        tx, rx = tx.mT[..., members, :], rx.mT[..., members, :].mT
        for change in changes:
            step = (self._loads(change)[..., members] * is_member).unsqueeze(-1)
            system = torch.eye(members.shape[-1], device=v.device) - step * among
            added = rx @ (step * tx / system if members.shape[-1] == 1 else lu.solve(system, step * tx))
            yield added if groups is None else added[..., groups, :, :]

    def scaled(self, factor: Tensor) -> Self:
        return replace(self, bare=self.bare.scaled(factor))

    def dense(self) -> Tensor:
        return self._by_control(self.bare.dense())

    def desired(self) -> Tensor:
        return self._by_control(self.bare.desired())

    def from_sender(self, sender: int) -> Tensor:
        return self._by_control(self.bare.from_sender(sender))

    @property
    def _matrix(self) -> Tensor:
        return self.coupling.tensor if isinstance(self.coupling, Common) else self.coupling

    def _loads(self, v: Tensor) -> Tensor:
        return v if self.wiring is None else v[..., self.wiring.tensor]

    def _by_control(self, by_element: Tensor) -> Tensor:
        if self.wiring is None:
            return by_element
        return by_element.new_zeros(*by_element.shape[:-1], self.elements).index_add(-1, self.wiring.tensor, by_element)

    def _hops_at(self, loads: Tensor, both: bool) -> list[Tensor]:
        """tx inv(I - S V)^T; and if `both`, also rx V inv(I - S V) S, which is what the coupling adds to rx.

        Channels that have the same S and the same loads become more rows of one solve.
        """
        matrix, sides = self._matrix, [self.bare.tx, *[self.bare.loaded(self.bare.rx, loads)] * both]
        own, whole = _batch_of(loads.unsqueeze(-2), matrix), _batch_of(loads.unsqueeze(-2), matrix, *sides)
        own = (1,) * (len(whole) - len(own)) + own
        groups = Grouping(torch.Size(whole), [axis for axis, size in enumerate(whole) if size > own[axis]])
        loads = loads.expand(*own, -1).reshape(groups.samples, loads.shape[-1])
        matrices = matrix if matrix.ndim == 2 else matrix.expand(*own, -1, -1).reshape(-1, *matrix.shape[-2:])
        rows = [groups.grouped(side.expand(*whole, -1, -1)).flatten(1, 2) for side in sides]

        size = max(1, PIECE // matrix.shape[-1] ** 2)
        parts = [slice(None)] if traced() else [slice(first, first + size) for first in range(0, len(loads) or 1, size)]
        solved = [
            self._solved(matrices if matrix.ndim == 2 else matrices[part], loads[part], *(x[part] for x in rows))
            for part in parts
        ]
        shared = [whole[axis] for axis in groups.axes]
        return [
            groups.in_batch(torch.cat(pieces).reshape(groups.samples, *shared, *side.shape[-2:]))
            for side, *pieces in zip(sides, *solved, strict=True)
        ]

    def _solved(self, matrix: Tensor, loads: Tensor, tx: Tensor, rx: Tensor | None = None) -> list[Tensor]:
        """`_hops_at`, for one batch axis. The transpose of I - S V is factorized, since that is in LAPACK's layout."""
        system = self.bare.loaded(matrix, -loads)
        system.diagonal(dim1=-2, dim2=-1).add_(1)
        factors = lu.Factors(system.mT)
        return [factors.solve(tx, left=False), *([] if rx is None else [factors.solve(rx.mT).mT @ matrix])]


def returned_waves(coupling: Tensor, loads: Tensor) -> Tensor:
    """inv(I - S V) S: the coupling, once all echoes between elements with these `loads`, `[..., 1, N]`, are counted."""
    return lu.solve(
        torch.eye(coupling.shape[-1], device=coupling.device) - coupling * loads,
        coupling.expand(*_batch_of(coupling, loads), -1, -1),
    )


def _batch_of(*matrices: Tensor) -> tuple[Any, ...]:
    """The batch shape that they broadcast to."""
    return tuple(torch.broadcast_tensors(*(matrix[..., :1, :1] for matrix in matrices))[0].shape[:-2])


def _members(labels: Tensor) -> tuple[Tensor, Tensor]:
    """`[labels, most]`: the elements that have each label, and which of those places are filled."""
    counts = labels.bincount()
    places = torch.arange(int(counts.max()), device=labels.device)
    first = (counts.cumsum(0) - counts).unsqueeze(-1)
    return labels.argsort(stable=True)[(first + places).clamp_max(len(labels) - 1)], places < counts.unsqueeze(-1)
