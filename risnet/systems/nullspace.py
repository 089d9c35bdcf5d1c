"""The affine set {v : A v + b = 0} of coefficients that null all interference, modulus aside."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from risnet.support.blocks import is_readable, usually
from risnet.support.modes import traced
from risnet.support.products import Matrices, inverse_of_lower

# One Cholesky pass leaves the basis orthonormal to about eps * cond^2. This is the most that we accept.
ORTHOGONALITY = {torch.complex64: 2e-3, torch.complex128: 1e-10}
NEGLIGIBLE = 1e-8  # a direction's share of the links' power; it leaks 20 dB less than a null allows


@dataclass(frozen=True)
class Nullspace:
    """The set as {v : basis v + offset = 0}, with orthonormal rows and zero rows beyond the rank."""

    transposed: Matrices  # [B, N, M]: the basis, laid out for the residual
    conjugated: Matrices  # [B, M, N]: the basis, laid out for the way back
    offset: Tensor  # [B, M]
    whitener: Matrices  # [B, M, M]: basis = whitener A and offset = whitener b
    rank: Tensor  # [B]

    @staticmethod
    def of(basis: Tensor, offset: Tensor, whitener: Tensor, rank: Tensor) -> "Nullspace":
        """From the basis `[B, M, N]` itself."""
        # If the set is the origin alone, all phases are equally near it: leave v be, not to rounding noise.
        origin = (rank == basis.shape[-1]) & (offset == 0).all(-1)
        back = basis.conj() if is_readable() and not origin.any() else basis.conj() * ~origin.view(-1, 1, 1)
        return Nullspace(Matrices.of(basis.mT), Matrices.of(back), offset, Matrices.of(whitener), rank)

    def residual(self, v: Tensor) -> Tensor:
        """`[B, M]`; its norm is the distance from v to the set."""
        return self.transposed.weighted_by(v, plus=self.offset)

    def refined(self, rows: Tensor, direct: Tensor) -> "Nullspace":
        """The same set, orthonormal to working precision and differentiable in `rows` and `direct`.

        The projector does not depend on the whitener, so holding that constant loses nothing. What is left
        to differentiate is the Cholesky factor of a matrix next to the identity, at any rank of `rows`.
        """
        whitener = self.whitener.dense
        basis, offset = whitener @ rows, whitener @ direct.unsqueeze(-1)
        dropped = torch.arange(rows.shape[1], device=rows.device) >= self.rank.unsqueeze(-1)
        factor = torch.linalg.cholesky_ex(basis @ basis.mH + torch.diag_embed(dropped.to(rows.dtype))).L
        basis, offset = (torch.linalg.solve_triangular(factor, x, upper=False) for x in (basis, offset))
        return Nullspace.of(basis, offset.squeeze(-1), whitener, self.rank)


def find_nullspace(rows: Tensor, direct: Tensor) -> Nullspace:
    """Orthonormalize the links `rows` ([B, M, N]), whose direct parts are `direct` ([B, M]).

    Cholesky QR serves the well-conditioned samples. It is faster than Householder QR, and the span that
    it finds is as accurate. The other samples get a rank-revealing SVD in double precision, and
    so do all while torch is tracing.
    """
    if traced():
        basis, whitener, rank = _reveal_rank(rows)
        return Nullspace.of(basis, (whitener @ direct.unsqueeze(-1)).squeeze(-1), whitener, rank)
    batch, count, _ = rows.shape
    gram = rows @ rows.mH
    factor, failure = torch.linalg.cholesky_ex(gram.mT, upper=True)  # the transpose is in LAPACK's layout
    whitener = inverse_of_lower(factor.mT)
    basis = whitener @ rows
    rank = torch.full((batch,), count, device=rows.device)

    norms = gram.diagonal(dim1=-2, dim2=-1).real
    squared_condition = (torch.view_as_real(whitener.mT).square().flatten(2).sum(-1) * norms).sum(-1)
    sound = (failure == 0) & (squared_condition * torch.finfo(rows.dtype).eps < ORTHOGONALITY[rows.dtype])
    if not usually(sound):
        basis[~sound], whitener[~sound], rank[~sound] = _reveal_rank(rows[~sound])
    return Nullspace.of(basis, (whitener @ direct.unsqueeze(-1)).squeeze(-1), whitener, rank)


def joint_rows(pieces: Iterable[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """The few rows that stand for the links of many channels, and their direct parts.

    Each piece is `[B, C, M, N]` with its direct parts `[B, C, M]`. Neighbouring subcarriers are nearly alike, so most
    directions in the span of their links are too weak to spoil a null. Those are left out.
    """
    gram: Any = 0
    count = 0
    for rows, direct in pieces:
        unit = unit_rows(torch.cat([rows, direct.unsqueeze(-1)], -1).flatten(1, 2))[0]
        gram, count = unit.mH @ unit + gram, count + unit.shape[1]
    values, vectors = (x.flip(-1) for x in torch.linalg.eigh(gram))
    kept = values > max(count, 1) * NEGLIGIBLE
    joint = (vectors * (values * kept).sqrt().unsqueeze(-2)).mH[:, : max(1, int(kept.sum(-1).max()))].to(rows.dtype)
    blocked = (gram[:, -1, -1] == 0).unsqueeze(-1)
    return joint[..., :-1].resolve_conj(), joint[..., -1].masked_fill(blocked, 0)


def unit_rows(rows: Tensor) -> tuple[Tensor, Tensor]:
    """`rows` in double precision, each of norm 1 or 0, and the factors `[..., M, 1]` that did it."""
    rows = rows.to(torch.complex128)
    norms = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
    scale = torch.where(norms > 0, norms, torch.inf).reciprocal()
    return rows * scale, scale


def significant(singular_values: Tensor, dtype: torch.dtype) -> Tensor:
    """Which of the sorted singular values stand above the rounding of data given in `dtype`."""
    return singular_values > singular_values[..., :1] * max(8 * torch.finfo(dtype).eps, 1e-12)


def _reveal_rank(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    unit, scale = unit_rows(rows)
    left, values, right = torch.linalg.svd(unit, full_matrices=False)
    kept = significant(values, rows.dtype)
    whitener = (left * scale / torch.where(kept, values, torch.inf).unsqueeze(1)).mH
    missing = (0, 0, 0, rows.shape[1] - values.shape[1])  # with N < M the SVD has only N rows
    basis, whitener = (torch.nn.functional.pad(x, missing) for x in (right * kept.unsqueeze(-1), whitener))
    return basis.to(rows.dtype), whitener.to(rows.dtype), kept.sum(-1)
