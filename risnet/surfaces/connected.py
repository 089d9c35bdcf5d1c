"""Connected (beyond-diagonal) elements. Each block of G of them scatters by a symmetric unitary matrix.

The setting holds a unitary U for each block, whose matrix is U U^T. A step multiplies U by exp(jS/2), to second order,
where S is real and symmetric. So a block has G (G + 1) / 2 parameters.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self, cast

import torch
from torch import Tensor

from risnet.support import lu
from risnet.support.phasors import complex_pairs, phasor, project, squared
from risnet.surfaces.geometry import MOST_GAIN, Geometry
from risnet.surfaces.paths import Hops, Paths
from risnet.surfaces.span import Span


@dataclass(frozen=True)
class BlockHops(Hops):
    """The paths for the N G entries of the blocks: H = rx @ blocks @ tx^T."""

    size: int

    @property
    def elements(self) -> int:
        return self.tx.shape[-1] * self.size

    def loaded(self, rows: Tensor, v: Tensor) -> Tensor:
        blocks = v.unflatten(-1, (-1, self.size, self.size))
        return torch.einsum("...kbg,...bgh->...kbh", self._split(rows), blocks).flatten(-2)

    def transposed(self, v: Tensor) -> Tensor:
        return v.unflatten(-1, (-1, self.size, self.size)).mT.flatten(-3)

    def combine(self, weights: Tensor) -> Tensor:
        return torch.einsum("...kbg,...kbh->...bgh", self._split(self.rx), self._split(weights @ self.tx)).flatten(-3)

    def dense(self) -> Tensor:
        return self._outer(self.rx.unsqueeze(-2), self.tx.unsqueeze(-3))

    def desired(self) -> Tensor:
        return self._outer(self.rx, self.tx)

    def interfering(self, index: Tensor) -> Tensor:
        return self.dense().flatten(-3, -2).index_select(-2, index)

    def _split(self, hop: Tensor) -> Tensor:
        return hop.unflatten(-1, (-1, self.size))

    def _outer(self, rx: Tensor, tx: Tensor) -> Tensor:
        """Only the symmetric part counts, since the blocks are symmetric."""
        product = self._split(rx).unsqueeze(-1) * self._split(tx).unsqueeze(-2)
        return (product + product.mT).flatten(-3) / 2


@dataclass(frozen=True)
class Connected(Geometry):
    """Blocks of one element are a plain surface. `ConnectedBlocks` serves the larger ones."""

    name = "a connected surface"
    size: int  # G, or the dimension of the `span`
    span: Span | None = None

    def setting_from(self, start: Any) -> Tensor:
        return self.nearest(start.v)

    def parts(self, setting: Tensor) -> dict[str, Tensor]:
        return {"v": setting, "scattering": setting[..., None, None]}

    @staticmethod
    def reflected(paths: Paths, answer: Any) -> Tensor:
        *_, count, size, _ = answer.scattering.shape
        if size == 1:
            return paths.reflect(answer.scattering.flatten(-3))
        if count * size != paths.elements:
            raise ValueError(f"scattering holds {count} blocks of {size}, but the channel has N = {paths.elements}")
        return Connected.in_blocks(paths, size).reflect(answer.scattering.flatten(-3))

    @staticmethod
    def in_blocks(paths: Paths, size: int) -> Paths:
        """The paths that the entries of the blocks multiply."""
        if not paths.is_linear:
            return replace(coupled := cast(Any, paths), bare=Connected.in_blocks(coupled.bare, size))
        hops = Connected.hops_of(paths)
        return BlockHops(hops.tx, hops.rx, hops.tx_columns, size)

    @staticmethod
    def makes_power(answer: Any) -> bool:
        """By power iteration, since a large block's singular values would cost far more than its rates."""
        blocks = answer.scattering.detach()
        probe = phasor(torch.arange(blocks.shape[-1], device=blocks.device).square() * 1.0).to(blocks).unsqueeze(-1)
        for _ in range(6):
            probe = blocks.mH @ (blocks @ (probe * (squared(probe).sum(-2, keepdim=True) + 1e-36).rsqrt()))
        return bool((squared(probe).sum(-2) > MOST_GAIN**2).any())

    @staticmethod
    def passive(answer: Any) -> dict[str, Tensor]:
        blocks = answer.scattering / torch.linalg.matrix_norm(answer.scattering, 2, keepdim=True).clamp_min(1)
        return {"v": blocks.diagonal(dim1=-2, dim2=-1).flatten(-2), "scattering": blocks}


