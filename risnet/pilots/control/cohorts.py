"""Samples of a batch that lose different frames, and so are at different places in their budgets.

A lost frame does not count against a sample's budget. Samples that have had equally many frames form a cohort,
and are worked on as one batch. Without losses there is one cohort, and once all samples track there is one again.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from risnet.pilots.control.strategies import ControllerState, Strategy
from risnet.pilots.estimators.linear import Frames
from risnet.support.batching import concatenate, take

Result = TypeVar("Result")


@dataclass(frozen=True)
class Cohort:
    samples: Tensor  # their places in the flat batch, in rising order
    progress: ControllerState


def observe(strategy: Strategy, cohorts: Sequence[Cohort], frame: Frames) -> list[Cohort]:
    """The cohorts after one more frame of the whole batch."""
    later = []
    for cohort in cohorts:
        arrived = frame.arrived[cohort.samples, 0]
        if cohort.progress.count < strategy.length and not arrived.all():  # while tracking, time passes all the same
            later.append(take(cohort, (~arrived).nonzero().squeeze(-1)))
            cohort = take(cohort, arrived.nonzero().squeeze(-1))
        if len(cohort.samples):
            own_frame = frame if len(cohort.samples) == len(frame.arrived) else take(frame, cohort.samples)
            later.append(
                replace(cohort, progress=strategy.for_samples(cohort.samples).observe(cohort.progress, own_frame))
            )

    by_count = defaultdict(list)
    for cohort in later:
        by_count[min(cohort.progress.count, strategy.length + 1)].append(cohort)
    return [_in_order(concatenate(alike)) if len(alike) > 1 else alike[0] for alike in by_count.values()]


def gather(cohorts: Sequence[Cohort], function: Callable[[Cohort], Result]) -> Result:
    """The results of `function` for all cohorts, as one batch in the samples' order."""
    if len(cohorts) == 1:
        return function(cohorts[0])
    samples = torch.cat([cohort.samples for cohort in cohorts])
    return take(concatenate([function(cohort) for cohort in cohorts]), samples.argsort())


def _in_order(cohort: Cohort) -> Cohort:
    return take(cohort, cohort.samples.argsort())
