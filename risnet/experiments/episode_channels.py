"""Where an environment's episodes come from: a scenario draws them, or they are picked from a user's channels."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from risnet.problem import sample_axes
from risnet.scenarios.distribution import Distribution
from risnet.support.errors import warn
from risnet.support.grouping import Grouping
from risnet.support.randomness import as_generator
from risnet.systems.system import System

TYPICAL_DRAWS = 8  # of a scenario, from which the observations' scale is taken
TYPICAL_SAMPLES = 256  # at most, of a user's channels


class EpisodeChannels:
    """Its channels have one axis of samples, and then the named axes."""

    def __init__(self, source: Distribution[Any] | System) -> None:
        if isinstance(source, System):
            if not source.batch_shape.numel():
                raise ValueError("scenario holds no channels")
            if len(source.batch_shape) > 1 and not source.named_axes:
                warn('all batch axes count as samples of a still channel; if one is the time, say with_axes("time")')
            source = source.detach().cpu().by_sample(Grouping(source.batch_shape, sample_axes(source)))
        elif not isinstance(source, Distribution):
            raise TypeError(f"scenario must be a risnet scenario or channel, got {type(source).__name__}")
        self.source = source

    def typical(self) -> System:
        """The same few samples on every call."""
        if isinstance(self.source, System):
            return self.source[:: -(-len(self.source) // TYPICAL_SAMPLES)]
        channel: System = self.source.sample(TYPICAL_DRAWS, as_generator(0))
        return channel

    def draw(self, count: int, rng: torch.Generator, chosen: Any = None) -> tuple[System, Tensor | None]:
        """So many samples, and their numbers among the user's own. Those are random unless they are `chosen`."""
        if not isinstance(self.source, System):
            if chosen is not None:
                raise ValueError("the option sample picks from channels of your own; a scenario takes a seed")
            return self.source.sample(count, rng), None
        total = len(self.source)
        if chosen is None:
            numbers = torch.randint(total, (count,), generator=rng)
        else:
            given = np.atleast_1d(chosen)
            if given.shape != (count,) or given.dtype.kind not in "iu" or given.min() < 0 or given.max() >= total:
                raise ValueError(f"the option sample needs {count} whole number(s) from 0 to {total - 1}, got {chosen}")
            numbers = torch.tensor(given.tolist())
        return self.source[numbers], numbers
