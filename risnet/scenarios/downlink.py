"""Random downlinks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch

from risnet.scenarios.distribution import Distribution
from risnet.scenarios.pairs import rician
from risnet.scenarios.places import PathLoss, Region, array_response, path_amplitude, placing, points
from risnet.support.checks import number, whole
from risnet.support.limits import check_size
from risnet.support.phasors import phasor
from risnet.support.randomness import gaussian
from risnet.support.units import dbm_to_watts
from risnet.surfaces.layout import array_shape
from risnet.systems.downlink import Downlink


@dataclass(frozen=True)
class DownlinkScenario(Distribution[Downlink]):
    """A distribution of downlinks. The defaults are the site of Jiang, Cheng and Yu (2021).

    The surface lies in the (y, z) plane at the origin, and the base station's antennas along x, half a wavelength
    apart. Both hops are Rician, and their lines of sight have no random phase. Lengths are in metres.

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

    >>> DownlinkScenario().sample(10, generator=0)
    Downlink(batch=[10], M=8, K=3, N=100, direct=True, complex64)
    """

    users: int = 3
    antennas: int = 8
    elements: int | Sequence[int] = 100
    base_station: Sequence[float] = (100, -100, 0)
    rx_region: Region = ((5, 35), (-35, 35), -20)
    rx_positions: Sequence[Sequence[float]] | None = None
    rician_factor: float = 10.0
    path_loss: PathLoss = (30, 22)
    direct_loss: PathLoss | None = (32.6, 36.7)
    power_dbm: float = 20.0
    noise_dbm: float = -85.0

    def __post_init__(self) -> None:
        check_size(whole("users", self.users, 1), math.prod(self.shape), whole("antennas", self.antennas, 1))
        number("rician_factor", self.rician_factor, 0)
        number("power_dbm", self.power_dbm, -300, 300)
        number("noise_dbm", self.noise_dbm, -400, 300)
        placing("rx", self.rx_region, self.rx_positions, self.users)
        points("base_station", [self.base_station], 1)
        for name in ("path_loss", "direct_loss")[: 1 + (self.direct_loss is not None)]:
            path_amplitude(name, getattr(self, name), torch.ones((), device="cpu"))

    @property
    def shape(self) -> tuple[int, int]:
        """(elements a row, rows)."""
        return array_shape(self.elements)

    @property
    def entries(self) -> int:
        return (self.users + self.antennas) * math.prod(self.shape) + self.users * self.antennas

    def draw(self, samples: int, rng: torch.Generator, dtype: torch.dtype, direct_rng: torch.Generator) -> Downlink:
        station = torch.tensor(self.base_station, dtype=torch.float64, device=rng.device)
        users = placing("rx", self.rx_region, self.rx_positions, self.users)(samples, rng)

        def hop(sight: torch.Tensor, distance: torch.Tensor) -> torch.Tensor:
            amplitude = path_amplitude("path_loss", self.path_loss, distance)
            return (amplitude * rician(sight, self.rician_factor, rng)).to(dtype)

        heading, distance = station / station.norm(), users.norm(dim=-1, keepdim=True)
        steering = phasor(-math.pi * heading[0] * torch.arange(self.antennas, device=rng.device))
        sight = steering.unsqueeze(-1) * array_response(heading, self.shape).conj()
        tx = hop(sight.expand(samples, -1, -1), station.norm())
        rx, direct = hop(array_response(users / distance, self.shape), distance), None
        if self.direct_loss is not None:
            around = path_amplitude("direct_loss", self.direct_loss, (users - station).norm(dim=-1, keepdim=True))
            direct = (around * gaussian((samples, self.users, self.antennas), direct_rng)).to(dtype)
        return Downlink(tx, rx, direct, dbm_to_watts(self.power_dbm), dbm_to_watts(self.noise_dbm))
