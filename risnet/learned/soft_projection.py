"""A projection toward the null space that may protect some receivers less than others."""

import torch
from torch import Tensor

from risnet.support.modes import traced
from risnet.support.products import inverse_of_lower
from risnet.systems.links import Links
from risnet.systems.nullspace import Nullspace


class SoftProjection:
    """The change x of v that minimizes |x|^2 + sum_{j != k} |gain[k, j]|^2 / regularization[k].

    With no regularization this is AP's projection. With some, the system is positive definite at any rank of the
    links and for any N, so it and its gradient stay finite.
    """

    def __init__(self, links: Links) -> None:
        self.links = links
        self.index = links.cross_index()
        self.rows, self.direct = links.interfering()
        self.gram = self.rows @ self.rows.mH
        self.energy = self.gram.diagonal(dim1=-2, dim2=-1).real.clone()
        self.strength = self.energy.unflatten(-1, (links.users, links.users - 1))

    def weigh(self, regularization: Tensor) -> None:
        """Set each receiver's regularization, `[B, K]`, and factorize."""
        floor = 3e-5 * self.strength  # above single-precision rounding; the same in double
        diagonal = self.energy + (regularization.unsqueeze(-1) + floor).flatten(1)
        if diagonal.requires_grad or traced():
            system = self.gram.diagonal_scatter(diagonal.to(self.gram.dtype), dim1=-2, dim2=-1)
        else:
            system = self.gram
            system.diagonal(dim1=-2, dim2=-1).copy_(diagonal)
        # LAPACK takes the transpose, which is the conjugate system, as it lies in memory.
        self.factor = torch.linalg.cholesky_ex(system.mT, upper=True).L

    def excess(self, gains: Tensor) -> Tensor:
        """`[B, N]`: what to take from v in order to cancel the interference in `gains`."""
        leakage = gains.flatten(1).index_select(1, self.index).unsqueeze(-1)
        mix = torch.zeros_like(gains).flatten(1).index_copy(1, self.index, self._conjugate_solve(leakage).squeeze(-1))
        return self.links.paths.combine(mix.view_as(gains)).conj()

    def surviving_links(self) -> tuple[Tensor, Tensor]:
        """The desired links as they act after the projection: gain[k, k] = rows[k] . v + direct[k]."""
        desired = self.links.desired()
        overlap = self._conjugate_solve(self.rows @ desired.mH).mT
        direct = self.links.direct.diagonal(dim1=-2, dim2=-1) - (overlap * self.direct.unsqueeze(1)).sum(-1)
        return desired - overlap @ self.rows, direct

    def as_nullspace(self) -> Nullspace:
        """The same projection with its basis written out, which costs more at first and less at each step."""
        whitener = inverse_of_lower(self.factor.mT)
        offset = (whitener @ self.direct.unsqueeze(-1)).squeeze(-1)
        no_rank = torch.zeros_like(self.links.weights[:, 0], dtype=torch.long)  # nothing is nulled exactly
        return Nullspace.of(whitener @ self.rows, offset, whitener, no_rank)

    def _conjugate_solve(self, columns: Tensor) -> Tensor:
        """conj(system^-1 columns)."""
        half = torch.linalg.solve_triangular(self.factor.mT, columns, upper=False)
        return torch.linalg.solve_triangular(self.factor, half.conj_physical(), upper=True)
