"""Random downlinks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from risnet.scenarios.distribution import Distribution
from risnet.scenarios.places import PathLoss, Point, Points, Region, coordinates, path_amplitude, placing, points
from risnet.scenarios.site import Site
from risnet.support.checks import number, whole
from risnet.support.limits import check_arrays, check_size
from risnet.support.units import dbm_to_watts
from risnet.surfaces.layout import array_shape
from risnet.systems.downlink import Downlink
from risnet.systems.mimo import MimoDownlink
from risnet.systems.rates import by_user


@dataclass(frozen=True)
class DownlinkScenario(Site, Distribution[Downlink]):
    """A distribution of downlinks. The defaults are the site of Jiang, Cheng and Yu (2021).

    By default the surface lies in the (y, z) plane at the origin. The base station's antennas lie along x, and a user's
    along y, half a wavelength apart. Both hops are Rician, and their lines of sight have no random phase. Lengths are
    in metres. The further keywords are those of `Scenario`.

    Args:
        users: K.
        antennas: M.
        elements: N, laid out as near to a square as it divides; or `(per row, rows)`.
        base_station: its place, (x, y, z).
        rx_region: the box over which the users are uniform: for x, y and z, two ends or one value.
        rx_positions: `[K, 3]`, fixed places for the users in place of their region.
        rician_factor: line-of-sight power over scattered power, not in dB.
        path_loss: a hop's loss in dB, as (a, b) for a + b log10(distance), or as a function of the distance.
        direct_loss: the same for the direct links, which are Rayleigh; None if they are blocked.
        power_dbm: the base station's total power.
        noise_dbm: each user's noise.
        user_antennas: A, for a `MimoDownlink`.

    >>> DownlinkScenario().sample(10, generator=0)
    Downlink(batch=[10], M=8, K=3, N=100, direct=True, complex64)
    """

    users: int = 3
    antennas: int = 8
    elements: int | Sequence[int] = 100
    base_station: Point = (100, -100, 0)
    rx_region: Region = ((5, 35), (-35, 35), -20)
    rx_positions: Points | None = None
    rician_factor: float = 10.0
    path_loss: PathLoss = (30, 22)
    direct_loss: PathLoss | None = (32.6, 36.7)
    power_dbm: float = 20.0
    noise_dbm: float = -85.0
    user_antennas: int | None = None

    def __post_init__(self) -> None:
        check_size(whole("users", self.users, 1), math.prod(self.shape), whole("antennas", self.antennas, 1))
        number("rician_factor", self.rician_factor, 0)
        number("power_dbm", self.power_dbm, -300, 300)
        number("noise_dbm", self.noise_dbm, -400, 300)
        if self.user_antennas is not None:
            check_arrays(self.users, whole("user_antennas", self.user_antennas, 1))
            check_size(self.users * self.user_antennas, math.prod(self.shape), self.antennas)
        self._check_site(self.users)
        placing("rx", self.rx_region, self.rx_positions, self.users, self.surface_position)
        points("base_station", [self.base_station], 1, self.surface_position)
        self._warn_of_places("rx", self.rx_region, self.rx_positions, self.users, self.rician_factor > 0)
        self._warn_of_places("base_station", (), [self.base_station], 1, self.rician_factor > 0)
        for name in ("path_loss", "direct_loss")[: 1 + (self.direct_loss is not None)]:
            path_amplitude(name, getattr(self, name), torch.ones((), device="cpu"))

    @property
    def shape(self) -> tuple[int, int]:
        """(elements a row, rows)."""
        return array_shape(self.elements)

    @property
    def entries(self) -> int:
        rows = self.users * (self.user_antennas or 1)
        return math.prod(self.axes.values()) * ((rows + self.antennas) * math.prod(self.shape) + rows * self.antennas)

    def draw(self, samples: int, rng: torch.Generator, dtype: torch.dtype, direct_rng: torch.Generator) -> Downlink:
        station = coordinates("base_station", self.base_station).to(rng.device).view(1, 1, 3)
        station = self._spread(self._seen_from_surface(station))
        places = placing("rx", self.rx_region, self.rx_positions, self.users, self.surface_position)(samples, rng)
        users = self._moving(self._receivers(places), rng)
        x_axis, y_axis, _ = self._turned(torch.eye(3).to(station))

        tx = self._hop(station, self.antennas, -x_axis, -1, samples, rng).to(dtype)
        rx, direct = self._hop(users, self.user_antennas or 1, -y_axis, 1, samples, rng).to(dtype), None
        if self.direct_loss is not None:
            distance = (users - station).norm(dim=-1, keepdim=True).repeat_interleave(self.user_antennas or 1, -2)
            around = self._path("direct_loss", self.direct_loss, distance)
            direct = (around * self._scattered(samples, (rx.shape[-2], self.antennas), direct_rng, moves=True)).to(
                dtype
            )
        levels = dbm_to_watts(self.power_dbm), dbm_to_watts(self.noise_dbm)
        if self.user_antennas is None:
            return self._described(Downlink(tx, rx, direct, *levels))
        rows = by_user(rx, self.user_antennas), None if direct is None else by_user(direct, self.user_antennas)
        return self._described(MimoDownlink(tx, *rows, *levels))

    def _hop(
        self, places: Tensor, antennas: int, along: Tensor, sense: int, samples: int, rng: torch.Generator
    ) -> Tensor:
        """A row for each antenna of each terminal, whose places have spread batch axes.

        `sense` is 1 for the users. It is -1 for the base station, whose plane wave the site's convention conjugates.
        """
        amplitude, sight = self._ray(self.path_loss, places, antennas, along, sense)
        return amplitude * self._rician(sight, self.rician_factor, samples, rng, moves=sense > 0)
