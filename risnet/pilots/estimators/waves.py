"""Plane waves over a half-wavelength array, on a grid of spatial frequencies."""

import math

import torch
from torch import Tensor

from risnet.support.phasors import phasor


class Waves:
    """`density` waves for each element along each axis. Wave (p, q) is exp(2 pi j (p row / P + q column / Q))."""

    def __init__(self, shape: tuple[int, int], density: float, like: Tensor) -> None:
        self.size = shape[::-1]
        self.grid = self.grid_for(shape, density)
        places = [torch.arange(count, dtype=torch.float64, device=like.device) for count in self.size]
        self.by_row, self.by_column = (
            phasor(torch.outer(place, torch.arange(count, device=like.device)) * (2 * math.pi / count)).to(like.dtype)
            for place, count in zip(places, self.grid, strict=True)
        )
        centred = torch.meshgrid([place - place.mean() for place in places], indexing="ij")
        self.places = torch.stack(centred).flatten(1).to(like.real.dtype)  # [2, N], from the array's centre

    @staticmethod
    def grid_for(shape: tuple[int, int], density: float) -> tuple[int, int]:
        """(P, Q)."""
        rows, columns = (round(density * count) if count > 1 else 1 for count in shape[::-1])
        return rows, columns

    def frequency(self, index: Tensor) -> Tensor:
        """`[..., 2]`: the frequencies of the waves of those numbers, in radians an element."""
        rows, columns = self.grid
        step = self.places.new_tensor([2 * math.pi / rows, 2 * math.pi / columns])
        return torch.stack([index // columns, index % columns], -1) * step

    def seen_by(self, v: Tensor) -> Tensor:
        """sum_n v[n] wave[n] for every wave: `[..., N]` to `[..., P Q]`."""
        return _both_axes(v.unflatten(-1, self.size), self.by_row, self.by_column)

    def mixed(self, amplitudes: Tensor) -> Tensor:
        """The sum of the waves: `[..., P Q]` to `[..., N]`."""
        return _both_axes(amplitudes.unflatten(-1, self.grid), self.by_row.T, self.by_column.T, shrinking=True)


def _both_axes(x: Tensor, first: Tensor, second: Tensor, shrinking: bool = False) -> Tensor:
    """first^T x second, as two large products, with the transposes on the small side."""
    if shrinking:
        return ((x @ second).mT.contiguous() @ first).mT.flatten(-2)
    return ((x.mT.contiguous() @ first).mT.contiguous() @ second).flatten(-2)
