"""What both scenarios share: the surface's place, the band, and the axes of draws, times and subcarriers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from risnet.scenarios.coupling import Ports, ports_of
from risnet.scenarios.motion import jakes_fading
from risnet.scenarios.near_field import WAVEFRONTS, element_places, own_distances, plane_wave_loss_db
from risnet.scenarios.places import (
    ORIGIN,
    PathLoss,
    Point,
    Region,
    array_response,
    coordinates,
    extremes,
    path_amplitude,
    points,
)
from risnet.support import combinations
from risnet.support.arrays import Array
from risnet.support.checks import number, one_of, whole
from risnet.support.combinations import check_combination
from risnet.support.errors import warn
from risnet.support.phasors import phasor
from risnet.support.randomness import gaussian, uniform
from risnet.surfaces.kinds import checked_behind
from risnet.systems.system import AnySystem

LIGHT_SPEED = 299_792_458.0
USUAL_CARRIER = 3.5e9  # in Hz; a scenario's path loss is that at this carrier
MOST_TAPS = 512
NOTABLE_LOSS_DB = 3


@dataclass(frozen=True, kw_only=True)
class Site:
    """The keywords of both scenarios. The batch is `[samples, draws, times, subcarriers]`, of those that are given.

    Args:
        draws: so many draws of the fading for each sample, whose terminals stay in their places.
        subcarriers: so many channels for each sample, evenly spread over the band.
        bandwidth: in Hz.
        delay_spread: in seconds; the root mean square of the exponential profile of each hop's scattered part.
        carrier: in Hz. Every path loses 20 log10(carrier / 3.5 GHz) dB more than its stated loss.
        spacing: of the surface's elements, in wavelengths at the carrier.
        surface_position: its centre, (x, y, z), in metres. Like `facing` and all positions, it may require a gradient.
        facing: the surface's normal, in degrees from +x toward +y.
        behind: the receivers that are behind a two-sided surface. Those that are drawn in front are mirrored in it.
        times: so many moments for each sample. Each receiver moves in a straight level line, in a direction of its own.
        interval: between those moments, in seconds.
        speed: of the receivers, in metres a second.
        mutual_coupling: "dipoles", for `risnet.dipole_impedances` at the `spacing`; or a scattering matrix `[N, N]`.
            The hops are made to agree with it, as `risnet.scenarios.coupling` explains.
        wavefront: "plane", or "spherical" for each element's own distance in the line of sight and in the path loss.
            Left out, it is "plane", with a warning where that would lose more than 3 dB.
    """

    draws: int | None = None
    subcarriers: int | None = None
    bandwidth: float = 20e6
    delay_spread: float = 50e-9
    carrier: float = USUAL_CARRIER
    spacing: float = 0.5
    surface_position: Point = ORIGIN
    facing: float | Tensor = 0.0
    behind: Sequence[int] | None = None
    times: int | None = None
    interval: float = 1e-3
    speed: float = 1.5
    mutual_coupling: Array | str | None = None
    wavefront: str | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """(elements a row, rows)."""
        raise NotImplementedError

    @property
    def _wavelength(self) -> float:
        return LIGHT_SPEED / self.carrier

    @cached_property
    def _ports(self) -> Ports | None:
        return None if self.mutual_coupling is None else ports_of(self.mutual_coupling, self.shape, self.spacing)

    @property
    def axes(self) -> dict[str, int]:
        """The sizes of the batch axes after the first, by name."""
        sizes = {"draw": self.draws, "time": self.times, "subcarrier": self.subcarriers}
        return {name: size for name, size in sizes.items() if size is not None}

    def _described(self, channel: AnySystem) -> AnySystem:
        """With its coupling, and with what its numbers do not show. The rows of `array_response` rise along z."""
        channel = channel if self._ports is None else self._ports.couple(channel)
        return channel.with_layout(self.shape, "bottom_left").with_axes(*self.axes)

    def _check_site(self, users: int) -> None:
        for name, size in self.axes.items():
            whole(f"{name}s", size, 1)
        number("carrier, in Hz,", self.carrier, 1e6)
        number("bandwidth, in Hz,", self.bandwidth, 1e3, self.carrier if self.subcarriers else math.inf)
        number("delay_spread, in seconds,", self.delay_spread, 0, 1e-3)
        number("spacing, in wavelengths,", self.spacing, 1e-3, 100)
        number("facing", self.facing.tolist() if isinstance(self.facing, Tensor) else self.facing)
        number("interval, in seconds,", self.interval, 1e-12, 1e4)
        number("speed, in metres a second,", self.speed, 0, 1e4)
        one_of("wavefront", "plane" if self.wavefront is None else self.wavefront, WAVEFRONTS)
        points("surface_position", [self.surface_position], 1, None)
        if max(checked_behind(self.behind) or (0,)) >= users:
            raise ValueError(f"behind={list(self.behind or ())} has an index that is not one of the {users} users")
        if self._ports is not None and self.behind:
            check_combination(combinations.MUTUAL_COUPLING, combinations.TWO_SIDED)

    def _warn_of_places(self, side: str, region: Region, positions: object, users: int, has_sight: bool) -> None:
        """Warn of a terminal that may be behind the surface or in its near field, unless it is meant to be."""
        name = side if side == "base_station" else f"{side}_region" if positions is None else f"{side}_positions"
        places = self._seen_from_surface(extremes(region, positions, self.surface_position)).detach()
        reach = self.speed * self.interval * (self.times - 1) if self.times and side == "rx" else 0
        name += ", with the receivers' motion," * (reach > 0)
        is_behind = places[:, 0] - reach < -1e-9
        is_behind = is_behind.any().expand(users) if positions is None else is_behind
        meant = checked_behind(self.behind) or () if side == "rx" else ()
        if any(is_behind[user] for user in range(users) if user not in meant):
            warn(
                f"{name} puts a terminal behind the surface, where a plain one does not reach; check facing and behind"
            )
        if self.wavefront is None and has_sight:
            level = places * places.new_tensor([1, 1, 0])
            nearest = places - level * (reach / level.norm(dim=-1, keepdim=True).clamp_min(1e-9)).clamp_max(1)
            loss = plane_wave_loss_db(torch.cat([places, nearest]) / self._wavelength, self.shape, self.spacing)
            if loss > NOTABLE_LOSS_DB:
                warn(
                    f"{name} puts a terminal in the surface's near field, where a plane wave loses up to {loss:.0f} "
                    'dB; give wavefront="spherical", or "plane" to keep these channels'
                )

    def _seen_from_surface(self, places: Tensor) -> Tensor:
        """Places `[..., 3]` in the surface's frame, whose x is its normal."""
        return self._turned(places - coordinates("surface_position", self.surface_position).to(places))

    def _turned(self, directions: Tensor) -> Tensor:
        """Directions `[..., 3]` in that frame."""
        angle = coordinates("facing", self.facing).to(directions).deg2rad()
        x, y, z = directions.unbind(-1)
        return torch.stack([x * angle.cos() + y * angle.sin(), y * angle.cos() - x * angle.sin(), z], -1)

    def _receivers(self, places: Tensor) -> Tensor:
        """The same for `[samples, K, 3]`, with those that are to be behind the surface put there."""
        seen, behind = self._seen_from_surface(places), list(checked_behind(self.behind) or ())
        mirrored = torch.zeros_like(seen[:1], dtype=torch.bool)
        mirrored[:, behind, 0] = True
        return torch.where(mirrored, -seen.abs(), seen)

    def _moving(self, places: Tensor, rng: torch.Generator) -> Tensor:
        """The receivers' places `[samples, K, 3]`, with spread batch axes, at each of the times."""
        if self.times is None:
            return self._spread(places)
        heading = 2 * math.pi * uniform(places.shape[:2], rng)
        velocity = self.speed * torch.stack([heading.cos(), heading.sin(), torch.zeros_like(heading)], -1)
        elapsed = torch.arange(self.times, dtype=torch.float64, device=places.device) * self.interval
        return self._spread(places) + self._spread(velocity) * elapsed.view(-1, *[1] * (2 + bool(self.subcarriers)))

    def _doppler(self, distance: Tensor) -> Tensor | float:
        """How far a line of sight has turned since the first time, for its lengths with spread batch axes."""
        if self.times is None:
            return 1.0
        return phasor(-2 * math.pi * self.carrier / LIGHT_SPEED * (distance - self._at_first(distance)))

    def _at_first(self, spread: Tensor) -> Tensor:
        return spread if self.times is None else spread.narrow(1 + list(self.axes).index("time"), 0, 1)

    def _spread(self, by_sample: Tensor) -> Tensor:
        """`[samples, ...]`, with axes of size 1 for the draws, times and subcarriers."""
        return by_sample[(slice(None), *[None] * len(self.axes))]

    def _offsets(self, like: Tensor) -> Tensor:
        """`[subcarriers]`: their distances from the carrier, in Hz. The one at `subcarriers // 2` is the carrier."""
        count = self.subcarriers or 1
        return (torch.arange(count, dtype=torch.float64, device=like.device) - count // 2) * (self.bandwidth / count)

    def _in_frequency(self, own_axes: int, like: Tensor) -> Tensor | float:
        """Each subcarrier's offset, shaped to broadcast against that many further axes."""
        return 0.0 if self.subcarriers is None else self._offsets(like).view(-1, *[1] * own_axes)

    def _squint(self, own_axes: int, like: Tensor) -> Tensor | float:
        """Each subcarrier's frequency over the carrier, shaped likewise."""
        return 1 + self._in_frequency(own_axes, like) / self.carrier

    def _response(self, directions: Tensor, shape: tuple[int, int]) -> Tensor:
        """The surface's, to unit vectors with spread batch axes. Its beams squint across the band."""
        squint = self._squint(directions.ndim - 1 - len(self.axes), directions)
        return array_response(directions * (2 * self.spacing * squint), shape)

    def _steering(self, headings: Tensor, along: Tensor, antennas: int) -> Tensor:
        """`[..., antennas, 1]`: the response of a terminal that lies `along` an axis, to spread unit vectors."""
        squint = self._squint(headings.ndim - len(self.axes), headings)
        antenna = torch.arange(antennas, device=headings.device).unsqueeze(-1)
        return phasor(math.pi * squint * (headings.unsqueeze(-2) @ along).unsqueeze(-1) * antenna)

    def _ray(self, loss: PathLoss, places: Tensor, antennas: int, along: Tensor, sense: int) -> tuple[Tensor, Tensor]:
        """A hop's amplitude, and its line of sight of unit modulus, with a row for each antenna of each terminal.

        The `places` have spread batch axes. A `sense` of -1 conjugates the surface's response to a plane wave.
        """
        distance = places.norm(dim=-1, keepdim=True)
        heading, centre = places / distance, distance.repeat_interleave(antennas, -2)
        if self.wavefront != "spherical":
            sight = self._steering(heading, along, antennas) * self._response(sense * heading.unsqueeze(-2), self.shape)
            return self._path("path_loss", loss, centre), sight.flatten(-3, -2) * self._doppler(centre)
        antenna = (torch.arange(antennas).to(places) - (antennas - 1) / 2) * (self._wavelength / 2)
        elements = element_places(self.shape, self.spacing * self._wavelength, places)
        offsets = (-antenna[:, None, None] * along - elements).flatten(0, 1)  # from each element
        own = own_distances(places, offsets)
        squint = self._squint(2, places)
        common = (self._at_first(heading) @ offsets[0]).unsqueeze(-1)  # so that a far terminal has the plane's phases
        sight = phasor(-2 * math.pi / self._wavelength * (squint * (own - distance) - common))
        own, sight = (x.unflatten(-1, (antennas, -1)).flatten(-3, -2) for x in (own, sight))
        return self._path("path_loss", loss, centre, own), sight * self._doppler(centre)

    def _path(self, name: str, loss: PathLoss, distance: Tensor, own: Tensor | None = None) -> Tensor:
        """A path's amplitude, for distances with spread batch axes. Across the band its phase turns with its delay.

        The loss follows each element's `own` distance, if those are given.
        """
        amplitude = path_amplitude(name, loss, distance if own is None else own) * (USUAL_CARRIER / self.carrier)
        return amplitude * self._delayed(distance / LIGHT_SPEED)

    def _delayed(self, seconds: Tensor) -> Tensor | float:
        if self.subcarriers is None:
            return 1.0
        return phasor(-2 * math.pi * self._in_frequency(seconds.ndim - 1 - len(self.axes), seconds) * seconds)

    def _delays(self, count: int, like: Tensor) -> Tensor:
        """So many equally strong echoes, at the quantiles of the exponential profile."""
        quantiles = -(1 - (torch.arange(count, dtype=torch.float64, device=like.device) + 0.5) / count).log()
        return quantiles * (self.delay_spread / quantiles.std(correction=0).clamp_min(1e-30) if count > 1 else 0)

    def _in_time(
        self, samples: int, own: Sequence[int], draw: Callable[[tuple[int, ...]], Tensor], moves: bool
    ) -> Tensor:
        """Gaussian fading, `[samples, draws, times, *own]`. `draw` gives independent copies of it, along given axes."""
        lead = (samples,) if self.draws is None else (samples, self.draws)
        if self.times is None or not moves:
            return draw(lead if self.times is None else (*lead, 1))
        turn = 2 * math.pi * self.speed * self.interval * self.carrier / LIGHT_SPEED
        fading = jakes_fading(self.times, turn, lambda count: draw((*lead, count)).flatten(len(lead) + 1))
        return fading.unflatten(-1, own)

    def _scattered(self, samples: int, own: Sequence[int], rng: torch.Generator, moves: bool) -> Tensor:
        """Rayleigh fading of unit power, with spread batch axes and then its `own`."""

        def over_the_band(lead: tuple[int, ...]) -> Tensor:
            if self.subcarriers is None:
                return gaussian((*lead, *own), rng)
            count = min(8 + math.ceil(8 * self.delay_spread * self.bandwidth), MOST_TAPS)
            taps = gaussian((*lead, count, math.prod(own)), rng) / math.sqrt(count)
            turns = phasor(-2 * math.pi * self._offsets(taps).unsqueeze(-1) * self._delays(count, taps))
            return (turns @ taps).unflatten(-1, own)

        return self._in_time(samples, (self.subcarriers, *own) if self.subcarriers else own, over_the_band, moves)

    def _rician(self, sight: Tensor, factor: float, samples: int, rng: torch.Generator, moves: bool) -> Tensor:
        """A line of sight of unit modulus, with `factor` times less power scattered, at unit mean power."""
        scattered = self._scattered(samples, sight.shape[1 + len(self.axes) :], rng, moves)
        return (math.sqrt(factor) * sight + scattered) / math.sqrt(1 + factor)
