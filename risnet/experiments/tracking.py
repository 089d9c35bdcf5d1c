"""A closed loop on a drifting channel, frame by frame."""

from itertools import islice

import torch

from risnet.experiments.data import Batch
from risnet.experiments.intervals import mean_interval
from risnet.files.rows import Row
from risnet.metrics import sum_rate
from risnet.pilots.loops import ClosedLoop
from risnet.scenarios.drift import drifting
from risnet.solve import maximize_sum_rate
from risnet.solvers.core.stage import Stage
from risnet.support.checks import whole
from risnet.support.randomness import keyed


@torch.no_grad()
def track(scheme: Stage, batch: Batch, drift: float, frames: int, every: int) -> list[Row]:
    """The sum rate of the loop's answer, of that answer frozen at the end of the budget, and with a known channel."""
    if not isinstance(scheme, ClosedLoop):
        raise ValueError("only a scheme with risnet.ClosedLoop can track a channel")
    first, rng, rows, frozen = batch.true.flatten(), keyed(scheme.seed), list[Row](), None
    controller = scheme.controller(first, scheme.frames, drift=drift)
    for frame, channel in enumerate(islice(drifting(first, drift, rng), whole("frames", frames, 1)), 1):
        controller.observe(scheme.read(channel, controller.pattern().unsqueeze(-2), rng)[:, 0])
        frozen = controller.solution() if frame == scheme.frames else frozen
        if frame % whole("every", every, 1) == 0:
            known = maximize_sum_rate(channel, surface=scheme.surface)
            for name, answer in (("known_channel", known), ("tracking", controller.solution()), ("frozen", frozen)):
                if answer is not None:
                    rate = mean_interval("sum_rate", sum_rate(channel, answer))
                    rows.append({"scheme": name, "frame": frame, **rate, "samples": len(first)})
    return rows
