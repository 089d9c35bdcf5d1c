"""A channel in units of the noise: the linear map from coefficients to gains, and its adjoint."""

from abc import ABC, abstractmethod
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from risnet.channels.elements import IDEAL, Elements
from risnet.channels.nullspace import Nullspace, find_nullspace
from risnet.modes import traced
from risnet.torus import phasor


def own_links(like: Tensor) -> Tensor:
    """The mask `[K, K]` of the desired links, where K is the last size of `like`."""
    return (_diagonal.__wrapped__ if traced() else _diagonal)(like.shape[-1], like.device)


@lru_cache(maxsize=64)
def _diagonal(size: int, device: torch.device) -> Tensor:
    with torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext():
        return torch.eye(size, dtype=torch.bool, device=device)


def cross_only(by_link: Tensor) -> Tensor:
    """A quantity `[..., K, K]` for each link, with zeros in place of the desired links'."""
    return by_link.masked_fill(own_links(by_link), 0)


@dataclass(frozen=True)
class Origin:
    """The channel that a batch of links was scaled from."""

    source: tuple[Any]  # wrapped, so that `batching.take` passes it over
    samples: Tensor  # [B]: which of its samples are in the batch
    noise: Tensor | None = None  # [B, K]: the factor on its noise


@dataclass(frozen=True)
class Links(ABC):
    """Gains scaled so that every power and noise is 1: |gain[k, j]|^2 is a signal-to-noise ratio.

    Solvers work on these alone, which makes their results and tolerances independent of units.
    Below, a[k, j] is the cascaded link from transmitter j to receiver k, a vector of length N.

    A solver moves a *point*. For pairs on an ideal surface that is v itself. A downlink appends its precoder,
    and a real surface turns the point's phasors into its coefficients.
    """

    system: ClassVar[str] = "pairs"

    direct: Tensor  # [..., K, K], zero where blocked
    weights: Tensor  # [..., K], each pair's weight in the sum rate
    origin: Origin | None = field(default=None, kw_only=True)
    surface: Elements = field(default=IDEAL, kw_only=True)

    @property
    @abstractmethod
    def elements(self) -> int:
        """N."""

    @abstractmethod
    def reflect(self, v: Tensor) -> Tensor:
        """a[k, j] . v, `[..., K, K]`: the part of the gains that passes the surface."""

    @abstractmethod
    def combine(self, coefficients: Tensor) -> Tensor:
        """sum_kj coefficients[k, j] a[k, j], `[..., N]`."""

    @abstractmethod
    def combine_rows(self, coefficients: Tensor) -> Tensor:
        """sum_j coefficients[k, j] a[k, j] for each receiver, `[..., K, N]`."""

    @abstractmethod
    def with_noise(self, noise: Tensor) -> Self:
        """The links if each receiver's noise were `noise` (`[..., K]` or `[..., 1]`) times what it is."""

    @abstractmethod
    def dense(self) -> Tensor:
        """Every a[k, j], `[..., K, K, N]`."""

    @abstractmethod
    def desired(self) -> Tensor:
        """Every a[k, k], `[..., K, N]`."""

    @property
    def users(self) -> int:
        """K."""
        return self.direct.shape[-2]

    @property
    def senders(self) -> int:
        """K for pairs, and M for a downlink."""
        return self.direct.shape[-1]

    @property
    def requires_grad(self) -> bool:
        """Whether a gradient may flow into the channel."""
        return any(isinstance(value, Tensor) and value.requires_grad for value in vars(self).values())

    def on(self, surface: Elements) -> Self:
        """The same links through other elements."""
        return self if surface is self.surface else replace(self, surface=surface)

    def point(self, v: Tensor, precoder: Tensor | None = None) -> Tensor:
        """The point of v and, for a downlink, a precoder."""
        return v

    def split(self, point: Tensor) -> tuple[Tensor, Any]:
        """The inverse of `point`."""
        return point, None

    def received(self, v: Tensor) -> Tensor:
        """`[..., receiver, sender]`, through the surface and around it."""
        return self.reflect(self.surface.reflected(v)) + self.direct

    def gains(self, v: Tensor) -> Tensor:
        """`[..., receiver, transmitter]` at a point."""
        return self.received(v)

    def strongest(self) -> Tensor:
        """`[..., K]`: about the amplitude that each receiver could get alone, with all its reflections in phase."""
        return self.desired().abs().sum(-1) + self.direct.diagonal(dim1=-2, dim2=-1).abs()

    def leaking(self, by_link: Tensor) -> Tensor:
        """`[..., K]`: the interference that reaches each receiver, from a power `[..., K, J]` on each link."""
        return cross_only(by_link).sum(-1)

    def move(self, point: Tensor, step: Tensor) -> Tensor:
        """The point after a step `[B, P]` in its real parameters, which for pairs are the phases."""
        return point * phasor(step)

    def reach(self, point: Tensor) -> Tensor:
        """`[B, P]`: roughly the share of the gains that each parameter commands."""
        return torch.full_like(point.real, 1 / self.elements)

    def jacobian(self, point: Tensor, columns: Tensor, scale: Tensor) -> Tensor:
        """`[B, P, K * K]`: the gains' derivative in each parameter, times `scale`. `columns` is `dense`, by element."""
        return columns * (scale * self.surface.slope(point)).unsqueeze(-1)

    def bend(self, point: Tensor, slopes: Tensor) -> Tensor:
        """`[B, P]`: minus the second derivative of Re sum(slopes * gains) in each parameter."""
        return (self.combine(slopes) * self.surface.bend(point)).real

    def adjoint(self, slopes: Tensor) -> Tensor:
        """Carry a gradient in the gains, `[..., K, K]`, back to a gradient in v, `[..., N]`."""
        return self.combine(slopes.conj_physical()).conj_physical()

    def cross_index(self) -> Tensor:
        """Where the K(K-1) interference links sit in a flattened K x K matrix."""
        position = torch.arange(self.users**2 - 1, device=self.direct.device)
        return position.view(self.users - 1, self.users + 1)[:, 1:].flatten()

    def interfering(self) -> tuple[Tensor, Tensor]:
        """The K(K-1) interference links as rows, `[..., M, N]`, and their direct parts, `[..., M]`."""
        index = self.cross_index()
        return self._rows(index), self.direct.flatten(-2).index_select(-1, index)

    def _rows(self, index: Tensor) -> Tensor:
        return self.dense().flatten(-3, -2).index_select(-2, index)

    @cached_property
    def nullspace(self) -> Nullspace:
        """The coefficients that null all interference; found once and shared by the stages of a pipeline."""
        with torch.no_grad():
            return find_nullspace(*self.interfering())

    def channel(self) -> Any:
        """The same batch as a channel, in the caller's units."""
        assert self.origin is not None
        (channel,) = self.origin.source
        channel = channel if len(channel) == len(self) == 1 else channel[self.origin.samples]
        return channel if self.origin.noise is None else channel.with_more_noise(self.origin.noise)

    def unknown_share(self) -> Tensor | float:
        """As in `System.unknown_share`."""
        exact = self.origin is None or self.origin.source[0].uncertainty is None
        return 0.0 if exact else self.channel().unknown_share().to(self.weights)

    def as_caller_sees(self, point: Tensor) -> tuple[Any, Tensor]:
        """The pairs, in the caller's units, and the coefficients that a point stands for."""
        return self.channel(), self.surface.reflected(point)

    def double(self) -> "Links":
        """The same links in double precision, free of the rounding of scaling in single."""
        return (
            self
            if self.direct.dtype == torch.complex128
            else self.channel().to(torch.complex128).links(self.weights).on(self.surface)
        )

    def _noisier(self, noise: Tensor) -> Origin | None:
        origin = self.origin
        return origin and replace(origin, noise=noise if origin.noise is None else origin.noise * noise)

    def __len__(self) -> int:
        return len(self.direct)


