"""An eigendecomposition whose gradient stays finite where eigenvalues are equal."""

from typing import Any

import torch
from torch import Tensor

from risnet.support.precision import exact_products


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """As `torch.linalg.eigh`, for a result that does not depend on the eigenvectors' phases.

    Equal eigenvalues exchange no gradient. That is right where their vectors are not used, as in a null space.
    """
    values, vectors = _Eigh.apply(matrix) if matrix.requires_grad else torch.linalg.eigh(matrix)
    return values, vectors


class _Eigh(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(matrix)
        ctx.save_for_backward(values, vectors)
        return values, vectors

    @staticmethod
    @torch.autograd.function.once_differentiable
    @exact_products()
    def backward(ctx: Any, on_values: Tensor, on_vectors: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        gaps = values.unsqueeze(-2) - values.unsqueeze(-1)
        is_apart = gaps.abs() > 100 * torch.finfo(values.dtype).eps * values.abs().amax(-1)[..., None, None]
        turns = vectors.mH @ on_vectors
        inner = torch.where(is_apart, (turns - turns.mH) / (2 * gaps), 0) + torch.diag_embed(on_values)
        gradient: Tensor = vectors @ inner @ vectors.mH
        return gradient
