"""Rates and interference-to-signal ratios. All are differentiable in v and in the channel."""

import math
from typing import TypeAlias

import torch
from torch import Tensor

from risnet.support.arrays import Array, coefficients, complex_dtype, per_user
from risnet.support.modes import numerics
from risnet.support.phasors import squared
from risnet.support.records import Record
from risnet.systems.model import cross_only
from risnet.systems.system import System

NULLED_DB = -60.0

Answer: TypeAlias = Array | Record  # coefficients v, `[..., N]`, or a `Solution`


def gains(channel: System, v: Answer) -> Tensor:
    """The gain from transmitter j to receiver k, `[..., K, K]`, in physical amplitude.

    In all metrics v is `[..., N]` or a `Solution`, and its leading axes broadcast against the channel's. A
    downlink needs a `Solution`, for its precoder, and its transmitters are then the K streams.
    """
    return scaled_gains(channel.as_pairs(v).with_levels(1.0, 1.0).with_uncertainty(None), coefficients(v))


def sinr(channel: System, v: Answer) -> Tensor:
    """Each pair's signal over its interference and noise, `[..., K]`, not in dB.

    sinr[k] = p_k |gain[k,k]|^2 / (sum_{j != k} p_j |gain[k,j]|^2 + noise_k)
    """
    signal, interference = powers(scaled_gains(channel, v))
    return signal / (interference + 1)


def rates(channel: System, v: Answer) -> Tensor:
    """Each pair's rate log2(1 + sinr), `[..., K]`, in bit/s/Hz.

    >>> from risnet import Channel
    >>> rates(Channel([[1.0, 1.0]], [[1.0, 1.0]], noise=4.0), [1.0, 1.0]).tolist()
    [1.0]
    """
    return rates_of(scaled_gains(channel, v))


def sum_rate(channel: System, v: Answer, weights: Array | None = None) -> Tensor:
    """The sum of the rates, `[...]`, each times its weight if `weights` (`[..., K]`) is given."""
    each = rates(channel, v)
    if weights is not None:
        each = each * per_user("weights", weights, each.shape, each.device).to(each.dtype)
    return each.sum(-1)


def min_rate(channel: System, v: Answer) -> Tensor:
    """The worst pair's rate, `[...]`."""
    return rates(channel, v).amin(-1)


def max_isr_db(channel: System, v: Answer) -> Tensor:
    """The worst pair's interference-to-signal ratio in dB, `[...]`. Below -60 dB counts as nulled.

    The result is always finite: powers are floored 300 dB below the noise, so a pair with neither signal
    nor interference reads 0 dB, and is not nulled. It is worked out in double precision, since in single a
    weak signal's null is lost in the rounding of the sums.

    For an estimate, the interference includes what its `uncertainty` stands for.
    """
    real = torch.promote_types(channel.dtype, complex_dtype(coefficients(v))).to_real()
    return max_isr_db_of(scaled_gains(channel.to(torch.complex128), v), channel.unknown_share()).to(real)


def scaled_gains(channel: System, v: Answer) -> Tensor:
    """The gains `[..., K, K]` in units of the noise, in the higher of the two arguments' precisions."""
    channel, v = channel.as_pairs(v), coefficients(v).to(channel.device)
    check_coefficients(channel, v)
    dtype = torch.promote_types(channel.dtype, complex_dtype(v))
    with numerics(channel.device):
        return channel.to(dtype).links().gains(v.to(dtype))


def check_coefficients(channel: System, v: Tensor) -> None:
    """Refuse a v whose shape does not go with the channel."""
    pairs = zip(reversed(v.shape[:-1]), reversed(channel.batch_shape), strict=False)
    if v.shape[-1:] != (channel.elements,) or any(a != b and 1 not in (a, b) for a, b in pairs):
        wanted = [*channel.batch_shape, channel.elements]
        raise ValueError(f"v must have the shape [..., N] = {wanted}, got {list(v.shape)}")


def powers(gains: Tensor) -> tuple[Tensor, Tensor]:
    """Each receiver's signal and interference power, `[..., K]`, from scaled gains.

    The interference is summed over j != k: total minus signal would cancel to noise in a deep null.
    """
    received = squared(gains)
    return received.diagonal(dim1=-2, dim2=-1), cross_only(received).sum(-1)


def rates_of(gains: Tensor) -> Tensor:
    """`rates`, from scaled gains."""
    signal, interference = powers(gains)
    return torch.log1p(signal / (interference + 1)) / math.log(2)


def max_isr_db_of(gains: Tensor, unknown: Tensor | float = 0.0) -> Tensor:
    """`max_isr_db`, from scaled gains and the scaled interference that they do not show."""
    signal, interference = powers(gains)
    if isinstance(unknown, Tensor):
        interference = interference + unknown
    return 10 * (interference.clamp_min(1e-30).log10() - signal.clamp_min(1e-30).log10()).amax(-1)
