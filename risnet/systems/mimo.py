"""A downlink whose K users each have A antennas, and as many streams."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from risnet.support import combinations
from risnet.support.arrays import Array, as_tensor, broadcasts, real_of
from risnet.support.combinations import check_combination
from risnet.support.limits import check_arrays
from risnet.support.phasors import squared
from risnet.support.precision import exact_products
from risnet.support.units import PAPER_NOISE, PAPER_POWER
from risnet.systems.downlink import Downlink, DownlinkModel
from risnet.systems.links import Links
from risnet.systems.model import SystemModel
from risnet.systems.rates import by_user, log_determinant, own_links
from risnet.systems.system import System


@dataclass(frozen=True)
class StreamsModel(SystemModel):
    """Each user decodes its own streams together, and takes those of the others for noise."""

    name = "users with several antennas"
    antennas: int = 1

    def rates(self, gains: Tensor) -> Tensor:
        return self.rates_and_slopes(gains)[0]

    def rate_slopes(self, gains: Tensor, shares: Tensor) -> Tensor:
        return self.rates_and_slopes(gains)[1](shares)

    def rates_and_slopes(self, gains: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        heard, others, total, disturbance = self.covariances(gains)

        def slopes_of(shares: Tensor) -> Tensor:
            slopes = torch.linalg.solve_ex(total, heard).result - torch.linalg.solve_ex(disturbance, others).result
            return (slopes * (2 / math.log(2) * shares)[..., None, None]).flatten(-3, -2).to(gains.dtype)

        return (log_determinant(total) - log_determinant(disturbance)).to(real_of(gains.dtype)), slopes_of

    def by_user(self, gains: Tensor) -> Tensor:
        power = by_user(squared(gains), self.antennas).unflatten(-1, (-1, self.antennas)).sum((-3, -1))
        return (power + 1e-37).sqrt().to(gains.dtype)

    def covariances(self, gains: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """What each user hears of all streams and of the others', and the covariances of both with the noise."""
        heard = by_user(gains.to(torch.complex128), self.antennas)
        own = own_links(heard[..., 0, 0]).repeat_interleave(self.antennas, -1).unsqueeze(-2)
        others, noise = heard.masked_fill(own, 0), torch.eye(self.antennas, dtype=heard.dtype, device=heard.device)
        return heard, others, noise + heard @ heard.mH, noise + others @ others.mH


class MimoModel(StreamsModel, DownlinkModel):
    """The same behind a precoder."""


