"""What is known of a system before any frame."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from risnet.pilots.radios.feedback import check_feedback
from risnet.support.arrays import Array, complex_dtype, per_user, require
from risnet.support.checks import flag
from risnet.support.limits import check_size
from risnet.surfaces.layout import checked_shape
from risnet.systems.channel import Channel
from risnet.systems.downlink import Downlink
from risnet.systems.system import System


@dataclass(frozen=True)
class RadioSetup:
    """A flat batch's sizes and levels. Estimators work in units of `deviation`, where each error has variance 1."""

    elements: int
    downlink: bool
    direct: bool | None  # None if the frames are to tell
    shape: tuple[int, int] | None
    dtype: torch.dtype
    power: Tensor  # [B, J]; a base station's total stands in every column
    pilot_power: Tensor  # [B, J]
    noise: Tensor  # [B, K]
    feedback: str = "gain"
    infers_noise: bool = False  # then `noise` is only a stand-in, until `rescaled` gives it its size

    @classmethod
    def checked(
        cls,
        like: Tensor,
        elements: int,
        downlink: bool,
        direct: bool | None,
        shape: Sequence[int] | None,
        power: Array,
        noise: Array | None,
        pilot_power: Array | None,
        feedback: str = "gain",
    ) -> Self:
        """From a user's arguments, for frames `like` this one, `[..., K, J]`."""
        *batch, users, senders = like.shape
        check_size(users, elements, senders)

        def sent(name: str, watts: Array) -> Tensor:
            level = per_user(name, watts, (*batch,) if downlink else (*batch, senders), like.device)
            return (level.unsqueeze(-1) if downlink else level).expand(*batch, senders).reshape(-1, senders)

        power = sent("power", power)
        pilots = power if pilot_power is None else sent("pilot_power", pilot_power)
        levels = per_user("noise", 1.0 if noise is None else noise, (*batch, users), like.device).reshape(-1, users)
        require(pilots > 0, "pilot_power, which defaults to power, must be positive", 0)
        require(levels > 0, "noise must be positive, but is zero", 0)
        direct, layout = None if direct is None else flag("direct", direct), checked_shape(shape, elements)
        kind = check_feedback(feedback, downlink), noise is None
        return cls(elements, downlink, direct, layout, complex_dtype(like), power, pilots, levels, *kind)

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

    def rescaled(self, scale: Tensor) -> Self:
        """With the errors' deviation times `scale`, `[B]`, if the noise is inferred."""
        return replace(self, noise=self.noise * scale.double().unsqueeze(-1) ** 2) if self.infers_noise else self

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

    def system(self, cascaded: Tensor, direct: Tensor | None, variance: Tensor) -> System:
        """An estimate in physical units, from parts in units of `deviation`.

        The links may lie along one axis. If there are known to be no direct ones, those are dropped.
        """
        scale = self.deviation.to(self.dtype.to_real())
        cascaded = cascaded.reshape(*scale.shape, self.elements) * scale.unsqueeze(-1)
        around = None if direct is None or self.direct is False else direct.reshape_as(scale) * scale
        system = self._blank.with_paths(cascaded, around)
        system.uncertainty = variance.reshape(len(scale), self.users, -1) * self.deviation**2
        return system
