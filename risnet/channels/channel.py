"""The channel of K pairs that talk through a surface of N elements."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, Self

import torch
from torch import Tensor

from risnet.channels.arrays import Array, as_tensor, complex_dtype, per_user, require, require_finite
from risnet.channels.limits import check_size
from risnet.channels.links import CascadedLinks, HopLinks, Links, Origin
from risnet.channels.units import PAPER_NOISE, PAPER_POWER


class Channel:
    """A batch of channels. With surface coefficients v, receiver k hears transmitter j through

        gain[k, j] = sum_n rx[k, n] * v[n] * tx[j, n] + direct[k, j]        (no conjugates)

    Args:
        tx: transmitter to surface, `[..., K, N]`; a tensor or a NumPy array.
        rx: surface to receiver, `[..., K, N]`.
        direct: paths around the surface, `[..., receiver, transmitter]`, or None if blocked.
        power: transmit power in watts; anything that broadcasts to `[..., K]`.
        noise: receiver noise in watts, likewise.

    The channel is complex128 if any of its gains came in double precision, else complex64. `power` and
    `noise` are always float64, because physical values lie near the edge of single precision. Indexing
    and `len` act on the batch axes.

    >>> channel = Channel(torch.ones(5, 2, 8), torch.ones(5, 2, 8), noise=0.1)
    >>> channel[:3]
    Channel(batch=[3], K=2, N=8, direct=False, complex64)
    """

    tx: Tensor | None
    rx: Tensor | None
    direct: Tensor | None
    power: Tensor
    noise: Tensor
    _cascaded: Tensor | None

    def __init__(
        self,
        tx: Array,
        rx: Array,
        direct: Array | None = None,
        power: Array = PAPER_POWER,
        noise: Array = PAPER_NOISE,
    ) -> None:
        tx, rx = as_tensor("tx", tx), as_tensor("rx", rx)
        if tx.ndim < 2 or tx.shape != rx.shape:
            raise ValueError(
                f"tx and rx must have the same shape [..., K, N], got {list(tx.shape)} and {list(rx.shape)}"
            )
        gains = self._adopt({"tx": tx, "rx": rx}, tx.shape, direct, power, noise)
        self.tx, self.rx, self._cascaded = gains["tx"], gains["rx"], None

    @classmethod
    def from_cascaded(
        cls,
        cascaded: Array,
        direct: Array | None = None,
        power: Array = PAPER_POWER,
        noise: Array = PAPER_NOISE,
    ) -> Self:
        """A channel from `cascaded[..., k, j, n]`, the path from transmitter j via element n to receiver k.

        Its `tx` and `rx` are None. The other arguments are those of `Channel`.
        """
        cascaded = as_tensor("cascaded", cascaded)
        shape = cascaded.shape
        if len(shape) < 3 or shape[-3] != shape[-2]:
            raise ValueError(f"cascaded must have the shape [..., K, K, N], got {list(shape)}")
        channel = cls.__new__(cls)
        gains = channel._adopt({"cascaded": cascaded}, (*shape[:-2], shape[-1]), direct, power, noise)
        channel.tx, channel.rx, channel._cascaded = None, None, gains["cascaded"]
        return channel

    def _adopt(
        self,
        gains: dict[str, Tensor],
        shape: tuple[int, ...],
        direct: Array | None,
        power: Array,
        noise: Array,
    ) -> dict[str, Tensor]:
        """Check everything against `shape` = [..., K, N]; return the gains in one complex dtype."""
        *batch, users, self.elements = shape
        check_size(users, self.elements)
        device = next(iter(gains.values())).device
        if direct is not None:
            gains["direct"] = as_tensor("direct", direct).to(device)
            wanted, found = [*batch, users, users], list(gains["direct"].shape)
            if found not in (wanted, wanted[-2:]):
                raise ValueError(f"direct must have the shape [..., K, K] = {wanted}, got {found}")
            gains["direct"] = gains["direct"].expand(wanted)
        for name, gain in gains.items():
            if gain.device != device:
                raise ValueError(f"{name} is on {gain.device}, but tx is on {device}")
            require_finite(name, gain, len(batch))
        dtype = complex_dtype(*gains.values())
        gains = {name: gain.to(dtype) for name, gain in gains.items()}
        self.direct = gains.get("direct")
        self._set_levels(power, noise, (*batch, users), device)
        return gains

    def _set_levels(self, power: Array, noise: Array, shape: tuple[int, ...], device: torch.device) -> None:
        self.power = per_user("power", power, shape, device)
        self.noise = per_user("noise", noise, shape, device)
        require(self.noise > 0, "noise must be positive, but is zero", len(shape) - 1)

    @property
    def cascaded(self) -> Tensor:
        """`[..., K, K, N]`: the path from transmitter j via element n to receiver k."""
        if self._cascaded is not None:
            return self._cascaded
        assert self.rx is not None
        assert self.tx is not None
        return self.rx.unsqueeze(-2) * self.tx.unsqueeze(-3)

    @property
    def users(self) -> int:
        """K, the number of transmitter-receiver pairs."""
        return self.power.shape[-1]

    @property
    def batch_shape(self) -> torch.Size:
        """The leading axes; empty for a single channel."""
        return self.power.shape[:-1]

    @property
    def dtype(self) -> torch.dtype:
        """complex64 or complex128."""
        return (self.cascaded if self.tx is None else self.tx).dtype

    @property
    def device(self) -> torch.device:
        """Where the tensors live."""
        return self.power.device

    def with_levels(self, power: Array | None = None, noise: Array | None = None) -> Self:
        """The same gains at another power or noise, in watts."""
        channel = copy.copy(self)
        power, noise = self.power if power is None else power, self.noise if noise is None else noise
        channel._set_levels(power, noise, self.power.shape, self.device)
        return channel

    def to(self, target: torch.device | torch.dtype | str) -> Self:
        """The channel on another device, or in another precision (real and complex dtypes go in pairs)."""
        if not isinstance(target, torch.dtype):
            return self._map(lambda tensor: tensor.to(target))
        if target not in (torch.float32, torch.float64, torch.complex64, torch.complex128):
            raise ValueError(f"a channel is complex64 or complex128, not {target}")
        return self._map(lambda tensor: tensor.to(target.to_complex()) if tensor.is_complex() else tensor)

    def flatten(self) -> Self:
        """The channel with exactly one batch axis."""
        dims, size = len(self.batch_shape), self.batch_shape.numel()
        return self._map(lambda tensor: tensor.reshape(size, *tensor.shape[dims:]))

    def links(self, weights: Tensor | None = None) -> Links:
        """The gains in units of the noise, which is how solvers see them; `weights` is `[..., K]`."""
        real = self.dtype.to_real()
        send, hear = self.power.sqrt().unsqueeze(-1), self.noise.rsqrt().unsqueeze(-1)
        scale = (hear * send.mT).to(real)
        direct = torch.zeros_like(scale, dtype=self.dtype) if self.direct is None else self.direct * scale
        weights = torch.ones_like(self.power, dtype=real) if weights is None else weights.to(real)
        origin = None
        if self.dtype == torch.complex64 and len(self.batch_shape) == 1:
            origin = Origin(
                lambda: self.to(torch.complex128).links(weights), torch.arange(len(self), device=self.device)
            )
        if self.tx is None or self.rx is None:
            return CascadedLinks(direct, weights, (self.cascaded * scale.unsqueeze(-1)).contiguous(), origin=origin)
        tx, rx = self.tx * send.to(real), self.rx * hear.to(real)
        return HopLinks(direct, weights, tx.contiguous(), rx.contiguous(), tx.mT.contiguous(), origin=origin)

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        channel = copy.copy(self)
        vars(channel).update({k: function(v) for k, v in vars(self).items() if isinstance(v, Tensor)})
        return channel

    def __getitem__(self, index: Any) -> Self:
        dims = len(self.batch_shape)
        if dims == 0:
            raise IndexError("a single channel has no batch axis to index")
        index = index if isinstance(index, tuple) else (index,)
        self.power[..., 0][index]  # raises if the index reaches past the batch axes
        return self._map(lambda tensor: tensor[(*index, *[slice(None)] * (tensor.ndim - dims))])

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("a single channel has no length")
        return self.batch_shape[0]

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        return (
            f"Channel(batch={list(self.batch_shape)}, K={self.users}, N={self.elements}, "
            f"direct={self.direct is not None}, {str(self.dtype).removeprefix('torch.')})"
        )
