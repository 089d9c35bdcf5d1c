"""The paths through elements that couple to one another by the matrix S. They are not linear in the coefficients.

    H = rx V inv(I - S V) tx^T,    where V is diag(v), or a connected surface's blocks

At a given v, the derivative is that of plain hops: rx inv(I - V S), and tx inv(I - S V)^T. So one factorization gives
the paths `around` v, on which any step for a linear channel works.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from risnet.support import lu
from risnet.support.batching import Common
from risnet.support.grouping import Grouping
from risnet.support.modes import traced
from risnet.support.phasors import squared
from risnet.surfaces.paths import Cascade, Hops, Paths

PIECE = 2**19  # entries of the matrices that are factorized at once, which then stay in the cache
FEWEST_ECHOES = 8  # where fewer cost as much as a factorization, they are not tried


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

        solved = self._by_echoes(matrices, loads, *rows) or self._by_factors(matrices, loads, rows)
        shared = [whole[axis] for axis in groups.axes]
        return [
            groups.in_batch(hop.reshape(groups.samples, *shared, *side.shape[-2:]))
            for side, hop in zip(sides, solved, strict=True)
        ]

    def _by_factors(self, matrices: Tensor, loads: Tensor, rows: list[Tensor]) -> list[Tensor]:
        """`_hops_at`, for one batch axis. The transpose of I - S V is factorized, since that is in LAPACK's layout."""
        size, pieces = max(1, PIECE // matrices.shape[-1] ** 2), []
        for part in [slice(None)] if traced() else [slice(i, i + size) for i in range(0, len(loads) or 1, size)]:
            matrix, (tx, *rx) = matrices if matrices.ndim == 2 else matrices[part], (side[part] for side in rows)
            system = self.bare.loaded(matrix, -loads[part])
            system.diagonal(dim1=-2, dim2=-1).add_(1)
            factors = lu.Factors(system.mT)
            pieces.append([factors.solve(tx, left=False), *(factors.solve(x.mT).mT @ matrix for x in rx)])
        return [torch.cat(hop) for hop in zip(*pieces, strict=True)]

    def _by_echoes(self, matrices: Tensor, loads: Tensor, tx: Tensor, rx: Tensor | None = None) -> list[Tensor] | None:
        """The same as a sum of echoes, each of which is one product with S. None if they fade too slowly to pay."""
        most = matrices.shape[-1] // (3 * (tx.shape[1] + (0 if rx is None else rx.shape[1])))
        needs_autograd = torch.is_grad_enabled() and any(x.requires_grad for x in (matrices, loads, tx, self.bare.rx))
        if most < FEWEST_ECHOES or traced() or needs_autograd or not tx.numel() or tx.is_meta:
            return None
        transposed = self.bare.transposed(loads)
        sent = _sum_of_echoes(tx, lambda wave: self.bare.loaded(wave, transposed) @ matrices.mT, most)
        if sent is None or rx is None:
            return None if sent is None else [sent]
        heard = _sum_of_echoes(rx @ matrices, lambda wave: self.bare.loaded(wave, loads) @ matrices, most)
        return None if heard is None else [sent, heard]


def _sum_of_echoes(wave: Tensor, echo_of: Callable[[Tensor], Tensor], most: int) -> Tensor | None:
    """Down to rounding. It gives up once the slowest row is not on course to get there in `most` echoes."""
    total, first = wave, squared(wave).sum(-1).clamp_min(torch.finfo(wave.dtype).tiny)
    rounding = torch.finfo(wave.dtype).eps ** 2
    for count in range(1, most + 1):
        wave = echo_of(wave)
        total, left = total + wave, float((squared(wave).sum(-1) / first).max())
        if left <= rounding:
            return total
        if not left < rounding ** ((count - 2) / most):
            break
    return None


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