class MimoDownlink(Downlink):
    """A batch of downlinks to users with A antennas each. With surface coefficients v and a precoder,

        H[k]    = rx[k] @ diag(v) @ tx^T + direct[k]        (no conjugates)
        rate[k] = log2 det(I + S S^H (noise_k I + J J^H)^-1)

    where S is H[k] times user k's columns of the precoder, and J is H[k] times the others. The precoder is
    `[..., M, K * A]`, and user k has its columns k A to (k + 1) A - 1.

    Args:
        tx: base station to surface, `[..., M, N]`.
        rx: surface to each user's antennas, `[..., K, A, N]`.
        direct: paths around the surface, `[..., K, A, M]`, or None if blocked.
        power: the base station's total, in watts.
        noise: at each of a user's antennas, in watts; anything that broadcasts to `[..., K]`.
        mutual_coupling: as in `Channel`.

    >>> MimoDownlink(torch.ones(4, 16), torch.ones(5, 3, 2, 16))
    MimoDownlink(batch=[5], M=4, K=3, A=2, N=16, direct=False, complex64)
    """

    def __init__(
        self,
        tx: Array,
        rx: Array,
        direct: Array | None = None,
        power: Array = PAPER_POWER,
        noise: Array = PAPER_NOISE,
        mutual_coupling: Array | None = None,
    ) -> None:
        tx, rx = as_tensor("tx", tx), as_tensor("rx", rx)
        fits = tx.ndim >= 2 and rx.ndim >= 3 and tx.shape[-1] == rx.shape[-1]
        if not fits or not (broadcasts(tx.shape[:-2], rx.shape[:-3]) or broadcasts(rx.shape[:-3], tx.shape[:-2])):
            raise ValueError(f"tx must be [..., M, N] and rx [..., K, A, N], got {list(tx.shape)} and {list(rx.shape)}")
        shape = (*rx.shape[-3:-1], tx.shape[-2])
        check_arrays(shape[0], shape[1])
        self._take(Downlink(tx, rx.flatten(-3, -2), _rows_of(direct, shape)), shape[:2], power, noise)
        self._set_coupling(mutual_coupling)

    @classmethod
    def from_cascaded(
        cls,
        cascaded: Array,
        direct: Array | None = None,
        power: Array = PAPER_POWER,
        noise: Array = PAPER_NOISE,
        mutual_coupling: Array | None = None,
    ) -> Self:
        """From `cascaded[..., k, a, m, n]`, the path from antenna m via element n to antenna a of user k."""
        cascaded = as_tensor("cascaded", cascaded)
        if cascaded.ndim < 4:
            raise ValueError(f"cascaded must have the shape [..., K, A, M, N], got {list(cascaded.shape)}")
        link, shape = cls.__new__(cls), cascaded.shape[-4:-1]
        check_arrays(shape[0], shape[1])
        link._take(Downlink.from_cascaded(cascaded.flatten(-4, -3), _rows_of(direct, shape)), shape[:2], power, noise)
        link._set_coupling(mutual_coupling)
        return link

    def _take(self, rows: Downlink, shape: tuple[int, ...], power: Array, noise: Array) -> None:
        """Keep the gains of a downlink with a receiver for each antenna. `shape` is (K, A)."""
        vars(self).update(_by_user(rows, shape), uncertainty=None)
        self._set_levels(power, noise, (*rows.batch_shape, shape[0]), rows.device)

    def with_rows(self, rows: System) -> Self:
        return self._replace(**_by_user(rows, (self.users, -1)))

    def by_antenna(self) -> Downlink:
        rows, axis = Downlink.__new__(Downlink), len(self.batch_shape)
        parts = {name: getattr(self, name) for name in ("rx", "_cascaded", "direct")}
        vars(rows).update(vars(self), noise=self.noise.repeat_interleave(self.user_antennas, -1))
        vars(rows).update({name: x.flatten(axis, axis + 1) for name, x in parts.items() if x is not None})
        return rows

    @property
    def user_antennas(self) -> int:
        """A."""
        return self._paths.shape[-3] if self.rx is None else self.rx.shape[-2]

    @property
    def model(self) -> SystemModel:  # type: ignore[override]
        return MimoModel(self.user_antennas)

    @property
    def cascaded(self) -> Tensor:
        """`[..., K, A, M, N]`."""
        return self.by_antenna().cascaded.unflatten(-3, (self.users, -1))

    def direct_or_zero(self) -> Tensor:
        return by_user(self.by_antenna().direct_or_zero(), self.user_antennas)

    def _reflected(self, v: Tensor) -> Tensor:
        return by_user(self.by_antenna()._reflected(v), self.user_antennas)

    def links(self, weights: Tensor | None = None, shared: bool = False, targets: Tensor | None = None) -> Links:
        links = self.by_antenna().links(torch.ones_like(self.noise) if weights is None else weights, shared, targets)
        return replace(links, model=self.model, origin=self._origin(shared))

    def with_uncertainty(self, variance: Array | None) -> Self:
        check_combination(self.model.name, None if variance is None else combinations.ESTIMATE)
        return self

    @exact_products()
    def with_precoder(self, precoder: Array) -> Any:
        """The K A streams as senders of unit power. The metrics take this with v alone."""
        link, matrix = self._checked_precoder(precoder)
        direct = None if link.direct is None else link.direct @ matrix.unsqueeze(-3)
        if link.tx is None or link.rx is None:
            streams = Streams.from_cascaded(matrix.mT[..., None, None, :, :] @ link.cascaded, direct, 1.0, self.noise)
        else:
            streams = Streams(matrix.mT @ link.tx, link.rx, direct, 1.0, self.noise)
        return streams.described_as(self).coupled_as(link)

    def __repr__(self) -> str:
        return self._describe(f"M={self.antennas}, K={self.users}, A={self.user_antennas}, N={self.elements}")


class Streams(MimoDownlink):
    """A `MimoDownlink` under a fixed precoder."""

    @property
    def model(self) -> SystemModel:  # type: ignore[override]
        return StreamsModel(self.user_antennas)

    def as_pairs(self, answer: Any) -> Self:
        return self


def _by_user(rows: System, shape: tuple[int, ...]) -> dict[str, Tensor | None]:
    parts, axis = {name: getattr(rows, name) for name in ("rx", "_cascaded", "direct")}, len(rows.batch_shape)
    split = {name: None if part is None else part.unflatten(axis, shape) for name, part in parts.items()}
    return split | {"tx": rows.tx, "_coupling": rows._coupling}


def _rows_of(direct: Array | None, shape: tuple[int, ...]) -> Tensor | None:
    if direct is None:
        return None
    direct = as_tensor("direct", direct)
    if direct.shape[-3:] != tuple(shape):
        raise ValueError(f"direct must end in the axes [K, A, M] = {list(shape)}, got {list(direct.shape)}")
    return direct.flatten(-3, -2)
