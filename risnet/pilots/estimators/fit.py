"""The interface of every estimator, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from risnet.pilots.estimators.bilinear import HopEstimate
from risnet.pilots.estimators.calibration import Calibration
from risnet.pilots.estimators.linear import Frames
from risnet.pilots.estimators.phaseless.rounds import PhaselessState
from risnet.pilots.radios.radio_setup import RadioSetup
from risnet.support.phasors import squared
from risnet.systems.system import System


@dataclass(frozen=True)
class Check:
    """How well each frame was predicted from the others. Every field is `[B]`."""

    predicted: Tensor  # the share of the frames' variation that was predicted, from 0 to 1
    noise: Tensor  # the errors' variance that the frames show, over the one that was assumed
    noise_error: Tensor  # the standard error of that figure
    ample: Tensor  # whether there are so many frames that a right model must predict them
    uneven: Tensor  # whether the first and last frames are predicted worse than the others


@dataclass(frozen=True)
class Fit:
    """An estimate, in units of the errors' deviation once the `calibration` has rescaled it."""

    posterior: Any  # with `links`, `direct` and `variance(v)`, as a `linear.Posterior` has
    calibration: Calibration
    knowledge: HopEstimate | PhaselessState | None  # from which the next fit can go on, once there are more frames
    check: Callable[[], Check]

    def system(self, setup: RadioSetup, variance: Tensor) -> System:
        """As a channel in the unit of the readings, with that uncertainty."""
        direct = self.posterior.direct if self.calibration.direct.any() else None
        return setup.rescaled(self.calibration.scale).system(self.posterior.links, direct, variance)


@dataclass(frozen=True)
class Estimator:
    """Turns frames into a `Fit`. It holds settings only.

    Attributes:
        setup: the radios.
        drift: as in `risnet.Controller`. The older frames are then trusted less.
        random: how many of a loop's first patterns were random. It is None for frames from elsewhere.
    """

    setup: RadioSetup
    drift: float = 0.0
    random: int | None = None

    def fit(
        self, frames: Frames, knowledge: object = None, calibration: Calibration | None = None, anew: bool = False
    ) -> Fit:
        """Go on from an earlier fit's `knowledge` and `calibration`, if given. With `anew`, also try a fresh start."""
        raise NotImplementedError


def predicted_share(error: Tensor, readings: Tensor, counted: Tensor) -> Tensor:
    """`[B]`, from `[B, K * J, F]` and the mask `[B, F]`. Each link counts alike, however weak it is."""
    counted = counted.unsqueeze(1)
    mean = (readings * counted).sum(-1, keepdim=True) / counted.sum(-1, keepdim=True).clamp_min(1)
    variation = (squared(readings - mean) * counted).sum(-1).clamp_min(1e-30)
    shares = (1 - (squared(error) * counted).sum(-1) / variation).nan_to_num(0).clamp(-1, 1)
    return (shares * (counted.sum(-1) > 1)).mean(-1).clamp_min(0)  # one frame has no variation to predict
