"""Follow drifting links. All see the same patterns, so one covariance serves them all."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from risnet.pilots.linear import Frames, Posterior
from risnet.torus import squared


@dataclass(frozen=True)
class Kalman:
    """gain = links . (v - centre, 1), in units of a measurement's error. The last entry holds the direct links."""

    links: Tensor  # [B, K * J, N + 1]
    covariance: Tensor  # [B, N + 1, N + 1], such that a gain's variance is x^H covariance x
    centre: Tensor  # [B, N]
    power: Tensor  # [B, 1]: a typical cascaded entry's

    @classmethod
    def of(cls, posterior: Posterior) -> Self:
        """Go on from a posterior, at the typical link's variance."""
        frames, prior = posterior.frames, posterior.prior.log().mean(1, keepdim=True).exp()
        learned = prior * prior * frames.strength**2 / (prior * frames.strength**2 + 1)
        covariance = torch.nn.functional.pad(-(frames.axes.mT * learned) @ frames.axes.conj(), (0, 1, 0, 1))
        spread = torch.cat([prior[..., 0].expand_as(frames.mean_pattern), frames.mean_variance], -1)
        covariance.diagonal(dim1=1, dim2=2).add_(spread)
        links = torch.cat([posterior.links, frames.mean_gain.unsqueeze(-1)], -1)
        return cls(links, covariance, frames.mean_pattern, squared(posterior.links).mean((1, 2)).unsqueeze(-1))

    def _regressor(self, v: Tensor) -> Tensor:
        return torch.nn.functional.pad(v - self.centre, (0, 1), value=1).unsqueeze(-1)

    def after(self, frame: Frames, drift: float) -> tuple[Self, Tensor]:
        """The filter one frame later, and the variance `[B, 1]` that is left in the gains at that frame's pattern.

        Each hop keeps sqrt(1 - drift) of itself, so a link keeps 1 - drift, and gains twice that share of its power.
        """
        x = self._regressor(frame.patterns[:, 0]) * frame.arrived.unsqueeze(-1)
        links = self.links * (1 - drift)
        wander = torch.nn.functional.pad(2 * drift * self.power.expand_as(self.centre), (0, 1))  # direct links stay
        spread = (x.mH @ self.covariance).mH * (1 - drift) ** 2 + wander.unsqueeze(-1) * x
        variance = (x.mH @ spread).real.clamp_min(0)
        gain = spread / (variance + 1)
        links = links + (frame.measured.flatten(1).unsqueeze(-1) - links @ x) * gain.mH
        covariance = torch.baddbmm(self.covariance, gain, spread.mH, beta=(1 - drift) ** 2, alpha=-1)
        covariance.diagonal(dim1=1, dim2=2).add_(wander + 1e-6 * squared(spread[..., 0]) / (variance[..., 0] + 1))
        return replace(self, links=links, covariance=covariance), (variance / (variance + 1))[..., 0]

    def estimate(self) -> tuple[Tensor, Tensor]:
        """The cascaded links and the direct ones."""
        cascaded = self.links[..., :-1]
        return cascaded, self.links[..., -1] - (cascaded @ self.centre.unsqueeze(-1))[..., 0]
