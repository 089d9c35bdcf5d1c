"""The response of a surface in its own (y, z) plane, the places of its users, and the loss on the way."""

import math
from collections.abc import Callable, Sequence
from itertools import product

import torch
from torch import Tensor

from risnet.support.arrays import as_tensor
from risnet.support.checks import number
from risnet.support.randomness import uniform

Region = Sequence[float | Sequence[float]]
Point = Sequence[float | Tensor] | Tensor  # (x, y, z); tensors may require a gradient
Points = Sequence[Point] | Tensor
ORIGIN = (0, 0, 0)
PathLoss = Sequence[float] | Callable[[Tensor], Tensor]


def array_response(directions: Tensor, shape: tuple[int, int]) -> Tensor:
    """The response `[..., N]` of a half-wavelength array to unit vectors `[..., 3]`.

    Element n sits in column n mod shape[0], along y, and in row n // shape[0], along z.
    """
    n = torch.arange(shape[0] * shape[1], device=directions.device)
    phase = math.pi * ((n % shape[0]) * directions[..., 1:2] + (n // shape[0]) * directions[..., 2:3])
    return torch.complex(phase.cos(), phase.sin())


def coordinates(name: str, value: object) -> Tensor:
    """In double precision, with the gradient of any tensor among them, as in `[x, 0, 10]`."""
    if isinstance(value, list | tuple) and any(isinstance(part, Tensor | list | tuple) for part in value):
        parts = [coordinates(name, part) for part in value]
        if len({part.shape for part in parts}) > 1:
            raise ValueError(f"{name} is not a rectangular array")
        return torch.stack([part.cpu() for part in parts])
    tensor = as_tensor(name, value)
    return tensor if tensor.is_complex() else tensor.double()


def points(name: str, value: object, count: int, surface: Point | None = ORIGIN) -> Tensor:
    """`value` as `[count, 3]`, or a ValueError. None of them may be the place of the `surface`."""
    places = coordinates(name, value)
    sound = not places.is_complex() and places.shape == (count, 3) and places.isfinite().all()
    if not sound or (surface is not None and coordinates("surface_position", surface).tolist() in places.tolist()):
        raise ValueError(f"{name} must be {count} finite point(s) (x, y, z) away from the surface, got {value!r}")
    return places


def placing(
    side: str, region: Region, positions: object, users: int, surface: Point
) -> Callable[[int, torch.Generator], Tensor]:
    """Check the `region` and `positions` of a `side`, and return what draws places `[samples, K, 3]` from them."""
    if positions is not None:
        fixed = points(f"{side}_positions", positions, users, surface)
        return lambda samples, rng: fixed.to(rng.device, torch.float64).expand(samples, -1, -1)
    spans = [span if isinstance(span, Sequence) else (span, span) for span in region] if _is_list(region) else []
    if len(spans) != 3 or any(len(span) != 2 for span in spans):
        raise ValueError(f"{side}_region must give two ends or one value for each of x, y and z, got {region!r}")
    ends = [[number(f"{side}_region", end) for end in span] for span in spans]
    if all(
        end == own
        for span, own in zip(ends, coordinates("surface_position", surface).tolist(), strict=True)
        for end in span
    ):
        raise ValueError(f"{side}_region is the place of the surface itself")

    def draw(samples: int, rng: torch.Generator) -> Tensor:
        first, last = torch.tensor(ends, dtype=torch.float64, device=rng.device).T
        ground = uniform((samples, users, 2), rng)
        height = uniform((samples, users, 1), rng) if ends[2][0] != ends[2][1] else ground[..., :1]
        return first + (last - first) * torch.cat([ground, height], -1)

    return draw


def extremes(region: Region, positions: object, surface: Point) -> Tensor:
    """`[count, 3]`: the checked `positions`; or the region's corners, and its sides' points nearest to the surface."""
    if positions is not None:
        return coordinates("positions", positions).detach().cpu()
    spans = [sorted(span) if isinstance(span, Sequence) else (span, span) for span in region]
    centre = coordinates("surface_position", surface).tolist()
    values = ({low, high, min(max(own, low), high)} for (low, high), own in zip(spans, centre, strict=True))
    return torch.tensor(list(product(*values)), dtype=torch.float64, device="cpu")


def path_amplitude(name: str, loss: PathLoss, distance: Tensor) -> Tensor:
    """The amplitude gain of a path whose loss in dB is loss[0] + loss[1] log10(distance), or loss(distance)."""
    if callable(loss):
        return 10 ** (-torch.as_tensor(loss(distance)) / 20)
    if not _is_list(loss) or len(loss) != 2:
        raise ValueError(f"{name} must be (dB at 1 m, dB a decade) or a function of the distance, got {loss!r}")
    return 10 ** (-(number(name, loss[0]) + number(name, loss[1]) * distance.log10()) / 20)


def _is_list(value: object) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str)
