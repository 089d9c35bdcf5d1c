"""The channel of K pairs that talk through a surface of N elements."""

from typing import Self

from risnet.support.arrays import Array, as_tensor
from risnet.support.units import PAPER_NOISE, PAPER_POWER
from risnet.systems.system import System, shared_hops


class Channel(System):
    """A batch of channels. With surface coefficients v, receiver k hears transmitter j through

        gain[k, j] = sum_n rx[k, n] * v[n] * tx[j, n] + direct[k, j]        (no conjugates)

    Args:
        tx: transmitter to surface, `[..., K, N]`; a tensor or a NumPy array.
        rx: surface to receiver, `[..., K, N]`.
        direct: paths around the surface, `[..., receiver, transmitter]`, or None if blocked.
        power: transmit power in watts; anything that broadcasts to `[..., K]`.
        noise: receiver noise in watts, likewise.
        mutual_coupling: the scattering matrix S among the elements, `[..., N, N]`. The surface's part of the gains is
            then rx @ inv(I - diag(v) @ S) @ diag(v) @ tx^T. It takes the gains' precision.

    A hop or the direct links may lack the batch axes, if all samples share them. The channel is complex128 if
    any of its gains came in double precision, else complex64. `power` and `noise` are always float64, because
    physical values lie near the edge of single precision. Indexing, `len`, `torch.cat` and `torch.stack` act on
    the batch axes.

    >>> import torch
    >>> channel = Channel(torch.ones(5, 2, 8), torch.ones(5, 2, 8), noise=0.1)
    >>> channel[:3]
    Channel(batch=[3], K=2, N=8, direct=False, complex64)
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
        hops = shared_hops(tx, rx) if tx.ndim >= 2 and tx.shape[-2:] == rx.shape[-2:] else None
        if hops is None:
            raise ValueError(
                f"tx and rx must have the same shape [..., K, N], got {list(tx.shape)} and {list(rx.shape)}"
            )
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
        """A channel from `cascaded[..., k, j, n]`, the path from transmitter j via element n to receiver k.

        Its `tx` and `rx` are None. The other arguments are those of `Channel`, but a mutual coupling is refused.
        """
        cascaded = as_tensor("cascaded", cascaded)
        shape = cascaded.shape
        if len(shape) < 3 or shape[-3] != shape[-2]:
            raise ValueError(f"cascaded must have the shape [..., K, K, N], got {list(shape)}")
        channel = cls.__new__(cls)
        channel._assemble({"cascaded": cascaded}, direct, power, noise)
        channel._set_coupling(mutual_coupling)
        return channel

    def __repr__(self) -> str:
        return self._describe(f"K={self.users}, N={self.elements}")
