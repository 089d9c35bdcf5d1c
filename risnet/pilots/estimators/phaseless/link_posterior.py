"""Each link's posterior, if every frame says something of its gain with a precision of its own.

The unknowns of a link are its N cascaded entries and its direct part. The work is on the smaller of an F x F and an
N x N matrix, in double precision. Real patterns keep those matrices real, which is four times as fast.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from risnet.support import lu
from risnet.support.phasors import squared


def product(matrix: Tensor, vectors: Tensor) -> Tensor:
    """`matrix @ vectors`, where the vectors are complex and the matrix may be real."""
    if matrix.is_complex():
        return matrix @ vectors
    parts = matrix @ torch.view_as_real(vectors.resolve_conj()).flatten(-2)
    return torch.view_as_complex(parts.unflatten(-1, (-1, 2)))


def adjoint_product(matrix: Tensor, rows: Tensor) -> Tensor:
    """`(matrix.mH @ rows.mT).mT`, without the copy that conjugating a large matrix would make."""
    return product(matrix.mT, rows.conj_physical().mT).mT.conj_physical()


class Design:
    """The patterns, `[B, F, N]`, with a last column of ones for the direct link."""

    def __init__(self, patterns: Tensor, with_gram: bool = True) -> None:
        real = bool((patterns.imag.abs() < 1e-6).all())
        patterns = patterns.real.double() if real else patterns.to(torch.complex128)
        self.rows = pad(patterns, (0, 1), value=1)
        self.gram = patterns @ patterns.mH if with_gram and patterns.shape[1] <= 1.5 * patterns.shape[2] else None

    def gains(self, unknowns: Tensor) -> Tensor:
        """`[B, L, N + 1]` to `[B, L, F]`."""
        return product(self.rows, unknowns.mT).mT

    def back(self, weights: Tensor) -> Tensor:
        """The adjoint of `gains`."""
        return adjoint_product(self.rows, weights)


class LinkPosterior:
    """From a prior of independent entries, and a `target` for each gain whose error has that `precision`, `[B, L, F]`.

    Attributes:
        mean: `[B, L, N + 1]`.
        removed: `[B, L, 2]`, the share of the prior variance that the frames remove: of a cascaded entry, and of the
            direct part.
        expected: `[B, L, F]`, each frame's gain as the other frames predict it.
        spread: `[B, L, F]`, the variance of that prediction.
    """

    def __init__(self, design: Design, mean: Tensor, prior: Tensor, target: Tensor, precision: Tensor) -> None:
        """`prior`, `[B, L, 2]`, is the variance of a cascaded entry, and that of the direct part."""
        self.design, elements = design, mean.shape[-1] - 1
        self.prior = torch.cat([prior[..., :1].expand(-1, -1, elements), prior[..., 1:]], -1)
        self.precision, missed = precision, target - design.gains(mean)
        if design.gram is not None:
            matrix = prior[..., :1, None] * design.gram.unsqueeze(1) + prior[..., 1:, None]
            matrix.diagonal(dim1=-2, dim2=-1).add_(1 / precision)
            self.inverse = _inverse(matrix)
            weights, own = product(self.inverse, missed.unsqueeze(-1)).squeeze(-1), _diagonal(self.inverse)
            self.mean = mean + self.prior * design.back(weights)
            of_direct = prior[..., 1] * self.inverse.sum((-2, -1)).real
        else:
            rows = design.rows.unsqueeze(1)
            matrix = (rows.mH * precision.unsqueeze(-2)) @ rows
            matrix.diagonal(dim1=-2, dim2=-1).add_(1 / self.prior)
            self.inverse = _inverse(matrix)
            change = product(self.inverse, design.back(precision * missed).unsqueeze(-1)).squeeze(-1)
            self.mean, weights = mean + change, precision * (missed - design.gains(change))
            own = precision * (1 - precision * torch.linalg.vecdot(rows, rows @ self.inverse).real).clamp_min(1e-12)
            of_direct = 1 - self.inverse[..., -1, -1].real / prior[..., 1]
        self._leave_each_out(target, weights, own, of_direct)

    def _leave_each_out(self, target: Tensor, weights: Tensor, own: Tensor, of_direct: Tensor) -> None:
        """From the inverse of the frames' covariance: its product with what was missed, and its diagonal."""
        precision, elements = self.precision, self.mean.shape[-1] - 1
        self.expected, self.spread = target - weights / own, (1 / own - 1 / precision).clamp_min(1e-12)
        in_all = (1 - own / precision).sum(-1)
        self.removed = torch.stack([(in_all - of_direct) / elements, of_direct], -1).clamp(1e-9, 1 - 1e-9)

    def covariance(self) -> Tensor:
        """`[B, L, N + 1, N + 1]`, of `mean`."""
        if self.design.gram is None:
            return self.inverse
        scaled = self.design.rows.unsqueeze(1) * self.prior.unsqueeze(-2)
        return torch.diag_embed(self.prior) - scaled.mH @ self.inverse @ scaled

    def variance(self, v: Tensor | None = None) -> Tensor:
        """`[B, L]`: of each gain's error at v, or under random phases."""
        if v is None:
            left = self.prior[..., -2:] * (1 - self.removed)
            return left[..., 0] * (self.mean.shape[-1] - 1) + left[..., 1]
        x = pad(v.to(self.mean.dtype), (0, 1), value=1).conj().unsqueeze(1).expand_as(self.mean)
        through = x if self.design.gram is None else self.design.gains(self.prior * x)
        form = torch.linalg.vecdot(through, product(self.inverse, through.unsqueeze(-1)).squeeze(-1)).real
        return form if self.design.gram is None else ((self.prior * squared(x)).sum(-1) - form).clamp_min(0)


def _inverse(matrix: Tensor) -> Tensor:
    return lu.inverse(matrix).nan_to_num(0, 0, 0)


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).real.clamp_min(1e-300)
