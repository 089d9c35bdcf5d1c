"""Active elements, which amplify what they reflect, and add noise of their own.

    output = sum_n |v[n]|^2 (the power arriving at element n + amplifier_noise) <= amplifier_power
    noise at receiver k += amplifier_noise * sum_n |rx[k, n] v[n]|^2

The setting is v, and then one more element that reaches no one. It takes the part of the budget that is best left
unused, so the output is always the whole budget. `systems/amplified.py` keeps it there, since that takes the precoder.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from risnet.support.phasors import complex_pairs, squared
from risnet.surfaces.geometry import Geometry
from risnet.surfaces.paths import Hops, Paths


@dataclass(frozen=True)
class Amplifiers(Geometry):
    """A step changes the real and imaginary parts of v, in units of its typical magnitude."""

    name = "an active surface"
    power: float
    noise: float

    def paths(self, paths: Paths) -> Paths:
        hops = self.hops_of(paths)
        return Hops.of(torch.cat([hops.tx, hops.tx[..., :1]], -1), pad(hops.rx, (0, 1)))

    def parameters(self, coefficients: int) -> int:
        return 2 * coefficients

    def setting_from(self, start: Any) -> Tensor:
        return pad(start.v, (0, 1))

    @property
    def features(self) -> int:
        return 3

    def setting_of_numbers(self, numbers: Tensor) -> Tensor:
        """The mean of the third numbers goes to the element that reaches no one. The links scale all to the budget."""
        v = complex_pairs(numbers)[..., 0]
        is_zero = v.detach().abs().amax(-1, keepdim=True) < 1e-12
        return torch.cat([v + is_zero, numbers[..., 2].mean(-1, keepdim=True)], -1)

    def parts(self, setting: Tensor) -> dict[str, Tensor]:
        noise = torch.full(setting.shape[:-1], self.noise, dtype=torch.float64, device=setting.device)
        return {"v": setting[..., :-1], "amplifier_noise": noise}

    @staticmethod
    def reflected(paths: Paths, answer: Any) -> Tensor:
        return Amplifiers.hops_of(paths).reflect(answer.v)

    def nearest(self, setting: Tensor) -> Tensor:
        return setting

    def move(self, setting: Tensor, step: Tensor) -> Tensor:
        return setting + unit_of(setting) * torch.complex(*step.chunk(2, -1))

    def gradient(self, setting: Tensor, pull: Tensor) -> Tensor:
        return unit_of(setting) * torch.cat([pull.real, -pull.imag], -1)


def unit_of(setting: Tensor) -> Tensor:
    """`[B, 1]`: the root mean square of the coefficients."""
    return (squared(setting).mean(-1, keepdim=True) + 1e-36).sqrt()


def whitener(rx: Tensor, v: Tensor, noise: Tensor | float, antennas: int) -> Tensor:
    """`[..., K, A, A]`: what makes each user's noise 1 again, the amplifiers' share included. rx is `[..., K A, N]`.

    A user's antennas hear the same amplifiers, so that share is correlated between them.
    """
    heard = (rx * (v * noise**0.5).to(rx.dtype).unsqueeze(-2)).unflatten(-2, (-1, antennas))
    if antennas == 1:
        return (1 + squared(heard).sum(-1, keepdim=True)).rsqrt().to(rx.dtype)
    heard = heard.to(torch.complex128)
    identity = torch.eye(antennas, dtype=heard.dtype, device=heard.device)
    factor = torch.linalg.cholesky_ex(identity + heard @ heard.mH).L
    return torch.linalg.solve_triangular(factor, identity, upper=False).to(rx.dtype)
