"""Elements whose amplitude follows their phase, as in Abeywickrama, Zhang, Wu and Yuen (2020)."""

import math

import torch
from torch import Tensor

from risnet.surfaces.geometry import Geometry


class LossyElements(Geometry):
    """v = a exp(j theta), where

    a = min_amplitude + (1 - min_amplitude) s^steepness,    s = (sin(theta - offset) + 1) / 2
    """

    def __init__(self, min_amplitude: float, steepness: float, offset: float) -> None:
        self.dip, self.steepness, self.offset = 1 - min_amplitude, steepness, offset

    def coefficients(self, setting: Tensor) -> Tensor:
        return setting * self._amplitude(self._terms(setting)[0])

    def slope(self, setting: Tensor) -> Tensor:
        """(a' + j a) exp(j theta)."""
        s, cosine, da_ds = self._terms(setting)
        return setting * torch.complex(da_ds * cosine / 2, self._amplitude(s))

    def curvature(self, setting: Tensor) -> Tensor:
        """(a - a'' - 2 j a') exp(j theta)."""
        s, cosine, da_ds = self._terms(setting)
        second = da_ds * ((self.steepness - 1) * (1 - s) - (s - 0.5))
        return setting * torch.complex(self._amplitude(s) - second, -da_ds * cosine)

    def _terms(self, setting: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """s, cos(theta - offset), and the derivative of a in s."""
        shifted = setting * complex(math.cos(self.offset), -math.sin(self.offset))
        s = ((shifted.imag + 1) / 2).clamp(1e-12, 1)
        return s, shifted.real, self.dip * self.steepness * s.clamp_min(1e-6) ** (self.steepness - 1)

    def _amplitude(self, s: Tensor) -> Tensor:
        return 1 - self.dip + self.dip * s**self.steepness
