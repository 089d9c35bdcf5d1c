"""Follow drifting links. All see the same patterns, so one covariance serves them all."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from risnet.pilots.estimators.linear import Posterior
from risnet.support.phasors import squared

RANK = 512  # the least number of directions that a `LowRankCovariance` keeps
DENSE_BYTES = 2**29  # a batch whose full covariances would take more gets low-rank ones


@dataclass(frozen=True)
class DenseCovariance:
    """The whole matrix."""

    matrix: Tensor  # [B, N + 1, N + 1]

    def times(self, x: Tensor) -> Tensor:
        """The product with a column `[B, N + 1, 1]`."""
        return (x.mH @ self.matrix).mH

    def diagonal(self) -> Tensor:
        """`[B, N + 1]`."""
        return self.matrix.diagonal(dim1=1, dim2=2).real

    def after(self, kept: float, wander: Tensor, learned: Tensor) -> Self:
        """S P S + diag(wander) - learned learned^H, where S is `kept` but for a last entry of 1."""
        matrix = torch.baddbmm(self.matrix, learned, learned.mH, beta=kept**2, alpha=-1)
        last = self.matrix[:, -1] * _scales(kept, wander) - learned[:, -1] * learned[..., 0].conj()
        matrix[:, -1], matrix[:, :, -1] = last, last.conj()
        matrix.diagonal(dim1=1, dim2=2).add_(wander)
        return replace(self, matrix=matrix)


@dataclass(frozen=True)
class LowRankCovariance:
    """diag(prior) - sum of column column^H. Dropping a column only overstates the error, so a few are enough."""

    prior: Tensor  # [B, N + 1]
    columns: Tensor  # [B, N + 1, R]

    def times(self, x: Tensor) -> Tensor:
        """The product with a column `[B, N + 1, 1]`."""
        return self.prior.unsqueeze(-1) * x - self.columns @ (x.mH @ self.columns).mH

    def diagonal(self) -> Tensor:
        """`[B, N + 1]`."""
        return self.prior - squared(self.columns).sum(-1)

    def after(self, kept: float, wander: Tensor, learned: Tensor) -> Self:
        """As in `DenseCovariance`. The new column takes the place of the weakest, if it is stronger."""
        scales = _scales(kept, wander)
        columns = self.columns * scales.unsqueeze(-1)
        least, weakest = torch.linalg.vector_norm(columns, dim=1).min(-1)
        samples = (torch.linalg.vector_norm(learned, dim=(1, 2)) > least).nonzero().squeeze(-1)
        columns[samples, :, weakest[samples]] = learned[samples, :, 0]
        return replace(self, prior=self.prior * scales**2 + wander, columns=columns)


def _scales(kept: float, like: Tensor) -> Tensor:
    return pad(torch.full_like(like[:, :-1], kept), (0, 1), value=1)


def fits_densely(samples: int, elements: int, dtype: torch.dtype) -> bool:
    """Whether a batch gets `DenseCovariance`."""
    return elements <= 2 * RANK or samples * elements**2 * dtype.itemsize <= DENSE_BYTES


class Forecast(NamedTuple):
    gains: Tensor  # [B, K * J, 1]
    variance: Tensor  # [B, 1, 1], of each of those
    links: Tensor  # as in `Kalman`, one frame later
    spread: Tensor  # [B, N + 1, 1]: the covariance of the links with that gain
    wander: Tensor  # [B, N + 1]: the variance that the drift has added
    kept: float  # the share of a cascaded link that it has left


@dataclass(frozen=True)
class Kalman:
    """gain = links . x, with x = (v, 1), in units of a measurement's error. The last entry holds the direct links."""

    links: Tensor  # [B, K * J, N + 1]
    covariance: DenseCovariance | LowRankCovariance  # such that a gain's variance is x^H covariance x
    power: Tensor  # [B, 1]: a typical cascaded entry's

    @classmethod
    def of(cls, posterior: Posterior, dense: bool) -> Self:
        """Go on from a posterior, at the typical link's variance."""
        frames, variance = posterior.frames, posterior.prior.log().mean(1, keepdim=True).exp()
        links = torch.cat([posterior.links, posterior.direct.unsqueeze(-1)], -1)
        power = squared(posterior.links).mean((1, 2)).unsqueeze(-1)

        # The frames gave the gain at their mean pattern, so a direct link shares the cascaded links' errors there.
        centre = frames.mean_pattern.unsqueeze(-1)
        learned = frames.axes.mT * (variance * frames.strength * (variance * frames.strength**2 + 1).rsqrt())
        learned = torch.cat([learned, -centre.mH @ learned], 1)
        at_centre = variance[..., 0] * squared(centre).sum(1) + frames.mean_variance
        prior = torch.cat([variance[..., 0].expand_as(frames.mean_pattern), at_centre], -1)
        coupling = -variance[..., 0] * frames.mean_pattern  # of each cascaded entry with the direct link
        if dense:
            matrix = -learned @ learned.mH
            matrix.diagonal(dim1=1, dim2=2).add_(prior)
            matrix[:, :-1, -1] += coupling
            matrix[:, -1, :-1] += coupling.conj()
            return cls(links, DenseCovariance(matrix), power)
        columns = pad(learned, (0, max(RANK - learned.shape[-1], 0)))
        columns[:, -1] = 0  # this form has no room for the coupling, so the direct links start afresh
        return cls(links, LowRankCovariance(prior, columns), power)

    def forecast(self, pattern: Tensor, drift: float) -> "Forecast":
        """The next frame under `pattern`, `[B, N]`.

        Each hop keeps sqrt(1 - drift) of itself, so a cascaded link keeps 1 - drift, and gains twice that share of
        its power. The direct links stay as they are.
        """
        x = pad(pattern, (0, 1), value=1).unsqueeze(-1)
        wander = pad(2 * drift * self.power.expand_as(pattern), (0, 1))
        scales = _scales(1 - drift, wander).unsqueeze(-1)
        links = self.links * scales.mT
        spread = scales * self.covariance.times(scales * x) + wander.unsqueeze(-1) * x
        return Forecast(links @ x, (x.mH @ spread).real.clamp_min(0), links, spread, wander, 1 - drift)

    def after(self, forecast: "Forecast", error: Tensor, precision: Tensor) -> tuple[Self, Tensor]:
        """The filter after a frame that missed the forecast by `error`, and the variance `[B, 1]` that is left there.

        `precision`, `[B, 1, 1]`, is 1 for a frame of gains, and 0 for one that is lost.
        """
        weight = precision / (precision * forecast.variance + 1)
        links = forecast.links + error * (forecast.spread * weight).mH
        learned = forecast.spread * weight.sqrt()
        margin = 1e-6 * squared(learned[..., 0])  # outweighs rounding, which could make a variance negative
        covariance = self.covariance.after(forecast.kept, forecast.wander + margin, learned)
        left = forecast.variance / (precision * forecast.variance + 1)
        return replace(self, links=links, covariance=covariance), left[..., 0]

    def estimate(self) -> tuple[Tensor, Tensor]:
        """The cascaded links and the direct ones."""
        return self.links[..., :-1], self.links[..., -1]
