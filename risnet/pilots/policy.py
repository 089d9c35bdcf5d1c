"""A policy that picks each pattern from what it has measured, trained end to end on the true rate."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from risnet.channels.geometry import array_shape
from risnet.channels.links import Links
from risnet.channels.system import System
from risnet.checks import whole
from risnet.learned.downlink import UnrolledDownlink
from risnet.learned.initializer import LearnedInit
from risnet.learned.layers import Perceptron, steadied
from risnet.pilots.frames import Setup
from risnet.pilots.site_filter import PACE, Evidence, SiteFilter
from risnet.solvers.solution import Solution
from risnet.solvers.stage import BOTH, Stage
from risnet.torus import project, squared

PLACE = 16  # numbers that tell the networks where a link's wave comes from
FEATURES = PLACE + 8
FORESIGHT = 4  # the frames that training also credits with how they steer later ones; the gradient is dear


@dataclass(frozen=True)
class Memory:
    """All that the policy keeps between frames."""

    evidence: Evidence
    count: Tensor  # [B]: the frames that have arrived
    total: Tensor  # [B, K, J]: the sum of what they measured


class PilotPolicy(Stage):
    """The `model` of a `Controller`. It belongs to the site and the sizes that it was trained for.

    A `SiteFilter` follows each link; for a downlink, each user's link along one learned beam of the antennas. From
    its posterior a network, shared by the links, mixes the next pattern: beams at the links, their slopes, and a
    free part. For pairs the current answer joins the mix. At the end another network says how far to trust each
    link, and an unrolled layer solves that estimate.

    Args:
        users: K.
        elements: N, laid out as near to a square as it divides; or `(per row, rows)`.
        antennas: M, or None for pairs.
        horizon: the largest budget of frames.
        width: hidden units of the networks.
        steps: of the unrolled layer.
        least_frames: training draws each batch's budget from this to `horizon`.
    """

    systems = BOTH

    def __init__(
        self,
        users: int,
        elements: int | Sequence[int],
        antennas: int | None = None,
        horizon: int = 40,
        width: int = 128,
        steps: int = 8,
        least_frames: int = 1,
    ) -> None:
        super().__init__()
        self.users, self.elements = whole("users", users, 1), array_shape(elements)
        self.antennas = None if antennas is None else whole("antennas", antennas, 1)
        self.horizon, self.width = whole("horizon", horizon, 1), whole("width", width, 1)
        self.least_frames = whole("least_frames", least_frames, 1, horizon)
        count = math.prod(self.elements)
        self.filter = SiteFilter(self.elements)
        self.places = nn.Parameter(torch.randn(self.filter.by_wave.shape[1], PLACE) / PACE / 4)
        self.clocks = nn.Parameter(torch.zeros(2, horizon + 1, width))  # for the frames done, and those left
        self.free = nn.Parameter(torch.randn(2, horizon + 1, 2 * count) / PACE / 10)
        self.read = Perceptron(FEATURES, width, width)
        self.aim = Perceptron(2 * width, width, 7, silent=True)
        self.aim.get_parameter("layers.1.bias").data[0] = 0.3  # at first, aim at where the links seem to be
        self.spread = Perceptron(width, 2 * width, 2 * count, silent=True)
        self.trust = Perceptron(2 * width, width, 4, silent=True)
        if antennas is None:
            self.layer: Stage = LearnedInit(steps)
        else:
            self.beam = nn.Parameter(torch.randn(antennas, 2) / PACE)
            self.layer = UnrolledDownlink(steps, min(2, steps), learnable=True)

    def solve(self, links: Links, v: Tensor | None, history: bool) -> Solution:
        raise ValueError("a PilotPolicy sees pilots, not a channel; give it as `model` to a Controller or a ClosedLoop")

    def check(self, setup: Setup, frames: int) -> None:
        """Refuse other sizes than its own."""
        own = self.users, self.antennas, math.prod(self.elements)
        given = setup.users, setup.senders if setup.downlink else None, setup.elements
        if own != given or setup.shape not in (None, self.elements):
            raise ValueError(
                f"the model belongs to a site with (users, antennas, elements) = {own} and shape={self.elements}, "
                f"but got {given} and shape={setup.shape}; train one for your own site"
            )
        if frames > self.horizon:
            raise ValueError(f"the model plans for at most {self.horizon} frames, but got frames={frames}")

    def draw_budget(self, rng: torch.Generator) -> int:
        """For a training batch. Short budgets are drawn most: they are cheap, and have the most to learn."""
        budgets = torch.arange(self.least_frames, self.horizon + 1, dtype=torch.float64, device="cpu")
        return self.least_frames + int(torch.multinomial(budgets / (budgets**3 + 16), 1, generator=rng))

    def begin(self, setup: Setup) -> Memory:
        """Before any frame."""
        total = setup.noise.new_zeros(*setup.noise.shape, setup.senders, dtype=setup.dtype)
        evidence = self.filter.begin(self._links(total).shape[1], total.new_zeros(len(total), setup.elements))
        return Memory(evidence, torch.zeros_like(total[:, 0, 0], dtype=torch.long), total)

    def observe(self, memory: Memory, v: Tensor, measured: Tensor, arrived: Tensor) -> Memory:
        """After a frame, in units of its error, and zero where it has not `arrived`."""
        evidence = self.filter.add(memory.evidence, self.filter.waves(v), v, self._links(measured), arrived)
        return Memory(evidence, memory.count + arrived, memory.total + measured)

    def pattern(self, memory: Memory, setup: Setup, frames: int) -> Tensor:
        """`[B, N]`, of unit modulus."""
        hidden, paths, _, places = self._think(memory, frames, final=False)
        orders = self.aim(hidden)
        shapes = torch.cat([torch.ones_like(places[:1]), places / (places.amax() + 1)])
        beams = paths.conj() * (squared(paths).mean(-1, keepdim=True) + 0.05).rsqrt()
        aimed = (beams * (_complex(orders[..., :6]) @ shapes.to(beams.dtype))).sum(1) * (4 / hidden.shape[1] ** 0.5)
        free = PACE * self._timed(self.free, memory, frames).to(hidden)
        mix = aimed + _complex(free + 2 * self.spread(hidden[:, 0, self.width :]))
        if self.antennas is None and memory.evidence.heard.shape[1] >= 4:
            with torch.no_grad():
                answer = self.layer(self.estimate(memory, setup)).v
            mix = mix + answer * (4 * orders[..., 6].mean(1, keepdim=True) + 1.5).clamp(max=4).exp()
        return steadied(project(steadied(mix)))

    def estimate(self, memory: Memory, setup: Setup) -> System:
        """The channel to solve for, with its uncertainty."""
        hidden, paths, direct, _ = self._think(memory, 0, final=True)
        on_paths, on_direct, on_rest, doubt = self.trust(hidden).clamp(-6, 6).exp().unsqueeze(-1).unbind(-2)
        unit = self.filter.unit(paths)
        paths, direct = steadied(paths * (on_paths / unit)), steadied(direct.unsqueeze(-1) * (on_direct / unit))
        doubt = doubt * setup.elements * 0.1 / unit**2
        if self.antennas is None:
            return setup.system(paths, direct, doubt)
        beam, mean = self._beam(paths), memory.total / (memory.count.view(-1, 1, 1) + 0.1)
        rest = steadied((mean - self._links(mean).unsqueeze(-1) * beam) * on_rest)
        return setup.system(beam.unsqueeze(-1) * paths.unsqueeze(2), direct * beam + rest, doubt)

    def _beam(self, like: Tensor) -> Tensor:
        beam = torch.view_as_complex(self.beam.to(like.real))
        return beam / beam.norm()

    def _links(self, gains: Tensor) -> Tensor:
        """The part `[B, R]` of a frame that the filter follows."""
        return gains.flatten(1) if self.antennas is None else gains @ self._beam(gains).conj()

    def _timed(self, table: Tensor, memory: Memory, frames: int) -> Tensor:
        """A row for the frames that are done, plus one for those that are left."""
        done, left = (x.clamp(0, self.horizon) for x in (memory.count, frames - memory.count))
        return table[0, done] + table[1, left]

    def _think(self, memory: Memory, frames: int, final: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The networks' view of each link and of all, the cascaded and direct links, and the elements' places."""
        evidence, waves = memory.evidence, self.filter.waves(memory.total)
        with nullcontext() if final or evidence.heard.shape[1] <= FORESIGHT else torch.no_grad():
            guess = self.filter.guess(evidence, waves)
            paths, direct = self.filter.links(evidence, waves, guess.sight, refine=final)
            place = guess.odds @ (PACE * self.places.to(guess.odds))
        sight, count = squared(guess.sight).mean(-1), memory.count.view(-1, 1) + 0.1
        if self.antennas is None:
            role = torch.eye(self.users, dtype=sight.dtype, device=sight.device).flatten().expand_as(sight)
        else:
            role = (squared(memory.total).mean(-1) / count**2 + 1).log() / 2
        levels = (torch.stack([sight, guess.energy, squared(paths).mean(-1), squared(direct) / 50], -1) + 0.01).log()
        heading = direct * (squared(direct) + 10).rsqrt()
        own = torch.stack([role, 3 * sight / (guess.energy + 0.01), heading.real, heading.imag], -1)
        features = torch.cat([place, levels / 2, own], -1)
        clock = 4 * self._timed(self.clocks, memory, frames).to(sight).unsqueeze(1)
        hidden = self.read(features, clock).relu()
        return torch.cat([hidden, hidden.mean(1, keepdim=True).expand_as(hidden)], -1), paths, direct, waves.places


def policy_in(model: nn.Module | None) -> PilotPolicy | None:
    """The policy that a model is or holds."""
    return (
        next((part for part in model.modules() if isinstance(part, PilotPolicy)), None) if model is not None else None
    )


def _complex(parts: Tensor) -> Tensor:
    return torch.complex(parts[..., ::2], parts[..., 1::2])
