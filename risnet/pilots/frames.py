"""What a frame of pilots measures, and what is known of a system before any."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from risnet.support.arrays import Array, coefficients, complex_dtype, per_user, require, require_finite
from risnet.support.limits import check_bytes, check_size
from risnet.support.modes import numerics
from risnet.support.randomness import Seed, as_generator, gaussian
from risnet.surfaces.layout import checked_shape
from risnet.systems.channel import Channel
from risnet.systems.downlink import Downlink
from risnet.systems.system import System, check_channel


def measure(channel: System, patterns: Array, generator: Seed = None, pilot_power: Array | None = None) -> Tensor:
    """Simulate frames: the surface holds a pattern while K orthogonal pilots of K symbols are sent.

    That yields every gain of the pairs, `[..., F, K, K]`, or a downlink's H, `[..., F, K, M]`, in physical amplitude.
    Each has an independent complex Gaussian error of variance noise / (K pilot_power).

    Args:
        channel: any batch shape `[...]`.
        patterns: what the elements reflect, `[F, N]` or `[..., F, N]`. One pattern `[N]` gives no frame axis.
        generator: a `torch.Generator`, a seed, or None for torch's global generator.
        pilot_power: in watts, shaped as the channel's `power`, which it defaults to.
    """
    check_channel(channel)
    v = coefficients(patterns).to(channel.device)
    if v.ndim == 1:
        return measure(channel, v.unsqueeze(0), generator, pilot_power).squeeze(-3)
    sizes = zip(reversed(v.shape[:-2]), reversed(channel.batch_shape), strict=False)
    if v.shape[-1:] != (channel.elements,) or any(a != b and 1 not in (a, b) for a, b in sizes):
        wanted = ", ".join(map(str, [*channel.batch_shape, "F", channel.elements]))
        raise ValueError(f"patterns must have the shape [F, N] or [..., F, N] = [{wanted}], got {list(v.shape)}")
    require_finite("patterns", v, v.ndim - 2)
    channel = channel.to(torch.promote_types(channel.dtype, complex_dtype(v)))
    frames = math.prod(np.broadcast_shapes(v.shape[:-1], (*channel.batch_shape, 1)))
    check_bytes("the frames", frames * channel.users * channel.senders * channel.dtype.itemsize)
    deviation = RadioSetup.of(channel, pilot_power).deviation.unflatten(0, (*channel.batch_shape, 1))
    with numerics(channel.device):
        v = v.to(channel.dtype)
        if channel.tx is None or channel.rx is None or v.shape[-2] > channel.senders:  # whichever takes less memory
            gains = (v @ channel.cascaded.flatten(-3, -2).mT).unflatten(-1, deviation.shape[-2:])
        else:
            heard = v.unsqueeze(-2) * channel.rx.unsqueeze(-3)
            gains = (heard.flatten(-3, -2) @ channel.tx.mT).unflatten(-2, heard.shape[-3:-1])
        errors = gaussian(gains.shape, as_generator(generator)).to(gains.device) * deviation
        return gains + channel.direct_or_zero().unsqueeze(-3) + errors.to(gains.dtype)


@dataclass(frozen=True)
class RadioSetup:
    """A flat batch's sizes and levels. Estimators work in units of `deviation`, where each error has variance 1."""

    elements: int
    downlink: bool
    direct: bool
    shape: tuple[int, int] | None
    dtype: torch.dtype
    power: Tensor  # [B, J]; a base station's total stands in every column
    pilot_power: Tensor  # [B, J]
    noise: Tensor  # [B, K]

    @classmethod
    def checked(
        cls,
        like: Tensor,
        elements: int,
        downlink: bool,
        direct: bool,
        shape: Sequence[int] | None,
        power: Array,
        noise: Array,
        pilot_power: Array | None,
    ) -> Self:
        """From a user's arguments, for frames `like` this one, `[..., K, J]`."""
        *batch, users, senders = like.shape
        check_size(users, elements, senders)

        def sent(name: str, watts: Array) -> Tensor:
            level = per_user(name, watts, (*batch,) if downlink else (*batch, senders), like.device)
            return (level.unsqueeze(-1) if downlink else level).expand(*batch, senders).reshape(-1, senders)

        power = sent("power", power)
        pilots = power if pilot_power is None else sent("pilot_power", pilot_power)
        noise = per_user("noise", noise, (*batch, users), like.device).reshape(-1, users)
        require(pilots > 0, "pilot_power, which defaults to power, must be positive", 0)
        require(noise > 0, "noise must be positive, but is zero", 0)
        layout = checked_shape(shape, elements)
        return cls(elements, downlink, direct, layout, complex_dtype(like), power, pilots, noise)

    @classmethod
    def of(cls, channel: System, pilot_power: Array | None = None) -> Self:
        """All that may be known of `channel` without pilots."""
        kind = isinstance(channel, Downlink), channel.direct is not None
        frame = channel.direct_or_zero()
        return cls.checked(frame, channel.elements, *kind, None, channel.power, channel.noise, pilot_power)

    @property
    def users(self) -> int:
        """K."""
        return self.noise.shape[-1]

    @property
    def senders(self) -> int:
        """J."""
        return self.power.shape[-1]

    def shape_after(self, frames: int) -> tuple[int, int] | None:
        """`shape`, once the frames can tell a true line of sight from a false one. All antennas show the same one."""
        return self.shape if frames * (1 if self.downlink else self.users) >= 10 else None

    @cached_property
    def deviation(self) -> Tensor:
        """`[B, K, J]`: of a measured gain's error."""
        return (self.noise.unsqueeze(-1) / (self.users * self.pilot_power.unsqueeze(-2))).sqrt()

    @cached_property
    def _blank(self) -> System:
        kind, power = (Downlink, self.power[:, 0]) if self.downlink else (Channel, self.power)
        return kind.from_cascaded(
            torch.zeros_like(self.deviation, dtype=self.dtype).unsqueeze(-1), None, power, self.noise
        )

    def system(self, cascaded: Tensor, direct: Tensor, variance: Tensor) -> System:
        """An estimate in physical units, from parts in units of `deviation`.

        The links may lie along one axis. Without `self.direct`, the direct ones are dropped.
        """
        scale = self.deviation.to(self.dtype.to_real())
        cascaded = cascaded.reshape(*scale.shape, self.elements) * scale.unsqueeze(-1)
        system = self._blank.with_paths(cascaded, direct.reshape_as(scale) * scale if self.direct else None)
        system.uncertainty = variance.reshape(len(scale), self.users, -1) * self.deviation**2
        return system
