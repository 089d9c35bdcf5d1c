"""The batched linear algebra of alternating projection."""

import platform
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import torch
from torch import Tensor

from risnet.support.modes import traced


def _on_intel() -> bool:
    try:
        with Path("/proc/cpuinfo").open() as file:
            return "GenuineIntel" in file.read(256)
    except OSError:
        return "Intel" in platform.processor()


MKL_AT_HOME = torch.backends.mkl.is_available() and _on_intel()


@dataclass(frozen=True)
class Matrices:
    """A complex matrix for each sample, `[B, R, C]`, to be multiplied by many vectors.

    On a CPU, `bmm` calls MKL once a sample. That is fast on Intel's; on others MKL repacks the matrix each time.
    The same product is a weighted sum of the matrix's rows, which `embedding_bag` streams in about half that time.
    """

    dense: Tensor

    @staticmethod
    def of(matrices: Tensor) -> "Matrices":
        """From a tensor `[B, R, C]` in any layout."""
        return Matrices(matrices.resolve_conj().contiguous())

    def weighted_by(self, vector: Tensor, plus: Tensor | None = None, alpha: float = 1.0) -> Tensor:
        """plus + alpha (`vector` times the matrices): `[B, R]` to `[B, C]`. `alpha` needs `plus`.

        Several vectors for each sample, `[S, B, R]`, go into one product.
        """
        if vector.ndim == 3:
            product = torch.bmm(vector.transpose(0, 1), self.dense).transpose(0, 1)
        elif plus is not None and self._only is not None:  # for one sample, the count of torch calls is the cost
            return torch.addmm(plus, vector, self._only, alpha=alpha)
        elif vector.requires_grad or traced() or self._bags is None:
            product = torch.bmm(vector.unsqueeze(1), self.dense).squeeze(1)
        else:
            weights = torch.view_as_real(vector.resolve_conj()).mT.reshape(-1)
            rows, index, offsets = self._bags
            sums = torch.embedding_bag(rows, index, offsets, per_sample_weights=weights)[0].view(torch.complex64)
            product = torch.add(*sums.view(len(vector), 2, -1).unbind(1), alpha=1j)
        return product if plus is None else plus.add(product, alpha=alpha)

    @cached_property
    def _only(self) -> Tensor | None:
        return None if traced() or len(self.dense) != 1 else self.dense[0]

    @cached_property
    def _bags(self) -> tuple[Tensor, Tensor, Tensor] | None:
        """Two bags a sample, each of all its rows: one for the vector's real parts, one for the imaginary.

        None where `bmm` is the better choice: the fast kernel is for single precision on a CPU.
        """
        matrices, batch = self.dense, len(self.dense)
        suitable = matrices.is_cpu and matrices.dtype == torch.complex64 and not matrices.requires_grad
        if not suitable or MKL_AT_HOME or batch < 6 or matrices.numel() == 0:
            return None
        rows = matrices.shape[1]
        index = torch.arange(batch * rows, device="cpu").view(batch, 1, rows).expand(-1, 2, -1)
        offsets = torch.arange(2 * batch, device="cpu") * rows
        return torch.view_as_real(matrices).flatten(2).flatten(0, 1), index.flatten().int(), offsets.int()


def inverse_of_lower(factor: Tensor) -> Tensor:
    """The inverse of lower triangular factors. Solving from the right is the faster."""
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device).expand_as(factor)
    return torch.linalg.solve_triangular(factor, identity, upper=False, left=False)
