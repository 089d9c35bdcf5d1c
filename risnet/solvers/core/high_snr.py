"""Reach a high SNR from a moderate one.

At a high SNR, only a narrow set of points has low enough interference. Steps within it get too short to count, and a
solver stops far from the optimum. But that optimum hardly moves as the noise falls, so it can be followed.
"""

import torch
from torch import Tensor

from risnet.runner.loop import block
from risnet.solvers.core.search import Search, Step, View
from risnet.support.blocks import usually
from risnet.systems.links import Links

CEILING = 10**3.8  # a pair's SNR if it had a K-th of the surface's power to itself
NOISE_STEP = 8.0  # the factor by which the noise falls in a round


def typical_snr(links: Links) -> Tensor:
    """`[B]`: the geometric mean of the receivers' SNRs, if each had the surface to itself."""
    return (2 * links.strongest().clamp_min(1e-6).log().mean(-1)).exp()


@block
def excess_snr(links: Links) -> Tensor:
    """`[B]`: how far a typical receiver is above the ceiling, or 1."""
    return (typical_snr(links) / links.users / CEILING).clamp_min(1)


def at_moderate_snr(*steps: Step, follow: Step | None = None) -> Step:
    """Take the steps with the noise raised. Then lower it in rounds, in double precision, and `follow` after each."""

    def step(search: Search) -> None:
        links, excess = search.links, excess_snr(search.links).detach()
        if usually(~(excess > 1)):
            search.run(*steps)
            return
        with search.within(View(links.with_noise(excess.unsqueeze(-1)))) as noisy:
            noisy.run(*steps)
            if follow is None:
                return
            noisy.found, precise = noisy.best.to(torch.complex128), links.double()
            while (unfinished := excess > 1).any():
                excess = (excess / NOISE_STEP).clamp_min(1)
                noisy.links = precise.with_noise(excess.unsqueeze(-1).double())
                noisy.run(follow, where=unfinished)
            noisy.found = noisy.best.to(links.direct.dtype)

    return step
