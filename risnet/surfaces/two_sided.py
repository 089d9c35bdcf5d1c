"""Two-sided (STAR) elements, which reflect v to the users in front and pass `transmission` on to those behind.

Both kinds are a surface of 2N coefficients, in which each user sees its own mix of the two halves.
"""

from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, Self

import torch
from torch import Tensor

from risnet.support.phasors import complex_pairs, project, squared
from risnet.surfaces.geometry import MOST_GAIN, Geometry
from risnet.surfaces.paths import Hops, Paths


@dataclass(frozen=True)
class TwoSided(Geometry):
    """With no user behind it, this surface is a plain one. The two subclasses serve the other cases."""

    name = "a two-sided surface"
    behind: tuple[int, ...]
    users: int = 0

    def fitted(self, paths: Paths, users: int) -> Self:
        if max(self.behind, default=0) >= users:
            raise ValueError(f"behind has the index {max(self.behind)}, but the users are 0 to {users - 1}")
        return replace(self, users=users)

    def setting_from(self, start: Any) -> Tensor:
        return self.nearest(start.v)

    @property
    def features(self) -> int:
        return 4

    def setting_of_numbers(self, numbers: Tensor) -> Tensor:
        """Each element gives v and then its transmission. Zeros split the power evenly."""
        v, transmission = complex_pairs(numbers).unbind(-1)
        is_zero = (v.abs() + transmission.abs()).detach() < 1e-12
        return self.setting_from(SimpleNamespace(v=v + is_zero, transmission=transmission + 1j * is_zero))

    def parts(self, setting: Tensor) -> dict[str, Tensor]:
        return self._parts(setting, torch.zeros_like(setting))

    @staticmethod
    def reflected(paths: Paths, answer: Any) -> Tensor:
        if answer.behind is None:
            raise ValueError("a solution with a transmission also needs behind, a mask [..., K] of the users behind")
        front, back = paths.reflect(answer.v), paths.reflect(answer.transmission)
        behind = answer.behind.repeat_interleave(front.shape[-2] // answer.behind.shape[-1], -1)
        return torch.where(behind.unsqueeze(-1), back, front)

    @staticmethod
    def makes_power(answer: Any) -> bool:
        return bool((squared(answer.v) + squared(answer.transmission) > MOST_GAIN).any())

    @staticmethod
    def passive(answer: Any) -> dict[str, Tensor]:
        scale = (squared(answer.v) + squared(answer.transmission)).clamp_min(1).rsqrt()
        return {"v": answer.v * scale, "transmission": answer.transmission * scale}

    def _mask(self, like: Tensor) -> Tensor:
        return torch.tensor([user in self.behind for user in range(self.users)], device=like.device)

    def _parts(self, v: Tensor, transmission: Tensor) -> dict[str, Tensor]:
        return {"v": v, "transmission": transmission, "behind": self._mask(v).expand(len(v), -1)}

    def _doubled(self, paths: Paths, front: tuple[float, float], back: tuple[float, float]) -> Paths:
        like = paths.rx if isinstance(paths, Hops) else paths.cascaded[..., 0, :]
        behind = self._mask(like).repeat_interleave(like.shape[-2] // self.users)
        return paths.copied(like.new_tensor([front, back])[behind.long()])

    def _halves(self, start: Any) -> tuple[Tensor, Tensor]:
        """A start that only reflects passes a little on, or the users behind would have no gradient."""
        return start.v, 0.1j * start.v if start.transmission is None else start.transmission


class CoupledSides(TwoSided):
    """v = cos(a) exp(jb) and transmission = j sin(a) exp(jb).

    Their sum and their difference are two free phasors. So this is an ideal surface, and every solver serves it.
    """

    def paths(self, paths: Paths) -> Paths:
        return self._doubled(paths, front=(0.5, 0.5), back=(0.5, -0.5))

    def setting_from(self, start: Any) -> Tensor:
        v, transmission = self._halves(start)
        return self.nearest(torch.cat([v + transmission, v - transmission], -1))

    def parts(self, setting: Tensor) -> dict[str, Tensor]:
        total, difference = setting.chunk(2, -1)
        return self._parts((total + difference) / 2, (total - difference) / 2)


class FreeSides(TwoSided):
    """Each element's (v, transmission) is a unit vector of two complex numbers, which has three ways to move."""

    def paths(self, paths: Paths) -> Paths:
        return self._doubled(paths, front=(1, 0), back=(0, 1))

    def parameters(self, coefficients: int) -> int:
        return 3 * coefficients // 2

    def setting_from(self, start: Any) -> Tensor:
        return self.nearest(torch.cat(self._halves(start), -1))

    def parts(self, setting: Tensor) -> dict[str, Tensor]:
        return self._parts(*setting.chunk(2, -1))

    def nearest(self, setting: Tensor) -> Tensor:
        pairs = setting.unflatten(-1, (2, -1))
        power = squared(pairs).sum(-2, keepdim=True)
        return torch.where(power > 1e-36, pairs * (power + 1e-37).rsqrt(), project(pairs) * 0.5**0.5).flatten(-2)

    def move(self, setting: Tensor, step: Tensor) -> Tensor:
        turn, real, imaginary = step.unflatten(-1, (3, 1, -1)).unbind(-3)
        length = (1 + turn**2 + real**2 + imaginary**2).rsqrt()
        along, across = torch.complex(length, turn * length), torch.complex(real * length, imaginary * length)
        return (along * setting.unflatten(-1, (2, -1)) + across * _orthogonal(setting)).flatten(-2)

    def gradient(self, setting: Tensor, pull: Tensor) -> Tensor:
        along, across = _dot(pull, setting), _dot(pull, _orthogonal(setting).flatten(-2))
        return torch.cat([-along.imag, across.real, -across.imag], -1)

    def jacobian(self, setting: Tensor, columns: Tensor, scale: Tensor) -> Tensor:
        along, across = (_dot(columns.mT, x.unsqueeze(1)).mT for x in (setting, _orthogonal(setting).flatten(-2)))
        return torch.cat([1j * along, across, 1j * across], 1).contiguous() * scale.unsqueeze(-1)

    def concavity(self, setting: Tensor, pull: Tensor) -> Tensor:
        return _dot(pull, setting).real.tile(3)


def _orthogonal(setting: Tensor) -> Tensor:
    """`[..., 2, N]`: each element's unit vector at a right angle to its own."""
    v, transmission = setting.conj().chunk(2, -1)
    return torch.stack([-transmission, v], -2)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    """Element by element, `[..., 2N]` to `[..., N]`."""
    return torch.add(*(first * second).chunk(2, -1))
