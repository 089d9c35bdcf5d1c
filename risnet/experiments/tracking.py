"""A closed loop on a drifting channel, frame by frame."""

from collections.abc import Iterator
from itertools import islice

import torch

from risnet.channels.sampling import gaussian, keyed
from risnet.channels.system import System
from risnet.checks import number, whole
from risnet.experiments.data import Batch
from risnet.experiments.intervals import mean_interval
from risnet.experiments.tables import Row
from risnet.metrics import sum_rate
from risnet.pilots.frames import measure
from risnet.pilots.loops import ClosedLoop
from risnet.solve import maximize_sum_rate
from risnet.solvers.stage import Stage
from risnet.torus import squared


def drifting(channel: System, drift: float, rng: torch.Generator) -> Iterator[System]:
    """Each frame multiplies a hop by sqrt(1 - drift), and adds noise of `drift` times its row's first mean power."""
    if channel.tx is None or channel.rx is None:
        raise ValueError("drift acts on the two hops, and these channels are cascaded")
    hops = [channel.tx, channel.rx]
    sizes = [(number("drift", drift, 0, 1) * squared(hop).mean(-1, keepdim=True)).sqrt() for hop in hops]
    while True:
        hops = [x * (1 - drift) ** 0.5 + s * gaussian(x.shape, rng).to(x) for x, s in zip(hops, sizes, strict=True)]
        yield type(channel)(*hops, channel.direct, channel.power, channel.noise)  # type: ignore[call-arg]


@torch.no_grad()
def track(scheme: Stage, batch: Batch, drift: float, frames: int, every: int) -> list[Row]:
    """The sum rate of the loop's answer, of that answer frozen at the end of the budget, and with a known channel."""
    if not isinstance(scheme, ClosedLoop):
        raise ValueError("only a scheme with risnet.ClosedLoop can track a channel")
    first, rng, rows, frozen = batch.true.flatten(), keyed(scheme.seed), list[Row](), None
    controller = scheme.controller(first, scheme.frames, drift=drift)
    for frame, channel in enumerate(islice(drifting(first, drift, rng), whole("frames", frames, 1)), 1):
        controller.observe(measure(channel, controller.pattern().unsqueeze(-2), rng, scheme.pilot_power)[:, 0])
        frozen = controller.solution() if frame == scheme.frames else frozen
        if frame % whole("every", every, 1) == 0:
            known = maximize_sum_rate(channel, surface=scheme.surface)
            for name, answer in (("known_channel", known), ("tracking", controller.solution()), ("frozen", frozen)):
                if answer is not None:
                    rate = mean_interval(sum_rate(channel, answer)).columns("sum_rate")
                    rows.append({"scheme": name, "frame": frame, **rate, "samples": len(first)})
    return rows
