"""A record of frames, and what can be said of it before any fit."""

import math

import torch
from torch import Tensor

from risnet.pilots.estimators.calibration import random_frames, too_loud
from risnet.pilots.estimators.linear import Frames
from risnet.pilots.estimators.phaseless.even_posterior import EvenDesign
from risnet.pilots.estimators.phaseless.link_posterior import Design
from risnet.pilots.estimators.phaseless.unknown_phases import unknown_phases
from risnet.pilots.estimators.waves import Waves
from risnet.pilots.radios.radio_setup import RadioSetup
from risnet.support.phasors import phasor, squared

MOST_EXACT_WORK = 2**28  # multiplications a round, from which all of a link's frames get one precision


def is_large(links: int, frames: int, elements: int) -> bool:
    """Whether a record's links are solved by `EvenPosterior`."""
    return links * frames * min(frames, elements) ** 2 > MOST_EXACT_WORK


class Readings:
    """In double precision, and in units of `unit`, `[B]`. `random` is as in `PhaselessEstimator`."""

    def __init__(self, frames: Frames, unit: Tensor, setup: RadioSetup, drift: float, random: int | None) -> None:
        self.setup, self.unit, self.drift, self.in_a_loop = setup, unit, drift, random is not None
        self.patterns = frames.patterns.to(torch.complex128).expand(len(unit), -1, -1)
        self.values = frames.measured.flatten(2).mT.to(torch.complex128) / unit.view(-1, 1, 1)  # [B, K * J, F]
        _, self.links, self.count = self.values.shape
        self.is_large = random is None and is_large(self.links, self.count, setup.elements)
        self.design = EvenDesign(self.patterns) if self.is_large else Design(self.patterns)

        self.arrived, self.random = frames.arrived.expand(len(unit), -1), random_frames(frames, random)
        self.counted = self.arrived & ~(too_loud(frames) & self.random)
        self.rounding = self._rounding_variance()
        power = self.typical(squared(self.values))
        self.power = power + 1e-6 * power.mean(1, keepdim=True) + 1e-12  # [B, K * J, 1]
        self.energy = squared(self.patterns).sum(-1).amax(-1).view(-1, 1, 1) + 1e-12  # of a pattern

        self.shape = setup.shape_after(self.count)
        self.places = None if self.shape is None else Waves(self.shape, 1, self.values).places
        unknowns = 2 * setup.elements * (setup.users + setup.senders - 1)
        self.surplus = self.count * (2 * self.links - unknown_phases(setup)) / unknowns  # real numbers for each unknown
        self.fits_hops = min(setup.users, setup.senders) > 1 and (self.shape is not None or self.surplus > 1)

    def typical(self, values: Tensor) -> Tensor:
        """The mean over the frames. In a loop, it leaves out those whose patterns aimed at the links."""
        counted = (self.counted & (self.random | (not self.in_a_loop))).unsqueeze(1)
        return (values * counted).sum(-1, keepdim=True) / counted.sum(-1, keepdim=True).clamp_min(1)

    def above(self, floor: Tensor) -> Tensor:
        """The values, with a steady power taken out of them. Only a single link has such a floor."""
        return self.values if self.links > 1 else (squared(self.values) - floor).clamp_min(0).sqrt().to(self.values)

    def floors(self) -> list[Tensor]:
        """No floor; and for a single link, one just under its weakest readings."""
        none = torch.zeros_like(self.energy)
        if self.links > 1:
            return [none]
        powers = squared(self.values).masked_fill(~self.counted.unsqueeze(1), torch.nan)
        return [none, 0.9 * powers.nanquantile(0.03, -1, keepdim=True).nan_to_num(0)]

    def _rounding_variance(self) -> Tensor:
        """`[B, 1, 1]`, over a reading's power: what rounding to whole or half dB adds, if the readings show that."""
        levels = 20 * self.values.abs().clamp_min(1e-300).log10()
        variance, count = torch.full_like(levels[:, :1, :1], 1e-5), self.arrived.sum(-1, keepdim=True)
        for step in (0.5, 1.0):
            turns = phasor(2 * math.pi * levels / step) * self.arrived.unsqueeze(1)
            on_grid = ((turns.sum(-1).abs() > 0.99 * count) & (count > 3)).all(-1)
            variance = variance.masked_fill(on_grid.view(-1, 1, 1), (step * math.log(10) / 20) ** 2 / 6)
        return variance
