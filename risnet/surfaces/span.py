"""A large connected block matters only in the span of the hops, which has a dimension for each hop."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from risnet.surfaces.paths import Hops


@dataclass(frozen=True)
class Span:
    """A block is I - O O^T + Q diag(small, I) Q^T, where only `small` acts on the hops.

    O is a real basis, so what lies outside it is simply reflected. Q is a complex basis of the same space.
    """

    real: Tensor  # O, [B, blocks, G, D]
    basis: Tensor  # Q, likewise; its first `dimension` columns span the conjugated hops
    dimension: int

    @staticmethod
    def of(hops: Hops, size: int, start: Tensor | None) -> "Span | None":
        """None if that is no smaller than a block. The span also holds all that a `start` makes of the hops."""
        count = sum(hop.shape[1:-1].numel() for hop in (hops.tx, hops.rx)) * (1 if start is None else 2)
        if count >= size:
            return None
        rows = torch.cat([hop.flatten(1, -2) for hop in (hops.tx, hops.rx)], 1).to(torch.complex128)
        columns = rows.unflatten(-1, (-1, size)).movedim(1, -1)
        columns = columns.conj() if start is None else torch.cat([columns.conj(), start.to(rows.dtype) @ columns], -1)
        real = torch.linalg.qr(torch.cat([columns.real, columns.imag], -1)).Q.to(rows.dtype)
        return Span(real, real @ torch.linalg.qr(real.mT @ columns, mode="complete").Q, count)

    @property
    def size(self) -> int:
        """G."""
        return self.basis.shape[-2]

    def hops(self, hops: Hops) -> Hops:
        """The hops of a surface with blocks of `dimension` elements."""
        basis = self.basis[..., : self.dimension].to(hops.tx.dtype)
        tx, rx = (hop.unflatten(-1, (-1, self.size)) for hop in (hops.tx, hops.rx))
        return Hops.of(*(torch.einsum("s...bg,sbgd->s...bd", hop, basis).flatten(-2) for hop in (tx, rx)))

    def reduced(self, blocks: Tensor) -> Tensor:
        """The small matrices of whole blocks."""
        basis = self.basis[..., : self.dimension].to(blocks.dtype)
        return basis.mH @ blocks @ basis.conj()

    def expanded(self, small: Tensor) -> Tensor:
        """The whole blocks of small matrices."""
        rest = self.basis.shape[-1] - self.dimension
        inner = pad(small.to(self.basis.dtype), (0, rest, 0, rest))
        inner.diagonal(dim1=-2, dim2=-1)[..., self.dimension :] = 1
        turn = self.real.mT @ self.basis
        change = self.basis @ inner @ turn.mT - self.real
        blocks = change.to(small.dtype) @ self.real.mT.to(small.dtype)
        blocks.diagonal(dim1=-2, dim2=-1).add_(1)
        return blocks
