"""Random channel models, in the paper's geometry or your own."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from risnet.scenarios.distribution import Distribution
from risnet.scenarios.places import PathLoss, Points, Region, path_amplitude, placing
from risnet.scenarios.site import LIGHT_SPEED, USUAL_CARRIER, Site
from risnet.support.checks import flag, number, one_of, whole
from risnet.support.limits import check_arrays, check_size
from risnet.support.randomness import gaussian, uniform
from risnet.support.units import dbm_to_watts
from risnet.surfaces.layout import array_shape
from risnet.systems.channel import Channel
from risnet.systems.mimo_pairs import MimoChannel
from risnet.systems.rates import by_user

FADING_MODELS = ("rician", "line_of_sight", "rayleigh", "sparse")


@dataclass(frozen=True)
class Scenario(Site, Distribution[Any]):
    """A distribution of channels; the defaults are the paper's main setting.

    By default the surface lies in the (y, z) plane at the origin. Lengths are in metres. The keywords `draws`,
    `subcarriers`, `bandwidth`, `delay_spread`, `carrier`, `spacing`, `surface_position`, `facing`, `behind`, `times`,
    `interval`, `speed`, `mutual_coupling` and `wavefront` are explained in `risnet.scenarios.site.Site`.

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
        tx_region: the box over which the transmitters are uniform: for x, y and z, two ends or one value.
        rx_region: the same for the receivers.
        tx_positions: `[K, 3]`, fixed places for the transmitters in place of their region.
        rx_positions: the same for the receivers.
        path_loss: a hop's loss in dB, as (a, b) for a + b log10(distance), or as a function of the distance.
        antennas: M, of each transmitter. This or `user_antennas` gives a `MimoChannel`. The other is then 1.
        user_antennas: A, of each receiver. Each terminal's antennas lie along y, half a wavelength apart.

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
    tx_region: Region = ((5, 45), (-5, -45), -20)
    rx_region: Region = ((5, 45), (5, 45), -20)
    tx_positions: Points | None = None
    rx_positions: Points | None = None
    path_loss: PathLoss = (30, 22)
    antennas: int | None = None
    user_antennas: int | None = None

    def __post_init__(self) -> None:
        flag("linear", self.linear)
        check_size(whole("users", self.users, 1), math.prod(self.shape))
        sending, hearing = (
            whole(name, x, 1) for name, x in zip(("antennas", "user_antennas"), self._arrays, strict=True)
        )
        check_arrays(self.users, hearing, sending, math.prod(self.shape))
        one_of("fading", self.fading, FADING_MODELS)
        number("rician_factor", self.rician_factor, 0)
        whole("paths", self.paths, 1)
        number("power_dbm", self.power_dbm, -300, 300)
        number("noise_dbm", self.noise_dbm, -400, 300)
        if self.direct_db is not None:
            number("direct_db", self.direct_db)
        path_amplitude("path_loss", self.path_loss, torch.ones((), device="cpu"))
        self._check_site(self.users)
        has_sight = self.fading == "line_of_sight" or (self.fading == "rician" and self.rician_factor > 0)
        for side in ("tx", "rx"):
            self._placing(side)
            region, positions = getattr(self, f"{side}_region"), getattr(self, f"{side}_positions")
            self._warn_of_places(side, region, positions, self.users, has_sight)

    @property
    def shape(self) -> tuple[int, int]:
        """(elements a row, rows)."""
        shape = array_shape(self.elements)
        return (1, math.prod(shape)) if self.linear else shape

    @property
    def _arrays(self) -> tuple[int, int]:
        """M and A."""
        return 1 if self.antennas is None else self.antennas, 1 if self.user_antennas is None else self.user_antennas

    @property
    def entries(self) -> int:
        hops, direct = sum(self._arrays) * math.prod(self.shape), self.users * math.prod(self._arrays)
        return math.prod(self.axes.values()) * self.users * (hops + direct)

    def draw(self, samples: int, rng: torch.Generator, dtype: torch.dtype, direct_rng: torch.Generator) -> Any:
        senders = self._spread(self._seen_from_surface(self._placing("tx")(samples, rng)))
        sending, hearing = self._arrays
        tx = self._hop(senders, sending, rng, moves=False).to(dtype)
        receivers = self._moving(self._receivers(self._placing("rx")(samples, rng)), rng)
        rx, direct = self._hop(receivers, hearing, rng, moves=True).to(dtype), None
        if self.direct_db is not None:
            amplitude = 10 ** (self.direct_db / 20) * (USUAL_CARRIER / self.carrier)
            distance = (receivers.unsqueeze(-2) - senders.unsqueeze(-3)).norm(dim=-1)
            fading = self._scattered(samples, (self.users, self.users, hearing, sending), direct_rng, moves=True)
            direct = (amplitude * self._delayed(distance[..., None, None] / LIGHT_SPEED) * fading).to(dtype)
        levels = dbm_to_watts(self.power_dbm), dbm_to_watts(self.noise_dbm)
        if self.antennas is None and self.user_antennas is None:
            return self._described(Channel(tx, rx, None if direct is None else direct[..., 0, 0], *levels))
        return self._described(MimoChannel(by_user(tx, sending), by_user(rx, hearing), direct, *levels))

    def _placing(self, side: str) -> Callable[[int, torch.Generator], Tensor]:
        region, positions = getattr(self, f"{side}_region"), getattr(self, f"{side}_positions")
        return placing(side, region, positions, self.users, self.surface_position)

    def _hop(self, position: Tensor, antennas: int, rng: torch.Generator, moves: bool) -> Tensor:
        """A row for each antenna of each terminal, whose places have spread batch axes."""
        y_axis = self._turned(torch.eye(3).to(position))[1]
        amplitude, fading = self._ray(self.path_loss, position, antennas, -y_axis, 1)
        if self.fading == "sparse":
            fading = self._sparse(len(position), antennas, rng, moves)
        elif self.fading != "line_of_sight":
            fading = self._rician(fading, self.rician_factor * (self.fading == "rician"), len(position), rng, moves)
        return (amplitude * fading).expand(len(position), *self.axes.values(), -1, -1).contiguous()

    def _sparse(self, samples: int, antennas: int, rng: torch.Generator, moves: bool) -> Tensor:
        """A sample's rays keep their directions and delays. Each draw gives them new amplitudes, which fade in time."""
        azimuth, elevation = math.pi * (uniform((2, samples, self.users, self.paths), rng) - 0.5)
        rays = torch.stack([azimuth.cos() * elevation.cos(), azimuth.sin() * elevation.cos(), elevation.sin()], -1)
        own = (*[1] * bool(self.subcarriers), self.users, 1, self.paths)
        amplitudes = self._in_time(samples, own, lambda lead: gaussian((*lead, *own), rng), moves)
        amplitudes = amplitudes / math.sqrt(self.paths)
        delayed = amplitudes * self._delayed(self._spread(self._delays(self.paths, rays).view(1, 1, 1, -1)))
        if antennas > 1:  # each ray also has a direction of its own at the terminal
            cosines = (math.pi * uniform((samples, self.users, self.paths, 1), rng)).cos()
            delayed = delayed * self._steering(self._spread(cosines), cosines.new_ones(1), antennas).squeeze(-1).mT
        return (delayed @ self._response(self._spread(rays), self.shape)).flatten(-3, -2)
