"""Fading that a moving receiver sees among scatterers on all sides, as Jakes describes it."""

import math

import torch
from torch import Tensor

from risnet.support.phasors import phasor


def jakes_factor(times: int, turn: float) -> Tensor:
    """A matrix L, `[times, M]`, for which (L L^H)[s, t] = J0(turn (s - t)). `turn` is in radians an interval.

    L times independent Gaussians is then the fading itself. J0 is the mean of plane waves from all sides, and a few
    more waves than half its largest argument give it to rounding. Where that is more than `times`, L is J0's own root.
    """
    elapsed = torch.arange(times, dtype=torch.float64, device="cpu") * turn
    largest = turn * (times - 1)
    count = math.ceil(largest / 2 + 4 * largest ** (1 / 3)) + 4
    if count > times:
        values, vectors = torch.linalg.eigh(torch.special.bessel_j0(elapsed - elapsed.unsqueeze(-1)))
        return (vectors * (values * (values > 1e-12 * times)).sqrt()).to(torch.complex128)
    sides = (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) * (math.pi / count)
    return phasor(elapsed.outer(sides.cos())) / math.sqrt(count)
