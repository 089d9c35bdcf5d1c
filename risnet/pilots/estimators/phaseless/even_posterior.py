"""Each link's posterior if all its frames count alike, for records that are too large for `LinkPosterior`.

The patterns' eigenvectors then serve every link and every round, so a round costs two products and no inverse.
"""

import torch
from torch import Tensor

from risnet.pilots.estimators.phaseless.link_posterior import Design, LinkPosterior, adjoint_product, product
from risnet.support.phasors import squared


class EvenDesign(Design):
    """The patterns, with the left singular vectors `axes`, `[B, F, R]`, and their squared singular values."""

    def __init__(self, patterns: Tensor) -> None:
        super().__init__(patterns, with_gram=False)
        rows = self.rows[..., :-1]
        is_wide = rows.shape[1] < rows.shape[2]
        values, vectors = torch.linalg.eigh(rows @ rows.mH if is_wide else rows.mH @ rows)
        seen = values > 1e-10 * values[:, -1:]
        self.strengths = (values * seen).unsqueeze(1)
        self.axes = vectors if is_wide else rows @ (vectors * torch.where(seen, values.rsqrt(), 0).unsqueeze(1))
        self.shares = self.axes.abs().square()


def evened(target: Tensor, precision: Tensor, expected: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """Targets and one precision for each link, which move the `expected` gains as far as the uneven ones would."""
    taken = 1 / (spread + 1 / precision)
    common = taken.mean(-1, keepdim=True) / (taken / precision).mean(-1, keepdim=True)
    return expected + (target - expected) * taken * (spread + 1 / common), common.expand_as(precision)


class EvenPosterior(LinkPosterior):
    """The same as `LinkPosterior`, where `precision` is the same in all of a link's frames."""

    def __init__(self, design: EvenDesign, mean: Tensor, prior: Tensor, target: Tensor, precision: Tensor) -> None:
        self.design, self.precision, elements = design, precision, mean.shape[-1] - 1
        self.prior = torch.cat([prior[..., :1].expand(-1, -1, elements), prior[..., 1:]], -1)
        common, direct = precision.mean(-1, keepdim=True), prior[..., 1:]
        explained = 1 - 1 / (1 + common * prior[..., :1] * design.strengths)

        def solve(x: Tensor) -> Tensor:
            """The inverse of the frames' covariance, less the direct link's part of it, times x."""
            along = adjoint_product(design.axes, x)
            return common * (x - product(design.axes, (explained * along).mT).mT)

        # The direct link adds a matrix of rank one, which Sherman and Morrison's formula takes in.
        weights, of_ones = solve(target - design.gains(mean)), solve(torch.ones_like(target))
        total = of_ones.real.sum(-1, keepdim=True)
        factor = direct / (1 + direct * total)
        weights = weights - factor * of_ones * weights.sum(-1, keepdim=True)
        own = common * (1 - explained @ design.shares.mT) - factor * squared(of_ones)
        self.mean = mean + self.prior * design.back(weights)
        self._leave_each_out(target, weights, own.clamp_min(1e-12 * common), (factor * total).squeeze(-1))
