"""The estimators that take each link on its own, as published work does."""

from dataclasses import dataclass

import torch
from torch import Tensor

from risnet.pilots.estimators.calibration import Calibration
from risnet.pilots.estimators.coherent import GainEstimator
from risnet.pilots.estimators.fit import Fit
from risnet.pilots.estimators.linear import Frames, Posterior
from risnet.pilots.radios.radio_setup import RadioSetup
from risnet.support import lu
from risnet.support.phasors import squared
from risnet.systems.system import System, check_channel


@dataclass(frozen=True)
class _LeastSquares(Posterior):
    """With too few frames, the links of the least norm."""

    def variance(self, v: Tensor | None = None) -> Tensor:
        frames, seen = self.frames, self.frames.strength > 0
        noise = frames.inverse_strength.square().sum(-1)
        return self.prior[..., 0] * (frames.axes.shape[-1] - seen.sum(-1)) + noise + frames.mean_variance


@dataclass(frozen=True)
class PerLinkEstimator(GainEstimator):
    """LMMSE takes the entries as independent, with zero mean and the power that the frames show. It keeps nothing."""

    least_squares: bool = False

    def fit(
        self, frames: Frames, knowledge: object = None, calibration: Calibration | None = None, anew: bool = False
    ) -> Fit:
        wants_gradient = torch.is_grad_enabled() and (frames.patterns.requires_grad or frames.measured.requires_grad)
        with torch.no_grad():  # which frames to keep, and whether there are direct links, has no derivative
            calibration, regression = self.calibrate(frames, Calibration.first(frames, self.setup))
        regression = self.regression(frames, calibration) if wants_gradient else regression
        posterior = regression.posterior(torch.zeros_like(regression.axes[:, :1]), regression.power())
        if self.least_squares:
            links = (regression.heard * regression.inverse_strength) @ regression.axes.conj()
            posterior = _LeastSquares(regression, links, posterior.prior)
        return self.result(frames, calibration, posterior, hops=None)


def with_site(frames: Frames, setup: RadioSetup, site: System) -> tuple[Tensor, Tensor, Tensor]:
    """LMMSE over all of a receiver's links together. Samples that share patterns and levels share the filter."""
    check_channel(site)
    site = site.flatten().to(frames.patterns.device, setup.dtype)
    if len(site) < 2 or (site.users, site.senders, site.elements) != (setup.users, setup.senders, setup.elements):
        raise ValueError(f"site must hold many channels of the measured sizes, got {site}")
    examples = torch.cat([site.cascaded, site.direct_or_zero().unsqueeze(-1)], -1).transpose(0, 1)  # [K, S, J, N + 1]
    patterns, deviation = torch.cat([frames.patterns, frames.arrived.unsqueeze(-1)], -1), setup.deviation
    alike = bool((patterns == patterns[:1]).all() and (deviation == deviation[:1]).all())
    parts = []
    for part in torch.arange(len(patterns), device=patterns.device).split(len(patterns) if alike else 1):
        spread = examples / deviation[part[0]].to(examples.real)[:, None, :, None]
        mean, pattern = spread.mean(1, keepdim=True), patterns[part[0]].mT
        spread = (spread - mean) / len(site) ** 0.5
        seen = (spread @ pattern).flatten(2)
        cross, gram = seen.mH @ spread.flatten(2), (seen.mH @ seen).to(torch.complex128)
        gain = lu.solve(gram + torch.eye(gram.shape[-1], device=gram.device), cross.to(gram)).to(cross)
        surprise = (frames.measured[part].permute(2, 0, 3, 1) - mean @ pattern).flatten(2)
        links = (mean + (surprise @ gain).unflatten(-1, examples.shape[2:])).transpose(0, 1)
        left = squared(spread).sum(1) - (cross.conj() * gain).real.sum(1).unflatten(-1, examples.shape[2:])
        parts.append((links[..., :-1], links[..., -1], left.sum(-1).clamp_min(0).expand(len(part), -1, -1)))
    cascaded, direct, variance = map(torch.cat, zip(*parts, strict=True))
    return cascaded, direct * (site.direct is not None), variance