@dataclass(frozen=True)
class HopLinks(Links):
    """a[k, j] = rx[k] * tx[j]: gains and gradients each cost one K x N by N x K product."""

    tx: Tensor
    rx: Tensor
    tx_columns: Tensor  # tx again, `[..., N, K]`: BLAS multiplies by it a quarter faster than by a transposed view

    @property
    def elements(self) -> int:
        return self.tx.shape[-1]

    def reflect(self, v: Tensor) -> Tensor:
        return (self.rx * v.unsqueeze(-2)) @ self.tx_columns

    def combine(self, coefficients: Tensor) -> Tensor:
        return self.combine_rows(coefficients).sum(-2)

    def combine_rows(self, coefficients: Tensor) -> Tensor:
        return (coefficients @ self.tx) * self.rx

    def with_noise(self, noise: Tensor) -> Self:
        scale = noise.rsqrt().unsqueeze(-1)
        return replace(self, direct=self.direct * scale, rx=self.rx * scale, origin=self._noisier(noise))

    def dense(self) -> Tensor:
        return self.rx.unsqueeze(-2) * self.tx.unsqueeze(-3)

    def desired(self) -> Tensor:
        return self.rx * self.tx

    def _rows(self, index: Tensor) -> Tensor:
        senders = self.tx.index_select(-2, index % self.users).unflatten(-2, (self.users, self.users - 1))
        return (senders * self.rx.unsqueeze(-2)).flatten(-3, -2)


@dataclass(frozen=True)
class CascadedLinks(Links):
    """Links given one by one. Products are row vector times matrix, the fast layout on a CPU."""

    cascaded: Tensor

    @property
    def elements(self) -> int:
        return self.cascaded.shape[-1]

    def reflect(self, v: Tensor) -> Tensor:
        flat = v.unsqueeze(-2) @ self.cascaded.flatten(-3, -2).mT
        return flat.squeeze(-2).unflatten(-1, (self.users, self.senders))

    def combine(self, coefficients: Tensor) -> Tensor:
        return (coefficients.flatten(-2).unsqueeze(-2) @ self.cascaded.flatten(-3, -2)).squeeze(-2)

    def combine_rows(self, coefficients: Tensor) -> Tensor:
        return (coefficients.unsqueeze(-2) @ self.cascaded).squeeze(-2)

    def with_noise(self, noise: Tensor) -> Self:
        scale = noise.rsqrt().unsqueeze(-1)
        return replace(
            self, direct=self.direct * scale, cascaded=self.cascaded * scale.unsqueeze(-1), origin=self._noisier(noise)
        )

    def dense(self) -> Tensor:
        return self.cascaded

    def desired(self) -> Tensor:
        return self.cascaded.diagonal(dim1=-3, dim2=-2).mT
