"""A base station with M antennas that serves K users through a surface of N elements."""

from typing import Any, Self

import torch
from torch import Tensor

from risnet.runner.loop import block
from risnet.support.arrays import Array, as_tensor, per_user
from risnet.support.precision import exact_products
from risnet.support.units import PAPER_NOISE, PAPER_POWER
from risnet.surfaces.paths import Paths
from risnet.systems.channel import Channel
from risnet.systems.features import Feature
from risnet.systems.model import SystemModel, normalized
from risnet.systems.precoded import PrecodedSystem
from risnet.systems.system import shared_hops
from risnet.systems.uplink import Uplink


class DownlinkModel(SystemModel):
    """gains = H @ precoder. The precoder has norm 1, since the links hold the power."""

    name, has_a_dual = "a downlink", True

    @property
    def feature(self) -> Feature:
        return Feature.DOWNLINK if type(self) is DownlinkModel else Feature.OTHER_SYSTEM

    def gains(self, received: Tensor, precoder: Tensor) -> Tensor:
        if received.ndim <= precoder.ndim:
            return received @ precoder
        return (received.flatten(1, 2) @ precoder).unflatten(1, received.shape[1:3])  # one product for each sample

    def carry_back(self, slopes: Tensor, precoder: Tensor) -> Tensor:
        return slopes @ precoder.mT

    def desired(self, paths: Paths) -> Tensor:
        """Every user's link from the first antenna."""
        return paths.from_sender(0)

    def strongest(self, paths: Paths, direct: Tensor) -> Tensor:
        return (paths.dense().abs().sum(-1) + direct.abs()).norm(dim=-1)

    def leakage(self, by_link: Tensor) -> Tensor:
        """As if the power were spread evenly over antennas and streams."""
        return by_link.mean(-1) * (1 - 1 / by_link.shape[-2])

    @block
    def initial_precoder(self, received: Tensor) -> Tensor:
        """Regularized zero forcing."""
        return Uplink(received, torch.full_like(received.real[..., 0], 1 / received.shape[-2])).precoder()

    def move(self, precoder: Tensor, step: Tensor) -> Tensor:
        """The precoder stays on the sphere of full power, so the step's part along it is taken out."""
        change = torch.complex(step[:, ::2], step[:, 1::2]).view(precoder.shape)
        along = (change * precoder.conj()).real.sum((-2, -1), keepdim=True)
        return normalized(precoder * (1 - along) + change)

    def gradient(self, precoder: Tensor, pull: Tensor) -> Tensor:
        along = (pull * precoder).real.sum((-2, -1), keepdim=True)
        across = pull.conj() - along * precoder
        return torch.stack([across.real, across.imag], -1).flatten(1)

    def jacobian(self, received: Tensor, precoder: Tensor) -> Tensor:
        """A change of precoder[m, j] adds H[:, m] to the gains' column j, less its part along the precoder."""
        batch, users, _ = received.shape
        own_column = torch.eye(users, dtype=received.dtype, device=received.device).unsqueeze(1)
        added = (received.mT[:, :, None, :, None] * own_column).reshape(batch, -1, users**2)
        along = torch.view_as_real(precoder).reshape(batch, -1, 1) * (received @ precoder).view(batch, 1, -1)
        return torch.stack([added, 1j * added], 2).flatten(1, 2) - along

    def concavity(self, gains: Tensor, slopes: Tensor) -> Tensor:
        return (slopes * gains).real.sum((1, 2)).unsqueeze(-1)


DOWNLINK = DownlinkModel()


class Downlink(PrecodedSystem):
    """A batch of downlinks. With surface coefficients v and a precoder, user k hears stream j through

        H[k, m] = sum_n rx[k, n] * v[n] * tx[m, n] + direct[k, m]        (no conjugates)
        gain    = H @ precoder

    The precoder is `[..., M, K]`, and its squared norm is at most `power`.

    Args:
        tx: base station to surface, `[..., M, N]`. It may lack the batch axes, if all samples share it.
        rx: surface to user, `[..., K, N]`.
        direct: paths around the surface, `[..., K, M]`, or None if blocked.
        power: the base station's total, in watts; anything that broadcasts to `[...]`.
        noise: each user's noise in watts; anything that broadcasts to `[..., K]`.
        mutual_coupling: as in `Channel`.

    Precision, indexing and joining are as for `Channel`.

    >>> Downlink(torch.ones(4, 16), torch.ones(5, 2, 16))
    Downlink(batch=[5], M=4, K=2, N=16, direct=False, complex64)
    """

    model = DOWNLINK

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
        hops = shared_hops(tx, rx) if min(tx.ndim, rx.ndim) >= 2 and tx.shape[-1] == rx.shape[-1] else None
        if hops is None:
            raise ValueError(f"tx must be [..., M, N] and rx [..., K, N], got {list(tx.shape)} and {list(rx.shape)}")
        self._assemble(hops, direct, power, noise)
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
        """A downlink from `cascaded[..., k, m, n]`, the path from antenna m via element n to user k."""
        cascaded = as_tensor("cascaded", cascaded)
        if cascaded.ndim < 3:
            raise ValueError(f"cascaded must have the shape [..., K, M, N], got {list(cascaded.shape)}")
        link = cls.__new__(cls)
        link._assemble({"cascaded": cascaded}, direct, power, noise)
        link._set_coupling(mutual_coupling)
        return link

    @property
    def antennas(self) -> int:
        """M."""
        return self.senders

    def _checked_power(self, power: Array, shape: tuple[int, ...], device: torch.device) -> Tensor:
        total = as_tensor("power", power)
        try:
            return per_user("power", total.unsqueeze(-1), (*shape[:-1], 1), device).squeeze(-1)
        except ValueError as error:
            if "broadcast" not in str(error):
                raise
            raise ValueError(
                f"power is the base station's total: one a sample, {list(shape[:-1])}; got {list(total.shape)}"
            ) from None

    def amplitudes(self) -> tuple[Tensor, Tensor]:
        send, hear = super().amplitudes()
        return send.unsqueeze(-1).expand(*self.batch_shape, self.antennas, 1), hear

    def unknown_interference(self) -> Tensor:
        return self._uncertainty_of_a_stream().squeeze(-1) * (self.users - 1)

    def _uncertainty_of_a_stream(self) -> Tensor:
        """`[..., K, 1]`, as if the power were spread evenly over antennas and streams."""
        assert self.uncertainty is not None
        return self.uncertainty.mean(-1, keepdim=True) * (self.power[..., None, None] / self.users)

    @exact_products()
    def with_precoder(self, precoder: Array) -> Any:
        """The K streams as K pairs of unit power, which have the same rates as this downlink with that precoder."""
        link, matrix = self._checked_precoder(precoder)
        direct = None if link.direct is None else link.direct @ matrix
        if link.tx is None or link.rx is None:
            pairs = Channel.from_cascaded(matrix.mT.unsqueeze(-3) @ link.cascaded, direct, 1.0, self.noise)
        else:
            pairs = Channel(matrix.mT @ link.tx, link.rx, direct, 1.0, self.noise)
        pairs = pairs.described_as(self).coupled_as(link)
        return pairs if self.uncertainty is None else pairs.with_uncertainty(self._uncertainty_of_a_stream())

    @property
    def precoder_sizes(self) -> dict[str, int]:
        return {"M": self.antennas, "K" if self.streams == self.users else "K * A": self.streams}

    def __repr__(self) -> str:
        return self._describe(f"M={self.antennas}, K={self.users}, N={self.elements}")
