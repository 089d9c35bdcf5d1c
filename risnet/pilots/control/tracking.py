"""Follow the links one frame at a time, for any feedback, at a cost that does not grow."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from risnet.pilots.estimators.kalman import Kalman
from risnet.pilots.estimators.linear import Frames
from risnet.pilots.estimators.phaseless.unknown_phases import Message, amplitude_error
from risnet.pilots.radios.radio_setup import RadioSetup
from risnet.support.phasors import squared
from risnet.systems.rank_one import rank_one

MEMORY = 32  # frames over which the surprise is averaged
MISFIT_SURPRISE = 12.0
PULL = 0.9  # the share of the way to a product of hops that the links go after a random pattern
MOVING = "The channel moves faster than drift allows for, or the phases have begun to jump; try a larger drift=."


def follow_frame(
    kalman: Kalman, usual: Tensor, frame: Frames, setup: RadioSetup, drift: float
) -> tuple[Kalman, Tensor, Tensor]:
    """The filter after a frame, the variance `[B, 1]` that is left at its pattern, and the new `usual` surprise.

    A frame's surprise is its squared error over the forecast's variance. One that is far above the usual is an outlier.
    It still raises the usual, so that a lasting change is soon believed.
    """
    forecast, readings = kalman.forecast(frame.patterns[:, 0], drift), frame.measured.flatten(1).unsqueeze(-1)
    total, precision = forecast.variance + 1, frame.arrived.unsqueeze(-1).to(forecast.variance)
    if setup.feedback == "gain":
        error = readings - forecast.gains
        surprise = (squared(error) / total).mean((1, 2))
    else:
        noise = 1 + 0.002 * squared(readings)  # as rounding to whole dB would add
        spread = forecast.variance.clamp_min(1e-4).expand_as(noise)
        message = Message.of(readings, forecast.gains, spread, noise, setup)
        common = message.precision.mean(1, keepdim=True)  # the links share one covariance
        error = (message.target - forecast.gains) * (spread + 1 / common) / (spread + 1 / message.precision)
        surprise = (2 * amplitude_error(readings, forecast.gains, total) ** 2 / (spread + noise)).mean((1, 2))
        precision = precision * common
    limit = (25 + 25 / readings.shape[1]) * usual.clamp_min(1)
    kalman, variance = kalman.after(forecast, error, precision * (surprise < limit).view(-1, 1, 1))
    return kalman, variance, usual + frame.arrived[:, 0] * (torch.minimum(surprise, limit) - usual) / MEMORY


def exploring_period(drift: float) -> int:
    """Every so many frames, one is spent on a random pattern. It is 32 at a drift of 1e-4."""
    return max(16, round(0.32 / drift**0.5))


def toward_hops(kalman: Kalman, users: int) -> Kalman:
    """Move the links toward a product of two hops, in the directions in which they are uncertain."""
    links = kalman.links[..., :-1].unflatten(1, (users, -1))
    size = squared(links).mean(-1, keepdim=True) + 1e-30
    size = (size.mean(1, True) * size.mean(2, True) / size.mean((1, 2), True)).sqrt()
    change = pad((torch.mul(*rank_one(links / size, rounds=2)) * size - links).flatten(1, 2), (0, 1))
    moved = kalman.covariance.times(change.mH).mH
    length = (moved * change.conj()).real.sum((1, 2), True) / (squared(moved).sum((1, 2), True) + 1e-30)
    return replace(kalman, links=kalman.links + PULL * length * moved)
