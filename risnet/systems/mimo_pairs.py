"""K pairs with arrays at both ends, whose transmitters choose their beams and their powers."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from risnet.support import combinations
from risnet.support.arrays import Array, as_tensor, broadcasts
from risnet.support.combinations import check_combination
from risnet.support.limits import check_arrays
from risnet.support.phasors import squared
from risnet.support.precision import exact_products
from risnet.support.spheres import along_spheres, on_spheres
from risnet.support.units import PAPER_NOISE, PAPER_POWER
from risnet.surfaces.paths import Paths
from risnet.systems.channel import Channel
from risnet.systems.filtered_streams import FilteredStreams
from risnet.systems.links import Links
from risnet.systems.mimo import Streams, StreamsModel
from risnet.systems.model import normalized
from risnet.systems.precoded import PrecodedSystem
from risnet.systems.rates import own_links
from risnet.systems.system import System, shared_hops

FIRST_UNUSED, LEAST_UNUSED = 0.2, 3e-4  # amplitudes; at exactly full power, no gradient points to less


@dataclass(frozen=True)
class MimoPairsModel(StreamsModel):
    """A point holds a unit vector for each transmitter: its M x D precoder, and then the amplitude left unused.

    D is min(M, A). Where that is less than A, the gains have streams of zeros for the rest.
    """

    name, precoder_axes = combinations.MIMO_PAIRS, 3
    sending: int = 1  # M

    @property
    def streams(self) -> int:
        """D."""
        return min(self.sending, self.antennas)

    @property
    def has_arrays(self) -> bool:
        return True

    def as_streams(self) -> FilteredStreams:
        return FilteredStreams(self)

    def beams(self, precoder: Tensor) -> Tensor:
        """`[..., K, M, D]`."""
        return precoder[..., :-1].unflatten(-1, (self.sending, self.streams))

    def side_by_side(self, beams: Tensor) -> Tensor:
        """`[..., K M, K A]`: the precoder of all transmitters together."""
        wide = pad(beams, (0, self.antennas - self.streams)).unsqueeze(-2)
        return (wide * own_links(beams[..., 0, 0])[:, None, :, None]).flatten(-2).flatten(-3, -2)

    def gains(self, received: Tensor, precoder: Tensor) -> Tensor:
        return received @ self.side_by_side(self.beams(precoder))

    def carry_back(self, slopes: Tensor, precoder: Tensor) -> Tensor:
        return slopes @ self.side_by_side(self.beams(precoder)).mT

    def desired(self, paths: Paths) -> Tensor:
        """Each antenna's link from the first antenna of its own transmitter."""
        return self._from_own_antenna(paths, 0)

    def strongest(self, paths: Paths, direct: Tensor) -> Tensor:
        reflected = torch.stack([self._from_own_antenna(paths, m).abs().sum(-1) for m in range(self.sending)], -1)
        return (reflected + _own_blocks(direct, self.antennas, self.sending).flatten(-3, -2).abs()).norm(dim=-1)

    def _from_own_antenna(self, paths: Paths, antenna: int) -> Tensor:
        first = paths.from_sender(antenna).split(self.antennas, -2)
        rows = [paths.from_sender(k * self.sending + antenna).split(self.antennas, -2)[k] for k in range(1, len(first))]
        return torch.cat([first[0], *rows], -2)

    def leakage(self, by_link: Tensor) -> Tensor:
        """As if each transmitter spread its power evenly over its antennas."""
        own = _own_blocks(by_link, self.antennas, self.sending).flatten(-3, -2)
        return (by_link.sum(-1) - own.sum(-1)).clamp_min(0) / self.sending

    def precoder_shape(self, receivers: int, senders: int) -> tuple[int, int]:
        return receivers // self.antennas, self.sending * self.streams + 1

    def at_power(self, precoder: Tensor, power: Tensor) -> Tensor:
        return super().at_power(self.beams(precoder), power)

    def from_caller(self, precoder: Tensor, power: Tensor) -> Tensor:
        """Less power for one pair may be better for the others, so each keeps its own."""
        beams = precoder.flatten(-2) * power.clamp_min(1e-70).rsqrt().to(precoder.real).unsqueeze(-1)
        unused = (1 - squared(beams).sum(-1, keepdim=True)).clamp_min(LEAST_UNUSED**2).sqrt()
        return on_spheres(torch.cat([beams, unused], -1))

    def initial_precoder(self, received: Tensor) -> Tensor:
        """Regularized zero forcing toward all receivers; or with too few antennas for that, a stream from each."""
        h = received.to(torch.complex128)
        heard = h.unflatten(-1, (-1, self.sending)).movedim(-2, -3)  # [..., transmitter, K A, M]
        beams = torch.eye(self.sending, dtype=h.dtype, device=h.device).expand(*heard.shape[:-2], -1, -1)
        if self.sending >= self.antennas:
            own = _own_blocks(h, self.antennas, self.sending).mH
            gram = heard.mH @ heard
            beams = (
                normalized(torch.linalg.solve_ex(gram * (1 + 1e-13 * beams) + h.shape[-2] * beams, own).result)
                + 1e-3 * beams[..., : self.streams]
            )
        return on_spheres(pad(normalized(beams).flatten(-2), (0, 1), value=FIRST_UNUSED)).to(received.dtype)

    def move(self, precoder: Tensor, step: Tensor) -> Tensor:
        change = torch.complex(step[:, ::2], step[:, 1::2]).view(precoder.shape)
        return on_spheres(precoder + along_spheres(precoder, change))

    def gradient(self, precoder: Tensor, pull: Tensor) -> Tensor:
        own = _own_blocks(pull, self.sending, self.antennas)[..., : self.streams]
        across = along_spheres(precoder, pad(own.flatten(-2), (0, 1)).conj())
        return torch.stack([across.real, across.imag], -1).flatten(1)


