"""The networks of a `PilotPolicy` that reads one link's power."""

import math

import torch
from torch import Tensor, nn

from risnet.learned.layers import Perceptron, clip_gradient
from risnet.pilots.estimators.waves import Waves
from risnet.pilots.policies.site_filter import DENSITY, PACE
from risnet.support.phasors import phasor, project, squared

PLACE = 16  # numbers that tell the network where the wave seems to come from


class PowerSearch(nn.Module):
    """A Bayesian search for the link's plane wave, with a learned prior, likelihood and choice of patterns.

    Under a pattern v, wave w predicts the level log(|v . w|^2 / N + floor), plus an offset that all frames share. So
    the readings' unit does not matter. The state, `[B, 4, waves]`, holds each wave's sums over the frames of the
    precision, of its products with the error and the squared error, and of its log.
    """

    def __init__(self, shape: tuple[int, int], horizon: int, width: int) -> None:
        super().__init__()
        self.shape, self.horizon = shape, horizon
        waves, elements = math.prod(Waves.grid_for(shape, DENSITY)), math.prod(shape)
        self.log_odds = nn.Parameter(torch.zeros(waves))
        self.likelihood = nn.Parameter(torch.zeros(3))
        self.places = nn.Parameter(torch.randn(waves, PLACE) / PACE / 4)
        self.clocks = nn.Parameter(torch.zeros(2, horizon + 1, width))  # for the frames done, and those left
        self.phases = nn.Parameter(torch.rand(horizon + 1, waves))
        self.free = nn.Parameter(torch.randn(horizon + 1, 2 * elements) / PACE / 10)
        self.net = Perceptron(PLACE + 2, width, width, 2 * elements + 4, zero_output=True)

    def begin(self, like: Tensor) -> Tensor:
        """Before any frame. `like` is a batch of patterns."""
        return like.real.new_zeros(len(like), 4, len(self.log_odds))

    def observe(self, sums: Tensor, v: Tensor, reading: Tensor) -> Tensor:
        """After a frame whose amplitude is `reading`, `[B]`. A strong beam is predicted better than a weak one."""
        floor, base, slope = (PACE * self.likelihood.to(sums) + sums.new_tensor([-1.0, 0.0, -1.0])).clamp(-5, 3).exp()
        energy = squared(Waves(self.shape, DENSITY, v).seen_by(v)) / v.shape[-1]
        error = 2 * reading.clamp_min(1e-30).log().unsqueeze(-1) - (energy + floor).log()
        precision = 0.5 * base + slope * energy / (1 + energy / 20)
        return sums + torch.stack([precision, precision * error, precision * error**2, precision.log()], 1)

    def odds(self, sums: Tensor) -> Tensor:
        """`[B, waves]`: the posterior, with the offset integrated out."""
        total, first, second, logs = sums.unbind(1)
        fit = (logs - second + first**2 / (total + 1e-9) - (total + 1e-9).log()) / 2
        return (fit + 2 * PACE * self.log_odds.to(sums)).log_softmax(-1).clamp_min(-30).exp()

    def beam(self, sums: Tensor, like: Tensor) -> Tensor:
        """`[B, N]`: the pattern with the most power on average over the posterior, by power iteration."""
        waves, odds = Waves(self.shape, DENSITY, like), self.odds(sums)
        beam = waves.mixed(nn.functional.one_hot(odds.argmax(-1), odds.shape[-1]).to(like)).conj()
        for _ in range(3):
            beam = project(waves.mixed(odds * waves.seen_by(beam).conj()).conj())
        return beam

    def soft_beam(self, sums: Tensor, like: Tensor) -> Tensor:
        """The posterior's mean beam, which is weak where it is unsure. Its rate is a smooth loss to train on."""
        waves = Waves(self.shape, DENSITY, like)
        with torch.no_grad():
            in_phase = project(waves.seen_by(self.beam(sums, like)).conj())
        return waves.mixed(self.odds(sums) * in_phase).conj().resolve_conj()

    def pattern(self, sums: Tensor, done: int, left: int, like: Tensor) -> Tensor:
        """The next pattern, `[B, N]`. The network gives the weights c, and a part of its own:

        pattern = project(c0 beam + c1 (all likely waves, in learned phases) + a learned pattern + the network's part)
        """
        waves, odds = Waves(self.shape, DENSITY, like), self.odds(sums)
        done, left = min(done, self.horizon), min(left, self.horizon)
        entropy = -(odds * odds.log()).sum(-1, keepdim=True)
        features = torch.cat([odds @ (PACE * self.places.to(odds)), entropy / 3, odds.amax(-1, keepdim=True)], -1)
        output = self.net(features, 4 * (self.clocks[0, done] + self.clocks[1, left]).to(odds))
        own = torch.view_as_complex(
            (output[:, 4:] + PACE * self.free[done].to(odds)).unflatten(-1, (-1, 2)).contiguous()
        )
        c = torch.view_as_complex(output[:, :4].unflatten(-1, (2, 2)).contiguous())
        likely = waves.mixed(odds.sqrt() * phasor(2 * math.pi * self.phases[done].to(odds))).conj()
        with torch.no_grad():
            beam = self.beam(sums, like)
        return clip_gradient(project(clip_gradient(c[:, :1] * beam + (1 + c[:, 1:]) * likely + own)))
