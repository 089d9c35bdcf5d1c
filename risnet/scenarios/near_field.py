"""Close to a large surface a wave is not plane, and each element has its own distance from a terminal."""

import math

import torch
from torch import Tensor

from risnet.support.phasors import phasor, squared

WAVEFRONTS = ("plane", "spherical")
HARMLESS_PHASE = math.pi / 2  # if all elements' errors lie within this range, a plane wave loses at most 3 dB


def element_places(shape: tuple[int, int], pitch: float, like: Tensor) -> Tensor:
    """`[N, 3]`: in the order of `array_response`, `pitch` apart, around the surface's centre."""
    columns, rows = ((torch.arange(count).to(like) - (count - 1) / 2) * pitch for count in shape)
    z, y = torch.meshgrid(rows, columns, indexing="ij")
    return torch.stack([torch.zeros_like(y), y, z], -1).flatten(0, 1)


def own_distances(places: Tensor, offsets: Tensor) -> Tensor:
    """`[..., X]`: the lengths of `places + offsets`, for `[..., 3]` and `[X, 3]`, without forming those sums."""
    return (places.square().sum(-1, keepdim=True) + 2 * places @ offsets.T + offsets.square().sum(-1)).sqrt()


def plane_wave_loss_db(places: Tensor, shape: tuple[int, int], spacing: float) -> float:
    """The most that a beam for a plane wave loses on the true one, from any of the `places`, in wavelengths.

    Where a bound shows that it is under 3 dB, the answer is 0.
    """
    distance = places.norm(dim=-1, keepdim=True)
    radius = spacing * math.hypot(shape[0] - 1, shape[1] - 1) / 2
    if math.pi * radius**2 <= HARMLESS_PHASE * (float(distance.min()) - radius):
        return 0.0
    offsets = -element_places(shape, spacing, places)
    plane = distance + (places / distance.clamp_min(1e-9)) @ offsets.T
    overlap = phasor(2 * math.pi * (own_distances(places, offsets).nan_to_num() - plane)).mean(-1)
    return float(-10 * squared(overlap).min().log10())
