"""Simpler stand-ins for a problem: a few of its shared channels, their mean, its linear part, or some of its users."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from risnet.solution import Solution
from risnet.solvers.core.modules import run, run_converted
from risnet.solvers.core.stage import Composite
from risnet.support.batching import map_tensors
from risnet.support.blocks import usually
from risnet.support.phasors import squared
from risnet.surfaces.paths import Cascade
from risnet.systems.links import Links

FEW, MANY = 6, 96  # channels: to pick a local optimum on, and to come near it on


class OnFewChannels(Composite):
    """Run `stage` on at most `most` of each sample's channels. The others get a precoder in closed form.

    Where the weights differ from channel to channel, a few do not stand for the others, and it runs on all.
    """

    def __init__(self, stage: nn.Module, most: int) -> None:
        super().__init__()
        self.stage, self.most = stage, most

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        if links.channels <= self.most or not usually(links.weights == links.weights[:, :1]):
            return run(self.stage, links, start, history)
        few = links.thinned(self.most)
        if start is not None:
            setting, precoder = links.split(start)
            start = few.point(setting, None if precoder is None else precoder[:, links.thinning(self.most)])

        def on_all(point: Tensor) -> Tensor:
            return links.point(few.split(point)[0])

        return run_converted(self.stage, few, start, history, links, on_all)


class OnMeanChannel(Composite):
    """Run `stage` on the mean of shared pairs. What the channels leak beside that mean counts as noise."""

    def __init__(self, stage: nn.Module) -> None:
        super().__init__()
        self.stage = stage

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        return run_converted(self.stage, mean_channel(links), start, history, links, Tensor.contiguous)


class OnLinearPart(Composite):
    """Run `stage` from its own initial point, on the links as they would be without mutual coupling."""

    def __init__(self, stage: nn.Module) -> None:
        super().__init__()
        self.stage = stage

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        return run_converted(self.stage, linear_part(links), None, history, links, Tensor.contiguous)


class ForSomeUsers(Composite):
    """Run `stage` for a sum rate in which only `count` users matter, from the `first` on.

    With `turns`, they move on by one from each shared channel to the next.
    """

    def __init__(self, stage: nn.Module, first: int, count: int = 1, turns: bool = False) -> None:
        super().__init__()
        self.stage, self.first, self.count, self.turns = stage, first, count, turns

    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        places = torch.arange(links.users, device=links.weights.device) - self.first
        if self.turns:
            places = places - torch.arange(links.channels, device=places.device).unsqueeze(-1)
        weights = torch.where(places % links.users < self.count, 1, 0.01).to(links.weights).expand_as(links.weights)
        return run(self.stage, replace(links, weights=weights), start, history)


def linear_part(links: Links) -> Links:
    """The links of pairs around a surface that reflects nothing, where no element has an echo to pass on."""
    return links.around(links.direct.new_zeros(len(links), links.elements))


def mean_channel(links: Links) -> Links:
    """See `OnMeanChannel`."""
    few = links.thinned(64)
    dense, direct = few.dense(), few.direct.mean(1)
    mean = dense.mean(1)
    energy = torch.linalg.vector_norm(torch.view_as_real(dense), dim=(-2, -1)).square().mean(1)
    spread = (energy - squared(mean).sum(-1) + squared(few.direct).mean(1) - squared(direct)).clamp_min(0)
    # The mean of coupled links is that of their hops, which fade independently.
    paths = Cascade(mean) if links.is_linear else map_tensors(lambda part: part.mean(1), few.paths, common=False)
    plain = Links(paths, direct, few.weights.mean(1), links.model, None, links.geometry)
    return plain.with_noise(1 + links.model.leakage(spread))


def varies_smoothly(links: Links) -> Tensor:
    """`[B]`: whether channels that are a twelfth of the way apart are still alike, as subcarriers often are."""
    some = links.thinned(12).desired().flatten(2)
    some = some - some.mean(1, keepdim=True)
    return (some[:, 1:] * some[:, :-1].conj()).sum(-1).abs().sum(1) >= 0.5 * squared(some[:, 1:]).sum((1, 2))
