"""A channel that changes a little from frame to frame."""

from collections.abc import Iterator

import torch

from risnet.support.checks import number
from risnet.support.phasors import squared
from risnet.support.randomness import gaussian
from risnet.systems.system import System


def drifting(channel: System, drift: float, rng: torch.Generator) -> Iterator[System]:
    """Each frame multiplies a hop by sqrt(1 - drift), and adds noise of `drift` times its row's first mean power."""
    if channel.tx is None or channel.rx is None:
        raise ValueError("drift acts on the two hops, and these channels are cascaded")
    hops = [channel.tx, channel.rx]
    sizes = [(number("drift", drift, 0, 1) * squared(hop).mean(-1, keepdim=True)).sqrt() for hop in hops]
    while True:
        hops = [x * (1 - drift) ** 0.5 + s * gaussian(x.shape, rng).to(x) for x, s in zip(hops, sizes, strict=True)]
        yield type(channel)(*hops, channel.direct, channel.power, channel.noise).coupled_as(channel)  # type: ignore[call-arg]
