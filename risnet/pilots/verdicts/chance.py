"""Whether readings depend on the patterns at all.

A fit has many unknowns, and picks the best of many plane waves. So it also predicts much of pure noise, even for frames
that it leaves out one at a time. These tests use nothing that the fit has seen.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from risnet.pilots.estimators.fit import Fit
from risnet.pilots.estimators.linear import Frames
from risnet.pilots.radios.radio_setup import RadioSetup
from risnet.support.phasors import squared

SIGNIFICANT = 3.5  # standard errors
ENOUGH = 2000  # readings to predict
FEW = 8  # frames, which can show nothing


def is_stuck(frames: Frames) -> Tensor:
    """`[B]`: whether more than a few frames have arrived, and all are the same."""
    first = frames.measured.take_along_dim(frames.arrived.long().argmax(1).view(-1, 1, 1, 1), 1)
    same = (frames.measured == first).flatten(2).all(-1) | ~frames.arrived
    return same.all(-1) & (frames.arrived.sum(-1) > FEW)


def aiming_helped(frames: Frames, random: int) -> Tensor:
    """`[B]`: whether the frames after the first `random` ones read differently, as patterns that aim should."""
    sizes, arrived = frames.measured.flatten(2).abs(), frames.arrived.unsqueeze(-1)
    parts = [(sizes[:, part], arrived[:, part]) for part in (slice(random), slice(random, None))]
    counts = [counted.sum(1).clamp_min(1) for _, counted in parts]
    means = [(values * counted).sum(1) / count for (values, counted), count in zip(parts, counts, strict=True)]
    squares = sum(
        ((x - mean.unsqueeze(1)) ** 2 * counted).sum(1) for (x, counted), mean in zip(parts, means, strict=True)
    )
    variance = squares / (counts[0] + counts[1] - 2).clamp_min(1) * (1 / counts[0] + 1 / counts[1])
    scores = (means[1] - means[0]) ** 2 / (variance + 1e-30)
    links = scores.shape[-1]
    if links == 1:  # it can only be aimed at, not nulled
        scores = scores * (means[1] > means[0])
    return (scores.sum(-1) > (links**0.5 + SIGNIFICANT - 1) ** 2) & (random < sizes.shape[1])


def predicts_held_out_frames(frames: Frames, setup: RadioSetup, fit: Callable[[Frames], Fit]) -> Tensor:
    """`[B]`: whether fits that each miss some of the frames predict those better than chance would."""
    count = frames.arrived.shape[1]
    folds, number = 8 if count < 40 else 4, torch.arange(count, device=frames.arrived.device)
    predicted = torch.zeros_like(frames.measured.flatten(2))
    for fold in range(min(folds, -(-ENOUGH * folds // predicted[0].numel()))):
        held_out = number % folds == fold
        found = fit(frames.only(~held_out.expand_as(frames.arrived)))
        gains = frames.patterns @ found.posterior.links.mT + found.posterior.direct.unsqueeze(1)
        predicted[:, held_out] = _standardized(gains, frames, setup)[:, held_out].to(predicted)
    measured = _standardized(frames.measured.flatten(2), frames, setup)
    agreement = (predicted.conj() * measured).real.sum((1, 2))
    return agreement > SIGNIFICANT * (squared(predicted).sum((1, 2)) + 1e-30).sqrt()


def _standardized(gains: Tensor, frames: Frames, setup: RadioSetup) -> Tensor:
    """What the radios report of `gains`, `[B, F, K * J]`, with each link at a mean of 0 and a variance of 1."""
    values, arrived = gains if setup.feedback == "gain" else gains.abs(), frames.arrived.unsqueeze(-1)
    count = arrived.sum(1, keepdim=True).clamp_min(1)
    centred = (values - (values * arrived).sum(1, keepdim=True) / count) * arrived
    deviation = ((centred.abs() ** 2).sum(1, keepdim=True) / count).sqrt()
    return (centred / (deviation + 1e-6 * values.abs().amax(1, keepdim=True) + 1e-30)).to(gains.dtype)
