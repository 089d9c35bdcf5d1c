"""A Bayesian filter for single links, with a prior that is learned for a site.

A link is one plane wave of a grid with a Gaussian amplitude, plus scattered paths, plus a direct part. The last two
are the same Gaussian for every wave, so whitening the frames takes them out. Each wave then needs two running sums.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from risnet.pilots.estimators.waves import Waves
from risnet.support.phasors import squared

DENSITY = 2.4
PACE = 8.0  # Adam moves all parameters alike, and a site's statistics have farther to go than a network's weights


@dataclass(frozen=True)
class WhitenedFrames:
    """What F frames say of R links. Gains are in units of the site's typical element."""

    patterns: Tensor  # [B, F, N + 1], whitened; the last entry stands for the direct part
    heard: Tensor  # [B, F, R], whitened
    matches: Tensor  # [B, R, waves]: the amplitude's posterior mean, times its precision
    precision: Tensor  # [B, 1, waves]


@dataclass(frozen=True)
class WavePosterior:
    """The posterior, for each link."""

    odds: Tensor  # [B, R, waves]
    sight: Tensor  # [B, R, N]: the mean of the plane wave
    energy: Tensor  # [B, R]: the mean of its squared amplitude


class SiteFilter(nn.Module):
    """Holds the prior: how likely each wave is, its amplitude, and the strengths of the other two parts."""

    def __init__(self, shape: tuple[int, int]) -> None:
        super().__init__()
        self.shape = shape
        rows, columns = Waves.grid_for(shape, DENSITY)
        self.by_wave = nn.Parameter(torch.zeros(4, rows * columns))  # log odds, log precision, and the mean
        self.shared = nn.Parameter(torch.zeros(4, 1))
        self.logs = nn.Parameter(torch.zeros(5))

    def waves(self, like: Tensor) -> Waves:
        """The grid, in the dtype and on the device of `like`."""
        return Waves(self.shape, DENSITY, like)

    def _levels(self, like: Tensor) -> Tensor:
        """Deviations: of a measurement, the scattered paths, the direct part, and a wave's amplitude and slope."""
        logs = PACE * self.logs.to(like.real)
        return (logs + logs.new_tensor([0.7, -0.7, 2.0, -1.5, -2.5])).clamp(-8, 8).exp()

    def unit(self, like: Tensor) -> Tensor:
        """A measurement's error over a typical element's gain."""
        return self._levels(like)[0]

    def _prior(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        odds, sharpness, real, imaginary = (self.by_wave + self.shared).to(like.real)
        sharpness, mean = (PACE / 2 * sharpness).clamp(-6, 6), PACE / 4 * torch.complex(real, imaginary)
        return 2 * PACE * odds + sharpness - squared(mean) * sharpness.exp(), sharpness.exp(), mean

    def begin(self, links: int, like: Tensor) -> WhitenedFrames:
        """Before any frame. `like` is a batch of patterns."""
        (batch, elements), (_, precision, mean) = like.shape, self._prior(like)
        none = like.new_zeros(batch, 0, elements + 1), like.new_zeros(batch, 0, links)
        return WhitenedFrames(*none, (mean * precision).expand(batch, links, -1), precision.expand(batch, 1, -1))

    def add(self, evidence: WhitenedFrames, waves: Waves, v: Tensor, heard: Tensor, arrived: Tensor) -> WhitenedFrames:
        """One more row of the Cholesky factor of the frames' covariance. A frame that has not `arrived` is zeros."""
        error, scatter, direct = self._levels(v)[:3]
        pattern = (torch.cat([scatter * v, direct.expand(len(v), 1)], -1) * arrived.unsqueeze(-1)).unsqueeze(1)
        overlap = pattern @ evidence.patterns.mH
        scale = (error**2 + (squared(pattern).sum(-1) - squared(overlap).sum(-1)).clamp_min(0)).rsqrt().unsqueeze(-1)
        pattern = (pattern - overlap @ evidence.patterns) * scale
        heard = (error * heard.unsqueeze(1) - overlap @ evidence.heard) * scale
        seen = waves.seen_by(pattern[..., :-1] / scatter)
        return WhitenedFrames(
            torch.cat([evidence.patterns, pattern], 1),
            torch.cat([evidence.heard, heard], 1),
            evidence.matches + heard.mT * seen.conj_physical(),
            evidence.precision + squared(seen),
        )

    def posterior(self, evidence: WhitenedFrames, waves: Waves) -> WavePosterior:
        """Weigh every wave by its marginal likelihood."""
        variance = evidence.precision.reciprocal()
        fit = (evidence.matches * evidence.matches.conj_physical()).real * variance
        odds = fit + (variance.log() + self._prior(evidence.matches)[0])
        odds = (odds - odds.detach().amax(-1, keepdim=True)).clamp_min(-30).softmax(-1)  # denormal numbers are slow
        weight = odds * variance
        return WavePosterior(odds, waves.mixed(evidence.matches * weight), torch.linalg.vecdot(weight, fit))

    def links(self, evidence: WhitenedFrames, waves: Waves, sight: Tensor, refine: bool) -> tuple[Tensor, Tensor]:
        """The cascaded links `[B, R, N]` and the direct ones. `refine` first moves the wave off the grid."""
        _, scatter, direct, gain, slope = self._levels(sight)
        patterns = evidence.patterns[..., :-1].mT / scatter
        if refine:
            flat = torch.ones_like(waves.places[:1]) * gain
            changes = torch.cat([flat + 0j, 1j * flat, 1j * slope * waves.places])
            effects = ((sight.unsqueeze(2) * changes).flatten(1, 2) @ patterns).unflatten(1, (-1, 4))
            missed = torch.view_as_real(evidence.heard.mT - sight @ patterns).flatten(-2)
            effects = torch.view_as_real(effects).flatten(-2)
            normal = effects @ effects.mT + torch.eye(4, dtype=effects.dtype, device=effects.device) / 2
            steps = torch.linalg.solve_ex(normal, effects @ missed.unsqueeze(-1)).result.squeeze(-1).to(sight.dtype)
            sight = sight * (1 + steps[..., :2] @ changes[:2]) * (steps[..., 2:] @ changes[2:]).exp()
        rest = (evidence.heard.mT - sight @ patterns) @ evidence.patterns.conj()
        return sight + scatter * rest[..., :-1], direct * rest[..., -1]
