"""A closed loop on a drifting channel or on moving users, frame by frame."""

from collections.abc import Iterable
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
from risnet.systems.system import System


@torch.no_grad()
def track(scheme: Stage, batch: Batch, drift: float, frames: int, every: int) -> list[Row]:
    """The sum rate of the loop's answer, of that answer frozen at the end of the budget, and with a known channel."""
    if not isinstance(scheme, ClosedLoop):
        raise ValueError("only a scheme with risnet.ClosedLoop can track a channel")
    rng, rows, frozen = keyed(scheme.seed), list[Row](), None
    first, later = _frame_by_frame(batch.true, drift, whole("frames", frames, 1), rng)
    controller = scheme.controller(first, scheme.frames, drift=drift)
    for frame, channel in enumerate(later, 1):
        controller.observe(scheme.read(channel, controller.pattern().unsqueeze(-2), rng)[:, 0])
        frozen = controller.solution() if frame == scheme.frames else frozen
        if frame % whole("every", every, 1) == 0:
            known = maximize_sum_rate(channel, surface=scheme.surface)
            for name, answer in (("known_channel", known), ("tracking", controller.solution()), ("frozen", frozen)):
                if answer is not None:
                    rate = mean_interval("sum_rate", sum_rate(channel, answer))
                    rows.append({"scheme": name, "frame": frame, **rate, "samples": len(first)})
    return rows


def _frame_by_frame(
    channel: System, drift: float, frames: int, rng: torch.Generator
) -> tuple[System, Iterable[System]]:
    """The first channel, and that of each frame. Moving users bring their own, and any other channel drifts."""
    if (axis := channel.named_axes.get("time")) is None:
        return channel.flatten(), islice(drifting(channel.flatten(), drift, rng), frames)
    if channel.batch_shape[axis] < frames:
        raise ValueError(f"tracking for {frames} frames needs as many times, but there are {channel.batch_shape[axis]}")
    moments = [channel[(*[slice(None)] * axis, time)].flatten() for time in range(frames)]
    return moments[0], moments
