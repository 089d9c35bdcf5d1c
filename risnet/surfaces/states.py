"""The finite sets of states that an element can be in."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from risnet.support.blocks import made_once
from risnet.support.checks import whole
from risnet.support.phasors import phasor, squared

MAX_BITS = 16
NEIGHBOURS = 12  # the most states that a search tries for an element at a time
BLOCK = 2**20  # distances to states that are held at once


def phase_index(v: Tensor, bits: int) -> Tensor:
    """Each element's m, from 0 to 2^bits - 1, of the nearest grid point exp(2 pi j m / 2^bits).

    >>> phase_index(torch.tensor([1, 1j, -1, -1j]), bits=2).tolist()
    [0, 1, 2, 3]
    """
    levels = 2 ** whole("bits", bits, 1, MAX_BITS)
    return (v.angle() * (levels / (2 * math.pi))).round().long() % levels


class Grid:
    """The 2^bits even phases. They are `measured` if they stand for two measured states, moved to +1 and -1."""

    groups: Tensor | None = None

    def __init__(self, bits: int, measured: bool = False) -> None:
        self.measured = measured
        self.bits, self.count = bits, 2 ** whole("bits", bits, 1, MAX_BITS)

    def nearest(self, point: Tensor) -> Tensor:
        """The state `[..., N]` nearest to each entry."""
        return phase_index(point, self.bits)

    def at(self, state: Tensor, dtype: torch.dtype) -> Tensor:
        """The point of the states `[..., N]`."""
        return _even_phases(self.count, dtype, state.device)[state]

    def neighbours(self, state: Tensor) -> Tensor:
        """`[B, C, N]`: the states worth trying next."""
        return torch.stack([state + 1, state - 1][: self.bits], 1) % self.count


@made_once
def _even_phases(count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return phasor(torch.arange(count, dtype=torch.float64, device=device) * (2 * math.pi / count)).to(dtype)


class Table(Grid):
    """Any states, `[N, S]`. With `groups`, `[N]`, the elements of a group are always in the same one."""

    measured = True

    def __init__(self, points: Tensor, groups: Tensor | None = None) -> None:
        self.points, self.groups, self.count = points, groups, points.shape[-1]
        self.rows = torch.arange(len(points), device=points.device)
        if groups is None and self.count > NEIGHBOURS + 1:
            self.near = None  # where each element has states of its own, they are found as they are needed
            if points.stride(0) == 0:
                nearest = [
                    (rows.unsqueeze(-1) - points[0]).abs().topk(NEIGHBOURS + 1, largest=False).indices
                    for rows in points[0].split(256)
                ]
                self.near = torch.cat(nearest)[:, 1:].expand(len(points), -1, -1)
        else:
            states = torch.arange(self.count, device=points.device)
            others = (states.unsqueeze(-1) + states[min(1, self.count - 1) :]) % self.count
            self.near = others.expand(len(points), -1, -1)

    def nearest(self, point: Tensor) -> Tensor:
        return torch.cat([distance.argmin(-1) for distance in self._distances(point)]).view(point.shape)

    def _distances(self, point: Tensor) -> Iterator[Tensor]:
        """`[B, N, S]`, a few samples at a time, since many states would make the whole too large."""
        points = self.points.to(point.dtype)
        for part in point.reshape(-1, point.shape[-1]).split(max(1, BLOCK // points.numel())):
            distance = squared(part.unsqueeze(-1) - points)
            if self.groups is not None:
                distance = torch.zeros_like(distance).index_add(-2, self.groups, distance)[..., self.groups, :]
            yield distance

    def at(self, state: Tensor, dtype: torch.dtype) -> Tensor:
        return self.points[self.rows, state].to(dtype)

    def neighbours(self, state: Tensor) -> Tensor:
        if self.near is not None:
            return self.near[self.rows, state].mT
        distances = self._distances(self.points[self.rows, state])
        return torch.cat([distance.topk(NEIGHBOURS + 1, largest=False).indices[..., 1:] for distance in distances]).mT


def enclosing_circle(points: Tensor) -> tuple[Tensor, Tensor]:
    """The centre and radius of the circle that best matches how far the points `[..., S]` reach in each direction."""
    directions = phasor(torch.arange(64, dtype=torch.float64, device=points.device) * (math.pi / 32))
    pieces = directions.conj().split(max(1, BLOCK // points.numel()))
    reach = torch.cat([(points.unsqueeze(-1) * piece).real.amax(-2) for piece in pieces], -1)
    return 2 * (reach * directions).mean(-1, keepdim=True), reach.mean(-1, keepdim=True)
