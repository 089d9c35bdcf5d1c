"""The paper's random channel models."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from risnet.channels.channel import Channel
from risnet.channels.geometry import array_response, array_shape, path_amplitude, place_users
from risnet.channels.limits import check_size
from risnet.channels.units import dbm_to_watts
from risnet.checks import number, one_of, whole
from risnet.cores import sharing_cores

FADING_MODELS = ("rician", "line_of_sight", "rayleigh", "sparse")


@dataclass(frozen=True)
class Scenario:
    """A distribution of channels in the paper's geometry; the defaults are its main setting.

    Args:
        users: K, the number of pairs.
        elements: N, laid out as near to a square as it divides; or `(per row, rows)`.
        linear: put all N elements in one column, as the paper's phase-transition runs do.
        fading: "rician", "line_of_sight", "rayleigh" or "sparse". All have the same path loss.
        rician_factor: line-of-sight power over scattered power, not in dB.
        paths: paths a hop in the sparse model, at uniform azimuth and elevation.
        direct_db: mean power gain of the Rayleigh direct links, or None if they are blocked.
        power_dbm: each transmitter's power.
        noise_dbm: each receiver's noise.

    >>> Scenario(users=4, elements=36).sample(10, generator=0)
    Channel(batch=[10], K=4, N=36, direct=False, complex64)
    """

    users: int = 8
    elements: int | Sequence[int] = 144
    linear: bool = False
    fading: str = "rician"
    rician_factor: float = 10.0
    paths: int = 5
    direct_db: float | None = None
    power_dbm: float = 30.0
    noise_dbm: float = -100.0

    def __post_init__(self) -> None:
        check_size(whole("users", self.users, 1), math.prod(self.shape))
        one_of("fading", self.fading, FADING_MODELS)
        number("rician_factor", self.rician_factor, 0)
        whole("paths", self.paths, 1)
        number("power_dbm", self.power_dbm, -300, 300)
        number("noise_dbm", self.noise_dbm, -400, 300)
        if self.direct_db is not None:
            number("direct_db", self.direct_db)

    @property
    def shape(self) -> tuple[int, int]:
        """(elements a row, rows)."""
        shape = array_shape(self.elements)
        return (1, math.prod(shape)) if self.linear else shape

    @sharing_cores()
    def sample(
        self, samples: int, generator: torch.Generator | int = 0, dtype: torch.dtype = torch.complex64
    ) -> Channel:
        """Draw channels from a `torch.Generator`, on its device, or from a seed.

        Draws are made in double precision, so one seed gives the same channels in either dtype.
        """
        rng = as_generator(generator)
        size = (whole("samples", samples), self.users)
        tx, rx = (self._hop(size, side, rng).to(dtype.to_complex()) for side in (-1, 1))
        direct = None
        if self.direct_db is not None:
            direct = (10 ** (self.direct_db / 20) * gaussian((*size, self.users), rng)).to(tx.dtype)
        return Channel(tx, rx, direct, dbm_to_watts(self.power_dbm), dbm_to_watts(self.noise_dbm))

    def _hop(self, size: tuple[int, int], side: int, rng: torch.Generator) -> Tensor:
        position = place_users(_uniform((*size, 2), rng), side)
        distance = position.norm(dim=-1, keepdim=True)
        return path_amplitude(distance) * self._fading(position / distance, rng)

    def _fading(self, direction: Tensor, rng: torch.Generator) -> Tensor:
        size = direction.shape[:-1]
        if self.fading == "sparse":
            azimuth, elevation = math.pi * (_uniform((2, *size, self.paths), rng) - 0.5)
            rays = [azimuth.cos() * elevation.cos(), azimuth.sin() * elevation.cos(), elevation.sin()]
            amplitudes = gaussian((*size, 1, self.paths), rng) / math.sqrt(self.paths)
            return (amplitudes @ array_response(torch.stack(rays, -1), self.shape)).squeeze(-2)
        sight = array_response(direction, self.shape)
        if self.fading == "line_of_sight":
            return sight
        factor = 0.0 if self.fading == "rayleigh" else self.rician_factor
        return (math.sqrt(factor) * sight + gaussian(sight.shape, rng)) / math.sqrt(1 + factor)


def as_generator(source: torch.Generator | int) -> torch.Generator:
    """A seed gets a CPU generator of its own, so that the global random state is left alone."""
    return source if isinstance(source, torch.Generator) else torch.Generator().manual_seed(whole("seed", source))


def gaussian(shape: Sequence[int], rng: torch.Generator) -> Tensor:
    """Independent CN(0, 1) entries in double precision."""
    return torch.randn(tuple(shape), generator=rng, dtype=torch.complex128, device=rng.device)


def _uniform(shape: Sequence[int], rng: torch.Generator) -> Tensor:
    return torch.rand(tuple(shape), generator=rng, dtype=torch.float64, device=rng.device)