def _own_blocks(matrix: Tensor, rows: int, columns: int) -> Tensor:
    """`[..., K, rows, columns]`: the blocks along the diagonal."""
    return matrix.unflatten(-2, (-1, rows)).unflatten(-1, (-1, columns)).diagonal(dim1=-4, dim2=-2).movedim(-1, -3)


class MimoChannel(PrecodedSystem):
    """A batch of K pairs, whose transmitters have M antennas and whose receivers have A. With coefficients v,

        H[k, j] = rx[k] @ diag(v) @ tx[j]^T + direct[k, j]        (no conjugates)
        rate[k] = log2 det(I + S S^H (noise_k I + J J^H)^-1)

    where S is H[k, k] @ precoder[k], and J holds the other H[k, j] @ precoder[j] side by side. The precoder is
    `[..., K, M, min(M, A)]`. Each transmitter's part has a squared norm of at most its power, and may be zero.

    Args:
        tx: each transmitter's antennas to the surface, `[..., K, M, N]`.
        rx: the surface to each receiver's antennas, `[..., K, A, N]`.
        direct: paths around the surface, `[..., receiver, transmitter, A, M]`, or None if blocked.
        power: the most that each transmitter sends, in watts; anything that broadcasts to `[..., K]`.
        noise: at each of a receiver's antennas, in watts; likewise.
        mutual_coupling: as in `Channel`.

    >>> MimoChannel(torch.ones(5, 3, 4, 16), torch.ones(5, 3, 2, 16))
    MimoChannel(batch=[5], K=3, M=4, A=2, N=16, direct=False, complex64)
    """

    sender = "a transmitter"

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
        fits = min(tx.ndim, rx.ndim) >= 3 and (tx.shape[-3], tx.shape[-1]) == (rx.shape[-3], rx.shape[-1])
        if not fits or (hops := shared_hops(tx.flatten(-3, -2), rx.flatten(-3, -2))) is None:
            raise ValueError(
                f"tx must be [..., K, M, N] and rx [..., K, A, N], got {list(tx.shape)} and {list(rx.shape)}"
            )
        self._take(hops, direct, (*rx.shape[-3:-1], tx.shape[-2]), power, noise)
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
        """From `cascaded[..., k, j, a, m, n]`: from antenna m of transmitter j, via element n, to antenna a of k."""
        cascaded = as_tensor("cascaded", cascaded)
        if cascaded.ndim < 5 or cascaded.shape[-5] != cascaded.shape[-4]:
            raise ValueError(f"cascaded must have the shape [..., K, K, A, M, N], got {list(cascaded.shape)}")
        link = cls.__new__(cls)
        link._take({"cascaded": _as_rows(cascaded, cascaded.ndim - 5)}, direct, cascaded.shape[-4:-1], power, noise)
        link._set_coupling(mutual_coupling)
        return link

    def _take(
        self, paths: dict[str, Tensor], direct: Array | None, sizes: tuple[int, ...], power: Array, noise: Array
    ) -> None:
        """Check and keep `paths` that have a row for each antenna. `sizes` is (K, A, M)."""
        check_arrays(sizes[0], sizes[1], sizes[2], next(iter(paths.values())).shape[-1])
        if direct is not None:
            direct, first = as_tensor("direct", direct), next(iter(paths.values()))
            wanted = [*first.shape[: -3 if "cascaded" in paths else -2], sizes[0], *sizes]
            if list(direct.shape[-4:]) != wanted[-4:] or not broadcasts(direct.shape, wanted):
                raise ValueError(f"direct must have the shape [..., K, K, A, M] = {wanted}, got {list(direct.shape)}")
            direct = _as_rows(direct, direct.ndim - 4)
        rows = Channel.__new__(Channel)
        rows._assemble(paths, direct, 1.0, 1.0)
        vars(self).update(_by_pair(rows, sizes[0]), uncertainty=None)
        self._set_levels(power, noise, (*rows.batch_shape, sizes[0]), rows.device)

    @property
    def antennas(self) -> int:
        """M."""
        return self._paths.shape[-2]

    @property
    def user_antennas(self) -> int:
        """A."""
        return self._paths.shape[-3] if self.rx is None else self.rx.shape[-2]

    @property
    def senders(self) -> int:
        """K M."""
        return self.users * self.antennas

    @property
    def model(self) -> MimoPairsModel:  # type: ignore[override]
        return MimoPairsModel(self.user_antennas, self.antennas)

    @property
    def precoder_sizes(self) -> dict[str, int]:
        return {"K": self.users, "M": self.antennas, "min(M, A)": self.model.streams}

    @property
    def cascaded(self) -> Tensor:
        """`[..., K, K, A, M, N]`. It leaves out any mutual coupling."""
        return _as_pairs(self.by_antenna().cascaded, len(self.batch_shape), self.users)

    def direct_or_zero(self) -> Tensor:
        return _as_pairs(self.by_antenna().direct_or_zero(), len(self.batch_shape), self.users)

    def _reflected(self, v: Tensor) -> Tensor:
        return _as_pairs(self.by_antenna()._reflected(v), len(self.batch_shape), self.users)

    def by_antenna(self) -> Channel:
        """With one antenna at each end, these are the same pairs at their full power."""
        rows, axis = Channel.__new__(Channel), len(self.batch_shape)
        hops = {name: x.flatten(-3, -2) for name in ("tx", "rx") if (x := getattr(self, name)) is not None}
        links = {name: _as_rows(x, axis) for name in ("_cascaded", "direct") if (x := getattr(self, name)) is not None}
        vars(rows).update(vars(self) | hops | links, past=None)
        rows.power = self.power.repeat_interleave(self.antennas, -1)
        rows.noise = self.noise.repeat_interleave(self.user_antennas, -1)
        return rows

    def with_rows(self, rows: System) -> Self:
        return self._replace(**_by_pair(rows, self.users))

    def links(self, weights: Tensor | None = None, shared: bool = False, targets: Tensor | None = None) -> Links:
        links = self.by_antenna().links(torch.ones_like(self.noise) if weights is None else weights, shared, targets)
        return replace(links, model=self.model, origin=self._origin(shared))

    def with_uncertainty(self, variance: Array | None) -> Self:
        check_combination(self.model.name, None if variance is None else combinations.ESTIMATE)
        return self

    @exact_products()
    def with_precoder(self, precoder: Array) -> Any:
        """Each transmitter has A streams then, of which those beyond min(M, A) are zero."""
        link, beams = self._checked_precoder(precoder)
        rows, matrix, users = link.by_antenna(), self.model.side_by_side(beams), (self.users, -1)
        direct = None if rows.direct is None else (rows.direct @ matrix).unflatten(-2, users)
        if rows.tx is None or link.rx is None:
            cascaded = (matrix.mT.unsqueeze(-3) @ rows.cascaded).unflatten(-3, users)
            streams = Streams.from_cascaded(cascaded, direct, 1.0, self.noise)
        else:
            streams = Streams(matrix.mT @ rows.tx, link.rx, direct, 1.0, self.noise)
        return streams.described_as(self).coupled_as(link)

    def __repr__(self) -> str:
        return self._describe(f"K={self.users}, M={self.antennas}, A={self.user_antennas}, N={self.elements}")


def _as_rows(links: Tensor, axis: int) -> Tensor:
    """The axes `[K, K, A, M]` that begin at `axis`, as `[K A, K M]`."""
    return links.transpose(axis + 1, axis + 2).flatten(axis + 2, axis + 3).flatten(axis, axis + 1)


def _as_pairs(rows: Tensor, axis: int, users: int) -> Tensor:
    """The inverse of `_as_rows`."""
    return rows.unflatten(axis + 1, (users, -1)).unflatten(axis, (users, -1)).transpose(axis + 1, axis + 2)


def _by_pair(rows: System, users: int) -> dict[str, Tensor | None]:
    """The gains of a system that has a row for each antenna, as a `MimoChannel` keeps them."""
    parts = {name: getattr(rows, name) for name in ("tx", "rx", "_cascaded", "direct", "_coupling")}
    hops = {name: x.unflatten(-2, (users, -1)) for name in ("tx", "rx") if (x := parts[name]) is not None}
    axis = len(rows.batch_shape)
    links = {name: _as_pairs(x, axis, users) for name in ("_cascaded", "direct") if (x := parts[name]) is not None}
    return parts | hops | links
