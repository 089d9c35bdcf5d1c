"""Eigendecompositions whose gradients stay finite where eigenvalues are equal."""

from collections.abc import Callable

import torch
from torch import Tensor

from risnet.support.derivatives import first_order


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """As `torch.linalg.eigh`, for a result that does not depend on the eigenvectors' phases.

    Equal eigenvalues exchange no gradient. That is right where their vectors are not used, as in a null space.
    """
    if not matrix.requires_grad:
        values, vectors = torch.linalg.eigh(matrix)
        return values, vectors
    values, vectors, change = _with_change(matrix)
    gaps, is_apart = _gaps(values)
    return values + change.diagonal(dim1=-2, dim2=-1).real, vectors + vectors @ (change * is_apart / gaps)


def matrix_function(function: Callable[[Tensor], Tensor], slope: Callable[[Tensor], Tensor], matrix: Tensor) -> Tensor:
    """The `function` of a Hermitian matrix. With its `slope`, the derivative is right at equal eigenvalues too."""
    values, vectors, change = _with_change(matrix)
    results, (gaps, is_apart) = function(values), _gaps(values)
    slopes = torch.where(is_apart, (results.unsqueeze(-2) - results.unsqueeze(-1)) / gaps, slope(values).unsqueeze(-1))
    return vectors @ (results.diag_embed() + slopes * change) @ vectors.mH


def _with_change(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The eigenvalues and eigenvectors as constants; and zero, with the derivative of the matrix in that basis."""
    values, vectors = torch.linalg.eigh(matrix.detach())
    change = first_order(lambda x: (x + x.mH) / 2, matrix, "an eigendecomposition")
    return values, vectors, vectors.mH @ change @ vectors


def _gaps(values: Tensor) -> tuple[Tensor, Tensor]:
    """`[..., N, N]`: each column's eigenvalue less each row's, or 1 where they are equal; and where they are not."""
    gaps = values.unsqueeze(-2) - values.unsqueeze(-1)
    is_apart = gaps.abs() > 100 * torch.finfo(values.dtype).eps * values.abs().amax(-1)[..., None, None]
    return torch.where(is_apart, gaps, 1), is_apart
