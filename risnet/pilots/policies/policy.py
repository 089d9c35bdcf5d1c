"""A policy that picks each pattern from what it has measured, trained end to end on the true rate."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from risnet.learned.downlink import UnrolledDownlink
from risnet.learned.initializer import LearnedInit
from risnet.learned.layers import Perceptron, clip_gradient
from risnet.pilots.policies.beam_search import BeamSearch
from risnet.pilots.policies.few_frames import FewFrames
from risnet.pilots.policies.power_policy import PowerSearch
from risnet.pilots.policies.site_filter import PACE, SiteFilter, WavePosterior, WhitenedFrames
from risnet.pilots.radios.feedback import POWERS
from risnet.pilots.radios.radio_setup import RadioSetup
from risnet.solution import Solution
from risnet.solvers.core.stage import Stage
from risnet.support.checks import flag, one_of, whole
from risnet.support.phasors import project, squared
from risnet.support.renamed import also_called_v
from risnet.surfaces.layout import array_shape
from risnet.systems.features import Feature
from risnet.systems.links import Links
from risnet.systems.system import System

PLACE = 16  # numbers that tell the networks where a link's wave comes from
FEATURES = PLACE + 8
FORESIGHT = 4  # the frames that training also credits with how they steer later ones; more cost too much time


@dataclass(frozen=True)
class PolicyState:
    """All that the policy keeps between frames."""

    evidence: WhitenedFrames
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
        feedback: "gain"; or for one link "power" or "power_db", which both make a `PowerSearch` that serves either.
        one_link: for complex gains of a single link, make a `FewFrames` and a `BeamSearch`, which need far fewer.
    """

    features = Feature.ANY_SYSTEM
    feedback, one_link = "gain", False  # for a policy that was pickled without them

    def __init__(
        self,
        users: int,
        elements: int | Sequence[int],
        antennas: int | None = None,
        horizon: int = 40,
        width: int = 128,
        steps: int = 8,
        least_frames: int = 1,
        feedback: str = "gain",
        one_link: bool = False,
    ) -> None:
        super().__init__()
        self.users, self.elements = whole("users", users, 1), array_shape(elements)
        self.antennas = None if antennas is None else whole("antennas", antennas, 1)
        self.horizon, self.width = whole("horizon", horizon, 1), whole("width", width, 1)
        self.least_frames = whole("least_frames", least_frames, 1, horizon)
        self.feedback = one_of("a policy's feedback", feedback, ("gain", *POWERS))
        self.one_link = flag("one_link", one_link)
        if (feedback in POWERS or one_link) and (users != 1 or antennas is not None):
            what = "reads powers of" if feedback in POWERS else "with one_link serves"
            raise ValueError(f"a policy {what} one link only; give users=1 and no antennas")
        if feedback in POWERS:
            self.powers = PowerSearch(self.elements, horizon, width)
            return
        if one_link:
            self.beams = BeamSearch(self.elements, horizon, width)
            self.few = FewFrames(math.prod(self.elements), horizon, width)
            return
        count = math.prod(self.elements)
        self.filter = SiteFilter(self.elements)
        self.places = nn.Parameter(torch.randn(self.filter.by_wave.shape[1], PLACE) / PACE / 4)
        self.clocks = nn.Parameter(torch.zeros(2, horizon + 1, width))  # for the frames done, and those left
        self.free = nn.Parameter(torch.randn(2, horizon + 1, 2 * count) / PACE / 10)
        self.read = Perceptron(FEATURES, width, width)
        self.aim = Perceptron(2 * width, width, 7, zero_output=True)
        self.aim.get_parameter("layers.1.bias").data[0] = 0.3  # at first, aim at where the links seem to be
        self.spread = Perceptron(width, 2 * width, 2 * count, zero_output=True)
        self.trust = Perceptron(2 * width, width, 4, zero_output=True)
        if antennas is None:
            self.layer: Stage = LearnedInit(steps)
        else:
            self.beam = nn.Parameter(torch.randn(antennas, 2) / PACE)
            self.layer = UnrolledDownlink(steps, min(2, steps), learnable=True)

    def settings(self) -> dict[str, Any]:
        """The later arguments are stored only where they are used, so that other policies' files stay as they were."""
        unused = ("feedback", "gain"), ("one_link", False)
        return {name: value for name, value in super().settings().items() if (name, value) not in unused}

    @also_called_v
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        raise ValueError("a PilotPolicy sees pilots, not a channel; give it as `model` to a Controller or a ClosedLoop")

    def check(self, setup: RadioSetup, frames: int) -> None:
        """Refuse other sizes than its own."""
        own = self.users, self.antennas, math.prod(self.elements)
        given = setup.users, setup.senders if setup.downlink else None, setup.elements
        if own != given or setup.shape not in (None, self.elements):
            raise ValueError(
                f"the model belongs to a site with (users, antennas, elements) = {own} and shape={self.elements}, "
                f"but got {given} and shape={setup.shape}; train one for your own site"
            )
        if self.feedback in POWERS and setup.feedback == "gain":
            raise ValueError("this model reads powers; give feedback='power' or 'power_db'")
        if self.feedback == "gain" and (setup.feedback != "gain" or setup.infers_noise):
            raise ValueError("this model reads complex gains at known levels; give feedback='gain' and the noise")
        if frames > self.horizon:
            raise ValueError(f"the model plans for at most {self.horizon} frames, but got frames={frames}")

    def draw_budget(self, rng: torch.Generator) -> int:
        """For a training batch. Short budgets are drawn most: they are cheap, and have the most to learn."""
        budgets = torch.arange(self.least_frames, self.horizon + 1, dtype=torch.float64, device="cpu")
        odds = budgets / (budgets**3 + 16)
        if self.one_link:  # a plain network takes many more steps than a search does, and each costs far less
            odds = torch.where(budgets <= self.few.budgets, budgets.clamp_max(3) / 3, odds)
        return self.least_frames + int(torch.multinomial(odds, 1, generator=rng))

    def begin(self, setup: RadioSetup) -> PolicyState:
        """Before any frame."""
        total = setup.noise.new_zeros(*setup.noise.shape, setup.senders, dtype=setup.dtype)
        evidence = self.filter.begin(self._links(total).shape[1], total.new_zeros(len(total), setup.elements))
        return PolicyState(evidence, torch.zeros_like(total[:, 0, 0], dtype=torch.long), total)

    def observe(self, state: PolicyState, v: Tensor, measured: Tensor, arrived: Tensor) -> PolicyState:
        """After a frame, in units of its error, and zero where it has not `arrived`."""
        evidence = self.filter.add(state.evidence, self.filter.waves(v), v, self._links(measured), arrived)
        return PolicyState(evidence, state.count + arrived, state.total + measured)

    def pattern(self, state: PolicyState, setup: RadioSetup, frames: int) -> Tensor:
        """The next pattern, `[B, N]`. With a_r the filter's estimate of link r, and (y, z) each element's place, it is

        aimed   = sum_r conj(a_r) / |a_r| * (c0_r + c1_r y + c2_r z)      the network `aim` gives the c
        free    = a learned pattern for this frame + what the network `spread` makes of all links
        pattern = project(aimed + free + weight * answer)

        The answer is the best one so far. It joins in for pairs only, and from the fourth frame on.
        """
        paths, _, hidden = self._read_links(state, frames, final=False)
        output, places = self.aim(hidden), self.filter.waves(paths).places
        c = _complex(output[..., :6])
        slopes = torch.cat([torch.ones_like(places[:1]), places / (places.amax() + 1)]).to(paths.dtype)
        beams = paths.conj() * (squared(paths).mean(-1, keepdim=True) + 0.05).rsqrt()
        aimed = (beams * (c @ slopes)).sum(1) * (4 / paths.shape[1] ** 0.5)

        for_this_frame = PACE * self._timed(self.free, state, frames).to(hidden)
        of_all_links = hidden[:, 0, self.width :]
        mix = aimed + _complex(for_this_frame + 2 * self.spread(of_all_links))
        if self.antennas is None and state.evidence.heard.shape[1] >= 4:
            with torch.no_grad():
                answer = self.layer(self.estimate(state, setup)).v
            weight = (4 * output[..., 6].mean(1, keepdim=True) + 1.5).clamp(max=4).exp()
            mix = mix + weight * answer
        return clip_gradient(project(clip_gradient(mix)))

    def estimate(self, state: PolicyState, setup: RadioSetup) -> System:
        """The channel to solve for. The network `trust` gives four factors for each link: on the filter's cascaded and
        direct links, on the `rest`, and on the uncertainty. The filter follows a downlink along one beam only, so

        cascaded = beam * paths,    direct = beam * direct + rest

        where `rest` is the part of the mean frame that lies outside the beam.
        """
        paths, direct, hidden = self._read_links(state, 0, final=True)
        on_paths, on_direct, on_rest, on_variance = self.trust(hidden).clamp(-6, 6).exp().split(1, -1)
        unit = self.filter.unit(paths)
        paths = clip_gradient(paths * (on_paths / unit))
        direct = clip_gradient(direct.unsqueeze(-1) * (on_direct / unit))
        variance = on_variance * setup.elements * 0.1 / unit**2
        if self.antennas is None:
            return setup.system(paths, direct, variance)

        beam, mean_frame = self._beam(paths), state.total / (state.count.view(-1, 1, 1) + 0.1)
        rest = clip_gradient((mean_frame - self._links(mean_frame).unsqueeze(-1) * beam) * on_rest)
        return setup.system(beam.unsqueeze(-1) * paths.unsqueeze(2), direct * beam + rest, variance)

    def _beam(self, like: Tensor) -> Tensor:
        beam = torch.view_as_complex(self.beam.to(like.real))
        return beam / beam.norm()

    def _links(self, gains: Tensor) -> Tensor:
        """The part `[B, R]` of a frame that the filter follows."""
        return gains.flatten(1) if self.antennas is None else gains @ self._beam(gains).conj()

    def _timed(self, table: Tensor, state: PolicyState, frames: int) -> Tensor:
        """A row for the frames that are done, plus one for those that are left."""
        done, left = (x.clamp(0, self.horizon) for x in (state.count, frames - state.count))
        return table[0, done] + table[1, left]

    def _read_links(self, state: PolicyState, frames: int, final: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The filter's cascaded and direct links; and what the network `read` makes of each, beside the mean of all."""
        evidence, waves = state.evidence, self.filter.waves(state.total)
        with nullcontext() if final or evidence.heard.shape[1] <= FORESIGHT else torch.no_grad():
            posterior = self.filter.posterior(evidence, waves)
            paths, direct = self.filter.links(evidence, waves, posterior.sight, refine=final)
            direction = posterior.odds @ (PACE * self.places.to(posterior.odds))
        features = torch.cat([direction, self._features(state, posterior, paths, direct)], -1)
        clock = 4 * self._timed(self.clocks, state, frames).to(features).unsqueeze(1)
        hidden = self.read(features, clock).relu()
        return paths, direct, torch.cat([hidden, hidden.mean(1, keepdim=True).expand_as(hidden)], -1)

    def _features(self, state: PolicyState, posterior: WavePosterior, paths: Tensor, direct: Tensor) -> Tensor:
        """`[B, R, 8]`: each link's four powers, its role, how sure its wave is, and its direct link's phase."""
        sight = squared(posterior.sight).mean(-1)
        powers = torch.stack([sight, posterior.energy, squared(paths).mean(-1), squared(direct) / 50], -1)
        if self.antennas is None:  # whether the link is a desired one
            role = torch.eye(self.users, dtype=sight.dtype, device=sight.device).flatten().expand_as(sight)
        else:  # how strongly the user hears all antennas
            role = (squared(state.total).mean(-1) / (state.count.view(-1, 1) + 0.1) ** 2 + 1).log() / 2
        certainty = 3 * sight / (posterior.energy + 0.01)
        phase = direct * (squared(direct) + 10).rsqrt()
        return torch.cat([(powers + 0.01).log() / 2, torch.stack([role, certainty, phase.real, phase.imag], -1)], -1)


def policy_in(model: nn.Module | None) -> PilotPolicy | None:
    """The policy that a model is or holds."""
    parts = () if model is None else model.modules()
    return next((part for part in parts if isinstance(part, PilotPolicy)), None)


def _complex(parts: Tensor) -> Tensor:
    return torch.complex(parts[..., ::2], parts[..., 1::2])
