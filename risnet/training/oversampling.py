"""Train mostly on strong channels, with weights that leave the objective's mean as it is.

A mean power comes from the few channels that fading has made strong. In an even batch, those few give the whole
gradient, and the rest cost time for nothing.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risnet.experiments.data import Batch
from risnet.support.randomness import uniform
from risnet.systems.system import System

LEAST_ODDS = 0.02  # of the mean, so that no channel is left out and no weight is huge


class WeightedBatch(NamedTuple):
    """A `Batch` whose samples count unequally."""

    seen: System
    true: System
    weights: Tensor  # [B]; their mean is about 1


def favour_the_strong(batch: Batch, count: int, rng: torch.Generator) -> WeightedBatch:
    """`count` of the samples, drawn in proportion to the power that their users could hear."""
    power = batch.true.flatten().links().strongest().double().square().reshape(len(batch.true), -1).mean(1)
    odds = power / power.mean().clamp_min(1e-300) + LEAST_ODDS
    # Evenly spaced marks pick a sample twice less often than separate draws would.
    marks = (torch.arange(count) + uniform((1,), rng)) / count
    picked = torch.searchsorted(odds.cumsum(0), marks.to(odds) * odds.sum()).clamp_max(len(odds) - 1)
    return WeightedBatch(batch.seen[picked], batch.true[picked], odds.mean() / odds[picked])


def weighted_mean(values: Tensor, weights: Tensor | None) -> Tensor:
    """The mean of an objective's `values`, with the samples' `weights` if there are any."""
    if weights is None:
        return values.mean()
    return (values.reshape(len(weights), -1).mean(1) * weights.to(values)).mean()
