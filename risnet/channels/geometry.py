"""The paper's scene: a surface in the (y, z) plane at the origin, with users 20 m below it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from risnet.checks import whole

USER_HEIGHT = -20.0
NEAR, FAR = 5.0, 45.0


def array_shape(elements: int | Sequence[int]) -> tuple[int, int]:
    """(elements a row, rows). A plain count gives the most nearly square array of that size."""
    if isinstance(elements, Sequence) and not isinstance(elements, str):
        if len(elements) != 2:
            raise ValueError(f"elements must be a count or [per row, rows], got {list(elements)}")
        return whole("elements a row", elements[0], 1), whole("rows of elements", elements[1], 1)
    count = whole("elements", elements, 1)
    rows = next(r for r in range(math.isqrt(count), 0, -1) if count % r == 0)
    return count // rows, rows


def array_response(directions: Tensor, shape: tuple[int, int]) -> Tensor:
    """The response `[..., N]` of a half-wavelength array to unit vectors `[..., 3]`.

    Element n sits in column n mod shape[0], along y, and in row n // shape[0], along z.
    """
    n = torch.arange(shape[0] * shape[1], device=directions.device)
    phase = math.pi * ((n % shape[0]) * directions[..., 1:2] + (n // shape[0]) * directions[..., 2:3])
    return torch.complex(phase.cos(), phase.sin())


def place_users(uniform: Tensor, side: int) -> Tensor:
    """Positions `[..., 3]` in metres from draws `[..., 2]` in [0, 1); transmitters have `side` = -1."""
    x, y = (NEAR + (FAR - NEAR) * uniform).unbind(-1)
    return torch.stack([x, side * y, torch.full_like(x, USER_HEIGHT)], -1)


def path_amplitude(distance: Tensor) -> Tensor:
    """The amplitude gain of one hop, whose loss in power is 30 + 22 log10(distance) dB."""
    return 10 ** (-(30 + 22 * distance.log10()) / 20)
