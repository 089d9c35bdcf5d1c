"""Find one link's beam from a few complex gains.

The link is taken as one plane wave of a grid, plus scattered paths and a direct part that are in proportion to it. Its
strength is unknown, but for a wide prior. So two frames already say much, because their ratio does not depend on it.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from risnet.learned.layers import Perceptron, clip_gradient
from risnet.pilots.estimators.waves import Waves
from risnet.pilots.policies.few_frames import UsualLevel
from risnet.pilots.policies.site_filter import PACE
from risnet.support.phasors import complex_pairs, phasor, project, squared

DENSITY = 3.0  # waves of the grid for each beam width. 2 lost half a dB at three frames, and 4 gained nothing
PLACE = 16  # numbers that tell the network where the wave comes from
TAPERS = 3  # of each beam, which the network mixes
MOST_GRADIENT = 2.0  # times a batch's median. Strong links count for more in a mean power, so it is loose
ROUNDS = 3  # of the search for the strongest beam


@dataclass(frozen=True)
class _Belief:
    """The posterior after some frames. The gain under v is amplitudes[wave] (wave . v) + rest . v + direct."""

    odds: Tensor  # [B, waves]
    amplitudes: Tensor  # [B, waves]
    doubt: Tensor  # [B, waves]: the variance of each amplitude
    rest: Tensor  # [B, N]
    direct: Tensor  # [B, 1]
    figures: Tensor  # [B, 4], for the network


class BeamSearch(nn.Module):
    """Holds the site's prior over the waves, and the network that picks each pattern. It keeps no frames itself."""

    def __init__(self, shape: tuple[int, int], horizon: int, width: int) -> None:
        super().__init__()
        self.shape, self.horizon = shape, horizon
        waves, elements = math.prod(Waves.grid_for(shape, DENSITY)), math.prod(shape)
        plans = horizon * (horizon + 1) // 2  # one for each frame of each budget
        self.log_odds = nn.Parameter(torch.zeros(waves))
        self.places = nn.Parameter(torch.randn(waves, PLACE).div_(PACE))
        self.clocks = nn.Parameter(torch.zeros(2, horizon + 1, width))  # for the frames done, and those left
        self.levels = Perceptron(3, width, 8, zero_output=True)
        self.usual = UsualLevel()
        self.free = nn.Parameter(torch.randn(plans, 2 * elements).div_(8 * PACE))  # for each frame of each budget
        self.common = nn.Parameter(torch.randn(horizon, 2 * elements).div_(2 * PACE))  # the same for every budget
        self.tapers = nn.Parameter(torch.randn(TAPERS, 2 * elements).div_(8 * PACE))
        self.read = Perceptron(PLACE + 4, width, width)
        self.aim = Perceptron(width, width, 4 * (3 + TAPERS) + 1, zero_output=True)
        self.spread = Perceptron(width, 2 * elements, zero_output=True)

    def pattern(self, patterns: Tensor, heard: Tensor, budget: int, direct: bool) -> Tensor:
        """The next pattern, `[B, N]`, after the `patterns`, `[B, F, N]`, under which `heard`, `[B, F]`, was measured.

        It mixes a learned pattern for this frame, and two beams under learned tapers: the mean one and the strongest.
        """
        done, waves = patterns.shape[1], Waves(self.shape, DENSITY, patterns)
        plan = budget * (budget - 1) // 2 + done
        free = complex_pairs(PACE * (self.free[plan] + self.common[done]).to(waves.places))
        if not done:
            return _phases_of(free).expand(len(patterns), -1)
        clock = self._clock(done, budget - done, waves.places)
        belief = self._belief(patterns, heard, clock, waves, direct)
        place = belief.odds @ (PACE * self.places.to(belief.odds))
        hidden = self.read(torch.cat([place, belief.figures], -1), clock).relu()
        output = self.aim(hidden)

        slopes = waves.places / (waves.places.amax() + 1)
        tapers = torch.cat([slopes[:1] ** 0, 2 * slopes, complex_pairs(PACE * self.tapers.to(slopes))])
        centred = belief.odds * self._centring(waves)
        beams = [waves.mixed(centred).conj(), waves.mixed(belief.odds * belief.amplitudes / self._size(belief)).conj()]
        beams[1] = beams[1] * project((beams[0] * beams[1].conj()).sum(-1, keepdim=True))
        mixes = complex_pairs(output[:, 1:]).unflatten(-1, (2, -1)) @ tapers
        aimed = (torch.stack(beams, 1) * (4 * mixes + 0.25 * (done > 1))).sum(1)
        mix = aimed + free * (2 * output[:, :1]).clamp(-6, 2).exp() + complex_pairs(2 * self.spread(hidden))
        return clip_gradient(_phases_of(mix), MOST_GRADIENT)

    def beam(self, patterns: Tensor, heard: Tensor, direct: bool) -> Tensor:
        """`[B, N]`: the phases of the highest mean power under the posterior, by power iteration from the best wave."""
        waves = Waves(self.shape, DENSITY, patterns)
        belief = self._belief(patterns, heard, self._clock(patterns.shape[1], 0, waves.places), waves, direct)
        size = self._size(belief)
        amplitudes, doubt = belief.amplitudes / size, belief.doubt / size**2
        rest, around = belief.rest / size, belief.direct / size
        with torch.no_grad():
            worth = belief.odds * (squared(amplitudes) + doubt)
            best = torch.zeros_like(amplitudes).scatter(1, worth.argmax(-1, keepdim=True), 1)
            v = project(waves.mixed(best * amplitudes).conj()) * project(around)
        for _ in range(ROUNDS):
            seen = waves.seen_by(v)
            gains = (amplitudes * seen + (rest * v).sum(-1, keepdim=True) + around).conj()
            pull = waves.mixed(belief.odds * (amplitudes * gains + doubt * seen.conj()))
            v = _phases_of((pull + rest * (belief.odds * gains).sum(-1, keepdim=True)).conj())
        return v

    def _belief(self, patterns: Tensor, heard: Tensor, clock: Tensor, waves: Waves, direct: bool) -> _Belief:
        """The frames' covariance is strength * (wave wave^H + scattered + direct) + noise, in units of the noise."""
        frames, elements = patterns.shape[1:]
        power = squared(heard)
        mean = power.mean(-1, keepdim=True) + 0.5
        shares = torch.cat([power.amax(-1, keepdim=True) / mean, power[:, -1:] / mean], -1) / frames
        level = mean.log() - self.usual(power)
        strength = level.clamp(-8, 8) / 2
        logs = self.levels(torch.cat([strength, shares], -1).detach(), clock).clamp(-6, 6)
        noise, scatter, around, sharpness, slack, *_ = logs.exp().unsqueeze(-1).unbind(1)
        noise, scatter, around = noise * elements / mean, 0.2 * scatter, around * (elements * direct)

        identity = torch.eye(frames, dtype=power.dtype, device=power.device)
        gram = patterns @ patterns.mH * scatter.unsqueeze(-1) + around.unsqueeze(-1)
        floor = noise.unsqueeze(-1) + 1e-4 * gram.diagonal(dim1=1, dim2=2).real.unsqueeze(-1)  # it outweighs rounding
        factor = torch.linalg.cholesky_ex(gram + floor * identity).L
        parts = torch.cat([patterns, torch.ones_like(heard).unsqueeze(-1), (heard * mean.rsqrt()).unsqueeze(-1)], -1)
        white = torch.linalg.solve_triangular(factor, parts, upper=False)
        rows, constant, told = white[..., :-2], white[..., -2], white[..., -1]

        precision = 1 + squared(waves.seen_by(rows)).sum(1)
        match = waves.seen_by((told.conj().unsqueeze(1) @ rows).squeeze(1)).conj()
        energy = squared(told).sum(-1, keepdim=True)
        missed = (energy - squared(match) / precision).clamp_min(0) + 0.02 * slack * energy + 1e-12
        tilt, firmness, centre = logs[:, 5:].unsqueeze(-1).unbind(1)
        log_missed = missed.log()
        implied = log_missed + (level + math.log(elements / frames) - centre)  # the log of the strength, over the usual
        odds = sharpness * (-precision.log() - frames * log_missed) + implied * (tilt - 0.2 * firmness.exp() * implied)
        odds = odds + PACE * self.log_odds.to(power)
        odds = (odds - odds.detach().amax(-1, keepdim=True)).clamp_min(-30).softmax(-1)  # denormal numbers are slow

        amplitudes = match / precision
        left = told - (rows @ waves.mixed(odds * amplitudes).unsqueeze(-1)).squeeze(-1)
        rest = scatter * (left.unsqueeze(1) @ rows.conj()).squeeze(1)
        direct_part = around * (left * constant.conj()).sum(-1, keepdim=True)
        spread = -(odds * odds.log()).sum(-1, keepdim=True)
        fit = (odds * missed).sum(-1, keepdim=True) / (energy + 1e-12)
        figures = torch.cat([strength, spread / 2 - 1, (fit + 1e-3).log() / 2, shares[:, 1:]], -1)
        return _Belief(odds, amplitudes, missed / (frames * precision), rest, direct_part, figures)

    def _clock(self, done: int, left: int, like: Tensor) -> Tensor:
        return 4 * (self.clocks[0, done] + self.clocks[1, left]).to(like)

    @staticmethod
    def _size(belief: _Belief) -> Tensor:
        """`[B, 1]`: the root mean square of the wave's amplitude."""
        return ((belief.odds * (squared(belief.amplitudes) + belief.doubt)).sum(-1, keepdim=True) + 1e-20).sqrt()

    @staticmethod
    def _centring(waves: Waves) -> Tensor:
        """`[waves]`: what gives each wave the phase 0 at an element in the middle, so that near ones add up."""
        frequencies = waves.frequency(torch.arange(math.prod(waves.grid), device=waves.places.device))
        return phasor(-frequencies @ frequencies.new_tensor([count // 2 for count in waves.size]))


def _phases_of(z: Tensor) -> Tensor:
    """`project`, with a gradient that stays bounded where an entry is far smaller than the others."""
    if not z.requires_grad:
        return project(z)
    soft = z * (squared(z) + 0.05 * squared(z).mean(-1, keepdim=True) + 1e-30).rsqrt()
    return project(z.detach()) + (soft - soft.detach())