class ConnectedBlocks(Connected):
    """Blocks of at least two elements."""

    def reduced(self, paths: Paths, start: Any) -> Self:
        if not paths.is_linear:  # then what a block does outside the span comes back into it
            return self
        span = Span.of(
            self.hops_of(paths), self.size, None if start is None else self._blocks_of(start, self.size).detach()
        )
        return self if span is None else replace(self, size=span.dimension, span=span)

    def paths(self, paths: Paths) -> Paths:
        return self.in_blocks(paths if self.span is None else self.span.hops(self.hops_of(paths)), self.size)

    def parameters(self, coefficients: int) -> int:
        return coefficients // self.size * (self.size + 1) // 2

    def setting_from(self, start: Any) -> Tensor:
        if self.span is None:
            return self.setting_of(self._blocks_of(start, self.size).flatten(-3))
        return self.setting_of(self.span.reduced(self._blocks_of(start, self.span.size)).flatten(-3))

    @property
    def features(self) -> int:
        return 2 * self.size

    def setting_of_numbers(self, numbers: Tensor) -> Tensor:
        """Each element gives its row of a block. The block becomes the nearest symmetric unitary matrix."""
        blocks = self._square(complex_pairs(numbers).flatten(-2))
        is_zero = (blocks + blocks.mT).detach().abs().amax((-2, -1), keepdim=True) < 1e-12
        return self.setting_of((blocks + is_zero * torch.eye(self.size, device=numbers.device)).flatten(-3))

    def parts(self, setting: Tensor) -> dict[str, Tensor]:
        blocks = self._square(self.coefficients(self.nearest(setting.to(torch.complex128))))
        blocks = blocks.to(setting.dtype) if self.span is None else self.span.expanded(blocks.to(setting.dtype))
        blocks = (blocks + blocks.mT) / 2
        return {"v": blocks.diagonal(dim1=-2, dim2=-1).flatten(-2), "scattering": blocks}

    def coefficients(self, setting: Tensor) -> Tensor:
        root = self._square(setting)
        return (root @ root.mT).flatten(-3)

    def setting_of(self, v: Tensor) -> Tensor:
        """Takagi's factorization A = U diag(s) U^T of the symmetric part, whose nearest unitary matrix is U U^T."""
        blocks = self._square(v) + self._square(v).mT
        fixed = blocks.detach().nan_to_num(0, 0, 0)
        real = torch.cat([torch.cat([fixed.real, fixed.imag], -1), torch.cat([fixed.imag, -fixed.real], -1)], -2)
        values, vectors = (x[..., self.size :].flip(-1) for x in torch.linalg.eigh(real))
        root = self._square(self.nearest(torch.complex(*vectors.chunk(2, -2)).flatten(-3)))
        if blocks.requires_grad:  # a turn of zero that has the right derivative, even where singular values are equal
            sums = (values.unsqueeze(-1) + values.unsqueeze(-2)).clamp_min(1e-4 * values[..., :1, None] + 1e-12)
            turn = (root.mH @ (blocks - fixed) @ root.conj()).imag / sums
            root = root + root @ (1j * turn)
        return root.flatten(-3)

    def nearest(self, setting: Tensor) -> Tensor:
        unitary, triangle = torch.linalg.qr(self._square(setting))
        return (unitary * project(triangle.diagonal(dim1=-2, dim2=-1)).unsqueeze(-2)).flatten(-3)

    def move(self, setting: Tensor, step: Tensor) -> Tensor:
        """Cayley's form: U (I + jS/4) (I - jS/4)^-1 = 2 U (I - jS/4)^-1 - U."""
        root, (place, weight, *_) = self._square(setting), self._entries(step)
        quarter = (step.unflatten(-1, (root.shape[-3], -1)) * (weight / -4))[..., place]
        divisor = torch.complex(torch.eye(self.size, dtype=step.dtype, device=step.device).expand_as(quarter), quarter)
        return (2 * lu.solve(divisor, root, left=False) - root).flatten(-3)

    def gradient(self, setting: Tensor, pull: Tensor) -> Tensor:
        root = self._square(setting)
        return -self._by_parameter((root.mT @ self._square(pull) @ root).imag).flatten(-2)

    def jacobian(self, setting: Tensor, columns: Tensor, scale: Tensor) -> Tensor:
        root, size = self._square(setting).mT, self.size
        half = (root @ columns.reshape(*root.shape[:3], -1)).unflatten(-1, (size, -1))
        turned = (root @ half.transpose(2, 3).flatten(-2)).view(*root.shape[:2], size * size, -1)  # [B, blocks, G G, R]
        _, weight, rows, others = self._entries(scale)
        factor = 1j * (weight * (1 + (rows != others)) / 2).tile(root.shape[1]) * scale
        both = turned.index_select(2, rows * size + others) + turned.index_select(2, others * size + rows)
        return both.flatten(1, 2) * factor.unsqueeze(-1)

    def concavity(self, setting: Tensor, pull: Tensor) -> Tensor:
        root, (*_, rows, others) = self._square(setting), self._entries(pull.real)
        diagonal = (root * (self._square(pull) @ root)).real.sum(-2)
        return ((diagonal[..., rows] + diagonal[..., others]) / 2).flatten(-2)

    def _square(self, entries: Tensor) -> Tensor:
        return entries.unflatten(-1, (-1, self.size, self.size))

    def _entries(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return _entries(self.size, like.dtype, like.device)

    def _by_parameter(self, by_entry: Tensor) -> Tensor:
        _, weight, rows, others = self._entries(by_entry)
        return (by_entry + by_entry.mT)[..., rows, others] / (2 * weight)

    @staticmethod
    def _blocks_of(start: Any, size: int) -> Tensor:
        """A start's matrices as blocks of `size`. Plain elements and smaller blocks lie along their diagonals."""
        blocks = start.v[..., None, None] if start.scattering is None else start.scattering
        if size % blocks.shape[-1]:
            raise ValueError(f"the start has blocks of {blocks.shape[-1]}, which do not fit into blocks of {size}")
        groups = blocks.unflatten(-3, (-1, size // blocks.shape[-1]))
        return torch.diag_embed(groups.movedim(-3, -1), dim1=-4, dim2=-2).flatten(-4, -3).flatten(-2)


@lru_cache(maxsize=32)
def _entries(size: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Which parameter each entry of S is; and each parameter's factor, row and column. S has the step's norm."""
    with torch.inference_mode(False):
        rows, others = torch.triu_indices(size, size, device=device)
        place = rows.new_empty(size, size)
        place[rows, others] = place[others, rows] = torch.arange(len(rows), device=device)
        return place, (1 + (rows != others)).to(dtype).rsqrt(), rows, others
