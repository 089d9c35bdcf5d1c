"""The linear map from a surface's coefficients to what each receiver hears, in units of the noise.

Below, a[k, j] is the cascaded link from sender j to receiver k, a vector of length N.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

from torch import Tensor


@dataclass(frozen=True)
class Hops:
    """a[k, j] = rx[k] * tx[j], so that gains and gradients each cost one K x N by N x J product."""

    tx: Tensor
    rx: Tensor
    tx_columns: Tensor  # tx again, `[..., N, J]`: BLAS multiplies by it a quarter faster than by a transposed view
    is_linear: ClassVar[bool] = True  # `CoupledHops` are not

    @staticmethod
    def of(tx: Tensor, rx: Tensor) -> "Hops":
        return Hops(tx.contiguous(), rx.contiguous(), tx.mT.contiguous())

    @property
    def elements(self) -> int:
        return self.tx.shape[-1]

    def loaded(self, rows: Tensor, v: Tensor) -> Tensor:
        """`rows`, `[..., R, N]`, times the surface's scattering matrix."""
        return rows * v.unsqueeze(-2)

    def transposed(self, v: Tensor) -> Tensor:
        """The coefficients of that matrix's transpose."""
        return v

    def reflect(self, v: Tensor) -> Tensor:
        """a[k, j] . v, `[..., K, J]`."""
        return self.loaded(self.rx, v) @ self.tx_columns

    def combine_rows(self, weights: Tensor) -> Tensor:
        """sum_j weights[k, j] a[k, j] for each receiver, `[..., K, N]`."""
        return (weights @ self.tx_columns.mT) * self.rx

    def combine(self, weights: Tensor) -> Tensor:
        """sum_kj weights[k, j] a[k, j], `[..., N]`."""
        return self.combine_rows(weights).sum(-2)

    def scaled(self, factor: Tensor) -> Self:
        """With each receiver's links times `factor`, `[..., K, 1]`."""
        return replace(self, rx=self.rx * factor)

    def copied(self, factors: Tensor) -> "Hops":
        """Through several copies of the elements, side by side. Receiver k sees copy c times `factors[k, c]`."""
        return Hops.of(self.tx.tile(factors.shape[-1]), (self.rx.unsqueeze(-2) * factors.unsqueeze(-1)).flatten(-2))

    def dense(self) -> Tensor:
        """Every a[k, j], `[..., K, J, N]`."""
        return self.rx.unsqueeze(-2) * self.tx.unsqueeze(-3)

    def from_sender(self, sender: int) -> Tensor:
        """Every a[k, sender], `[..., K, N]`."""
        return replace(self, tx=self.tx[..., sender : sender + 1, :]).desired()

    def desired(self) -> Tensor:
        """Every a[k, k] of K pairs, `[..., K, N]`."""
        return self.rx * self.tx

    def interfering(self, index: Tensor) -> Tensor:
        """The other links of K pairs as rows. `index` holds their places in a flattened K x K matrix."""
        users = self.rx.shape[-2]
        senders = self.tx.index_select(-2, index % users).unflatten(-2, (users, users - 1))
        return (senders * self.rx.unsqueeze(-2)).flatten(-3, -2)


@dataclass(frozen=True)
class Cascade:
    """The same for links that are given one by one. Products are row vector times matrix, the fast layout on a CPU."""

    cascaded: Tensor
    is_linear: ClassVar[bool] = True

    @property
    def elements(self) -> int:
        return self.cascaded.shape[-1]

    def reflect(self, v: Tensor) -> Tensor:
        flat = v.unsqueeze(-2) @ self.cascaded.flatten(-3, -2).mT
        return flat.squeeze(-2).unflatten(-1, self.cascaded.shape[-3:-1])

    def combine_rows(self, weights: Tensor) -> Tensor:
        return (weights.unsqueeze(-2) @ self.cascaded).squeeze(-2)

    def combine(self, weights: Tensor) -> Tensor:
        return (weights.flatten(-2).unsqueeze(-2) @ self.cascaded.flatten(-3, -2)).squeeze(-2)

    def scaled(self, factor: Tensor) -> Self:
        return replace(self, cascaded=self.cascaded * factor.unsqueeze(-1))

    def copied(self, factors: Tensor) -> Self:
        return replace(self, cascaded=(self.cascaded.unsqueeze(-2) * factors[:, None, :, None]).flatten(-2))

    def dense(self) -> Tensor:
        return self.cascaded

    def from_sender(self, sender: int) -> Tensor:
        return self.cascaded[..., sender, :]

    def desired(self) -> Tensor:
        return self.cascaded.diagonal(dim1=-3, dim2=-2).mT

    def interfering(self, index: Tensor) -> Tensor:
        return self.cascaded.flatten(-3, -2).index_select(-2, index)


@dataclass(frozen=True)
class Stack(Cascade):
    """The links `[B, C, K, J, N]` of channels that share their coefficients, `[B, 1, N]`, as one matrix a sample."""

    def reflect(self, v: Tensor) -> Tensor:
        return (v @ self.cascaded.flatten(1, 3).mT).view(self.cascaded.shape[:-1])

    def combine(self, weights: Tensor) -> Tensor:
        """Already summed over the channels, `[B, 1, N]`."""
        return weights.reshape(len(weights), 1, -1) @ self.cascaded.flatten(1, 3)


Paths = Hops | Cascade
