"""What a user need not state: the noise, whether there are direct links, and which frames are outliers.

All three are judged by how well each frame is predicted from the others. For a linear model that has a closed form.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from risnet.pilots.estimators.linear import Frames, Regression
from risnet.pilots.radios.radio_setup import RadioSetup
from risnet.support.phasors import squared

FIRST_SNR = 300.0  # that is assumed of a frame, until the frames show their noise


@dataclass(frozen=True)
class Calibration:
    """Estimators see only the kept frames, and see them in units of their error."""

    scale: Tensor  # [B]: the errors' deviation, over that of the `RadioSetup`
    kept: Tensor  # [B, F]: false for an outlier
    direct: Tensor  # [B]: whether there are direct links

    @classmethod
    def first(cls, frames: Frames, setup: RadioSetup) -> Self:
        """Before anything is fitted."""
        scale = torch.ones_like(frames.measured.real[:, 0, 0, 0])
        if setup.infers_noise:
            scale = typical_amplitude(frames).to(scale) / FIRST_SNR**0.5
        kept = torch.ones_like(frames.measured.real[..., 0, 0], dtype=torch.bool)
        return cls(scale, kept, torch.full_like(kept[:, 0], bool(setup.direct)))

    def extended(self, frames: Frames) -> Self:
        """For a record that has grown."""
        return replace(self, kept=pad(self.kept, (0, frames.arrived.shape[1] - self.kept.shape[1]), value=True))

    def differs(self, other: Self) -> Tensor:
        """`[B]`."""
        return (self.scale != other.scale) | (self.kept != other.kept).any(-1) | (self.direct != other.direct)


def typical_amplitude(frames: Frames) -> Tensor:
    """`[B]`: of a gain in the median frame, which no outlier moves."""
    energy = squared(frames.measured.to(torch.complex128)).mean((2, 3))
    return median(energy, frames.arrived).sqrt().squeeze(-1).clamp_min(1e-30)


def median(values: Tensor, counted: Tensor) -> Tensor:
    """Along the last axis, which is kept, of the entries in the mask `counted`."""
    return values.masked_fill(~counted, torch.nan).nanmedian(-1, keepdim=True).values.nan_to_num(0)


def looks_random(patterns: Tensor) -> Tensor:
    """`[B, F]`: which patterns are no beams. A beam may truly be N times as strong as the others."""
    elements = patterns.shape[-1]
    peak = squared(torch.fft.fft(patterns, 2 * elements)).amax(-1)
    return peak < min(3 * math.log(2 * elements), elements / 2.5) * squared(patterns).sum(-1)


def random_frames(frames: Frames, count: int | None) -> Tensor:
    """`[B, F]`: the first `count` frames, or if that is not known, those whose patterns look random."""
    if count is None:
        return looks_random(frames.patterns)
    return (torch.arange(frames.arrived.shape[1], device=frames.arrived.device) < count).unsqueeze(0)


def too_loud(frames: Frames) -> Tensor:
    """`[B, F]`: frames whose typical link is far stronger than any random pattern makes it."""
    energy = squared(frames.measured.flatten(2).to(torch.complex128)).mT
    ratio = energy / median(energy, frames.arrived.unsqueeze(1)).clamp_min(1e-300)
    return (ratio.median(1).values > 8 + 22 / energy.shape[1]) & (frames.arrived.sum(-1, keepdim=True) > 4)


class Prediction:
    """Each frame as the others predict it, under a prior of that `mean` and `variance` for the links."""

    def __init__(self, frames: Regression, mean: Tensor, variance: Tensor) -> None:
        self.frames, self.missed, self.spread = frames, frames.missed(mean), variance * frames.strength**2
        self.trust = 1 / (self.spread + 1)
        self.weighted_error = frames.unexplained + (self.missed * self.trust) @ frames.by_frame.mT
        self.precision = frames.unexplained_share + self.trust @ squared(frames.by_frame).mT + 1e-30
        self.surprise = (squared(self.weighted_error) / self.precision).mean(1)  # [B, F]; about 1 if all is well

    def error(self) -> Tensor:
        """`[B, K * J, F]`, of the frames as they were measured."""
        frames = self.frames
        if frames.whitener is None:
            return self.weighted_error / self.precision
        back = frames.whitener.mH
        own, direct = (squared(back @ x.to(back)).mT for x in (frames.by_frame, frames.constant))
        precision = squared(back).sum(-1).unsqueeze(1) - direct * frames.mean_variance.unsqueeze(-1) - own.sum(1, True)
        return (self.weighted_error.to(back) @ back.mT) / (precision.clamp_min(0) + self.trust.to(own) @ own + 1e-30)

    def is_worse_at_the_ends(self) -> Tensor:
        """`[B]`: a fit to a moving channel is best in the middle of the record."""
        count, links = self.surprise.shape[-1], self.missed.shape[1]
        ends = torch.cat([self.surprise[:, : count // 6], self.surprise[:, count - count // 6 :]], -1)
        middle = self.surprise[:, count // 4 : count - count // 4]
        return ends.mean(-1) > (1.3 + 10 / (count * links) ** 0.5) * middle.mean(-1)

    def shows_direct_links(self) -> Tensor:
        """`[B]`: whether the errors have a common part that is too large for chance."""
        frames, links = self.frames, self.missed.shape[1]
        along = squared(frames.constant.mH @ frames.by_frame)
        total = squared(frames.constant).sum(1, keepdim=True)
        beyond = (total - along.sum(-1, keepdim=True)).clamp_min(1e-5 * total)  # what no cascaded link can mimic
        beyond = beyond * (frames.unexplained_share.sum(-1, keepdim=True) > 0.5)
        expected = beyond + (along * self.trust).sum(-1, keepdim=True)
        found = (squared(self.weighted_error @ frames.constant.conj()) / (expected + 1e-30)).mean((1, 2))
        return found > (1 + 4 / links**0.5 + 6 / links) * self.surprise.mean(-1).clamp_min(1)

    def noise(self) -> tuple[Tensor, Tensor]:
        """`[B]`: the errors' variance that the frames show, and its standard error if it is truly 1.

        Each squared part of `missed` should be c spread + variance. c is fitted too, in case the prior is off.
        """
        frames, spread, missed = self.frames, self.spread.double(), squared(self.missed).double()
        weight = (frames.strength > 0) / (spread + 1) ** 2
        spare = frames.unexplained_share.sum((1, 2)) * missed.shape[1]

        def total(values: Tensor) -> Tensor:
            return (weight * values).sum((1, 2))

        overlap, size = total(spread), total(spread**2) + 1e-9
        information = (total(spread * 0 + 1) + spare - overlap**2 / size).clamp_min(1e-12)
        evidence = total(missed) + squared(frames.unexplained).sum((1, 2)) - overlap * total(spread * missed) / size
        return evidence / information, information.rsqrt()


def review(
    calibration: Calibration, frames: Frames, prediction: Prediction, setup: RadioSetup, random: Tensor
) -> Calibration:
    """The calibration that the `prediction` calls for. `random`, `[B, F]`, marks patterns that aimed at nothing."""
    counted, links = frames.arrived & calibration.kept, prediction.missed.shape[1]
    ratio = prediction.surprise / median(prediction.surprise, counted).clamp_min(0.05 * setup.infers_noise + 1e-9)
    if not setup.infers_noise:
        ratio = torch.minimum(ratio, 4 * prediction.surprise)
    outliers = (ratio > 3) & counted & (counted.sum(-1, keepdim=True) > 4)
    if outliers.any():
        foreseen = (prediction.precision * prediction.frames.power()).mean(1) * setup.elements > 4
        outliers &= (random & too_loud(frames)) | ((random | foreseen) & (ratio > 30 + 30 / links))
        outliers &= ratio > 0.1 * (ratio * outliers).amax(-1, keepdim=True)  # the worst also upset the others
    settled, direct, scale = ~outliers.any(-1), calibration.direct, calibration.scale
    if setup.direct is None:
        direct = direct | (settled & prediction.shows_direct_links())
    if setup.infers_noise:
        variance, error = prediction.noise()
        factor = torch.where(variance > 1, variance - 2 * error, variance + 2 * error).clamp_min(1e-2)
        clear = ((variance > 1) & (factor > 1.5)) | ((variance < 1) & (factor < 0.67))
        moved = torch.maximum(scale * variance.clamp_min(factor / 4).sqrt(), 1e-4 * typical_amplitude(frames))
        scale = torch.where(clear & settled & (direct == calibration.direct), moved.to(scale), scale)
    return Calibration(scale, calibration.kept & ~outliers, direct)
