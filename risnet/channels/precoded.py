"""A downlink as solvers see it. A point is v with the precoder appended, and its gains are those of K pairs."""

from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from risnet.channels.links import CascadedLinks, HopLinks, Links
from risnet.channels.uplink import Uplink
from risnet.torus import squared


@dataclass(frozen=True)
class PrecodedLinks(Links):
    """The linear methods give H, `[B, K, M]`. The precoder has norm 1, since the links hold the power."""

    system = "a downlink"

    @staticmethod
    def of(links: Links) -> "PrecodedLinks":
        """From the links between antennas and users."""
        form: Any = _PrecodedHops if isinstance(links, HopLinks) else _PrecodedCascade
        return form(**{field.name: getattr(links, field.name) for field in fields(links)})

    def split(self, point: Tensor) -> tuple[Tensor, Tensor]:
        return point[..., : self.elements], point[..., self.elements :].unflatten(-1, (self.senders, self.users))

    def point(self, v: Tensor, precoder: Tensor | None = None) -> Tensor:
        if precoder is None:  # regularized zero forcing
            precoder = Uplink(self.received(v), torch.full_like(self.weights, 1 / self.users)).precoder()
        return torch.cat([v, precoder.flatten(-2)], -1)

    def gains(self, v: Tensor) -> Tensor:
        v, precoder = self.split(v)
        return self.received(v) @ precoder

    def desired(self) -> Tensor:
        """Every user's links from the first antenna."""
        first = torch.zeros_like(self.direct)
        first[..., 0] = 1
        return self.combine_rows(first)

    def strongest(self) -> Tensor:
        return (self.dense().abs().sum(-1) + self.direct.abs()).norm(dim=-1)

    def leaking(self, by_link: Tensor) -> Tensor:
        return by_link.mean(-1) * (1 - 1 / self.users)  # if the power is spread evenly over antennas and streams

    def as_caller_sees(self, point: Tensor) -> tuple[Any, Tensor]:
        (v, precoder), link = self.split(point), self.channel()
        return link.with_precoder(precoder * link.power.sqrt().to(self.weights).view(-1, 1, 1)), self.surface.reflected(
            v
        )

    def as_pairs(self, point: Tensor) -> Links:
        """The links of the K streams under the point's precoder."""
        pairs: Links = self.as_caller_sees(point)[0].links(self.weights)
        return pairs.on(self.surface)

    def reach(self, point: Tensor) -> Tensor:
        v, precoder = self.split(point)
        return torch.cat([super().reach(v), torch.ones_like(_parts(precoder))], -1)

    def move(self, point: Tensor, step: Tensor) -> Tensor:
        v, precoder = self.split(point)
        change = torch.view_as_complex(step[:, self.elements :].reshape(*precoder.shape, 2).contiguous())
        along = (change * precoder.conj()).real.sum((1, 2), keepdim=True)
        return self.point(super().move(v, step[:, : self.elements]), normalized(precoder * (1 - along) + change))

    def bend(self, point: Tensor, slopes: Tensor) -> Tensor:
        v, precoder = self.split(point)
        on_sphere = (slopes * self.gains(point)).real.sum((1, 2)).unsqueeze(-1)
        return torch.cat([super().bend(v, slopes @ precoder.mT), on_sphere.expand_as(_parts(precoder))], -1)

    def jacobian(self, point: Tensor, columns: Tensor, scale: Tensor) -> Tensor:
        """A change of precoder[m, j] adds H[:, m] to the gains' column j, and its part along the precoder is undone."""
        v, precoder = self.split(point)
        batch, received = len(v), self.received(v)
        streams = (columns.reshape(batch, -1, self.senders) @ precoder).view(batch, self.elements, -1)
        own_column = torch.eye(self.users, dtype=v.dtype, device=v.device).unsqueeze(1)
        added = (received.mT[:, :, None, :, None] * own_column).reshape(batch, -1, self.users**2)  # [B, M K, K K]
        undone = _parts(precoder).unsqueeze(-1) * (received @ precoder).view(batch, 1, -1)
        of_precoder = (torch.stack([added, 1j * added], 2).flatten(1, 2) - undone) * scale[:, self.elements :, None]
        return torch.cat([super().jacobian(v, streams, scale[:, : self.elements]), of_precoder], 1)


@dataclass(frozen=True)
class _PrecodedHops(PrecodedLinks, HopLinks):
    pass


@dataclass(frozen=True)
class _PrecodedCascade(PrecodedLinks, CascadedLinks):
    pass


def normalized(precoder: Tensor) -> Tensor:
    """The precoder at full power."""
    return precoder * (squared(precoder).sum((-2, -1), keepdim=True) + 1e-36).rsqrt()


def _parts(precoder: Tensor) -> Tensor:
    return torch.view_as_real(precoder).flatten(1)
