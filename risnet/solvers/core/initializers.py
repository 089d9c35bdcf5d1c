"""Initial points that need no iteration."""

import math

import torch
from torch import Tensor

from risnet.runner.loop import block
from risnet.solution import Solution
from risnet.solvers.core.stage import Stage
from risnet.support.blocks import kept
from risnet.support.checks import whole
from risnet.support.phasors import phasor, project
from risnet.support.randomness import as_generator
from risnet.support.renamed import also_called_v
from risnet.systems.features import Feature
from risnet.systems.links import Links


class RandomInit(Stage):
    """Independent uniform phases. Any v passed in is ignored.

    A sample's phases depend on `seed` and on that sample's channel alone: not on its place in the batch,
    its units or its precision. For another draw, use another seed.
    """

    features, chooses_precoder = Feature.ALL, False

    def __init__(self, seed: int = 0) -> None:
        super().__init__()
        self.seed = whole("seed", seed)

    @also_called_v
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        return fixed_answer(links, random_start(links, self.seed), history)


class EigenInit(Stage):
    """The phases of the vector that carries the most signal power. Any v passed in is ignored.

    That vector is the leading eigenvector of R = sum_k conj(a_kk) a_kk^T. As in the paper, direct links
    play no part.
    """

    @also_called_v
    def solve(self, links: Links, start: Tensor | None, history: bool) -> Solution:
        return fixed_answer(links, eigen_start(links), history)


def fixed_answer(links: Links, point: Tensor, history: bool) -> Solution:
    """The solution of a stage that takes no steps."""
    return Solution.along(links, [point], 0, history)


@torch.no_grad()
def eigen_start(links: Links) -> Tensor:
    """See `EigenInit`. R = D^H D shares its eigenvalues with D D^H, which is only K x K."""
    desired = links.thinned(8).desired().flatten(1, -2).to(torch.complex128)
    mix = torch.linalg.eigh((desired @ desired.mH).nan_to_num(0, 0, 0)).eigenvectors[..., -1]
    mix = mix * mix.gather(-1, mix.abs().argmax(-1, keepdim=True)).conj()  # settle the free phase
    return project((mix.unsqueeze(1) @ desired.conj()).squeeze(1)).to(links.direct.dtype)


@torch.no_grad()
def random_start(links: Links, seed: int, draws: int = 1) -> Tensor:
    """`draws` random points for each sample, `[B * draws, N]`, with a sample's draws side by side.

    Each phase is a sum, modulo one turn, of seeded uniform terms that the signs of the sample's links
    switch on. Signs survive rescaling and rounding, and almost never agree between two channels.
    """
    return _random_points(links, seed, draws).flatten(0, 1)


@block
def _random_points(links: Links, seed: int, draws: int) -> Tensor:
    signs = (links.thinned(1).desired().real > 0).flatten(1)
    signs = signs[:, :: max(1, signs.shape[1] // 32)]
    size = (1 + signs.shape[1], draws * links.elements)
    terms = kept(_uniform_terms, size, seed, links.device)
    turns = (terms[0] + signs.to(terms.dtype) @ terms[1:]).reshape(-1, links.elements)
    v = phasor(2 * math.pi * turns).to(links.direct.dtype).view(-1, draws, links.elements)
    if not links.geometry.is_ideal:
        v = links.geometry.setting_of(v)
    if not links.are_within(Feature.ANY_SYSTEM) or type(links) is not Links:
        return torch.stack([links.point(setting) for setting in v.unbind(1)], 1)
    return links.point(v.transpose(0, 1)).transpose(0, 1)


def _uniform_terms(size: tuple[int, int], seed: int, device: torch.device) -> Tensor:
    """They are drawn on the CPU, so that a seed gives the same points on any device."""
    return torch.rand(size, generator=as_generator(seed), dtype=torch.float64, device="cpu").to(device)
