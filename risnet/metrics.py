"""Rates and interference-to-signal ratios. All are differentiable in v and in the channel."""

from dataclasses import is_dataclass, replace
from typing import Any, NamedTuple, TypeAlias, cast

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from risnet.support.arrays import Array, as_tensor, coefficients, complex_dtype, per_user, real_of
from risnet.support.blocks import is_readable
from risnet.support.combinations import check_combination
from risnet.support.errors import warn
from risnet.support.modes import numerics, traced
from risnet.support.records import Record
from risnet.surfaces.active import whitener
from risnet.surfaces.kinds import geometry_of
from risnet.systems.links import Links
from risnet.systems.rates import max_isr_db_of, powers, times_blocks
from risnet.systems.system import System

NULLED_DB = -60.0
TARGET_DB = NULLED_DB - 0.5  # what solvers aim at, so that a null is still one after rounding
_PARTS = WeakIdKeyDictionary()  # see `mark_as_part`

Answer: TypeAlias = Array | Record  # coefficients v, `[..., N]`, or a `Solution`


def gains(channel: System, v: Answer) -> Tensor:
    """The gain from transmitter j to receiver k, `[..., K, K]`, in physical amplitude.

    In all metrics v is `[..., N]` or a `Solution`, and its leading axes broadcast against the channel's. A
    system with a precoder needs a `Solution`, and its transmitters are then the streams. Users with several
    antennas have a row and a stream for each. A connected, two-sided or active surface needs its `Solution` too.
    """
    pairs = channel.as_pairs(v := as_answer(channel, v)).with_levels(1.0, 1.0).with_uncertainty(None)
    return _scaled_gains(pairs, v, amplified_noise=False)


def sinr(channel: System, v: Answer) -> Tensor:
    """Each pair's signal over its interference and noise, `[..., K]`, not in dB.

    sinr[k] = p_k |gain[k,k]|^2 / (sum_{j != k} p_j |gain[k,j]|^2 + noise_k)
    """
    if channel.model.antennas > 1:
        raise ValueError("users with several antennas have no single SINR; use risnet.rates")
    signal, interference = powers(scaled_gains(channel, v))
    return signal / (interference + 1)


def rates(channel: System, v: Answer) -> Tensor:
    """Each pair's rate log2(1 + sinr), `[..., K]`, in bit/s/Hz.

    >>> from risnet import Channel
    >>> rates(Channel([[1.0, 1.0]], [[1.0, 1.0]], noise=4.0), [1.0, 1.0]).tolist()
    [1.0]
    """
    return channel.model.rates(scaled_gains(channel, v))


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
    v = as_answer(channel, v)
    real = real_of(torch.promote_types(channel.dtype, complex_dtype(coefficients(v))))
    by_user = channel.model.by_user(scaled_gains(channel.to(torch.complex128), v))
    return max_isr_db_of(by_user, channel.unknown_share()).to(real)


def scaled_gains(channel: System, v: Answer) -> Tensor:
    """The gains `[..., K, K]` in units of the noise, in the higher of the two arguments' precisions."""
    return _scaled_gains(channel.as_pairs(v := as_answer(channel, v)), v, amplified_noise=True)


def _scaled_gains(pairs: System, answer: Any, amplified_noise: bool) -> Tensor:
    v = coefficients(answer).to(pairs.device)
    check_coefficients(pairs, v)
    dtype = torch.promote_types(pairs.dtype, complex_dtype(v))
    with numerics(pairs.device):
        _warn_of_no_real_surface(answer)
        links = pairs.to(dtype).links()
        answer = v.to(dtype) if geometry_of(answer).is_plain else answer.to(pairs.device, dtype)
        received = received_under(links, answer)
        if amplified_noise and getattr(answer, "amplifier_noise", None) is not None:
            rx, noise = geometry_of(answer).hops_of(links.paths).rx, answer.amplifier_noise.unsqueeze(-1)
            received = times_blocks(whitener(rx, answer.v, noise, links.model.antennas), received)
        return links.model.gains(received, None)


def received_under(links: Links, answer: Any) -> Tensor:
    """What each receiver hears from each sender, on links before the surface, under v or a `Solution` of any kind."""
    if not geometry_of(answer).is_plain:
        check_combination(geometry_of(answer).name, *links.features)
    return geometry_of(answer).reflected(links.paths, answer) + links.direct


def mark_as_part(v: Tensor, kind: str) -> None:
    """Remember that this v is only a part of an answer for that `kind` of surface."""
    if not traced():
        _PARTS[v] = kind


def is_part_of_an_answer(v: Tensor) -> bool:
    """Whether it was so marked. Nothing in its values could show that."""
    return not traced() and v in _PARTS


def _warn_of_no_real_surface(answer: Any) -> None:
    kind, v = geometry_of(answer), getattr(answer, "v", answer)
    if not is_readable() or not isinstance(v, Tensor) or v.is_meta:
        return
    if kind.is_plain and is_part_of_an_answer(v):
        warn(f"this v is only a part of an answer for {_PARTS[v]}, so its rates are wrong; pass the whole Solution")
    elif kind.makes_power(answer):
        warn(f"this answer for {kind.name} gives out more power than arrives, so no real surface has its rates")


class _WithPrecoder(NamedTuple):
    v: Array
    precoder: Array


def as_answer(channel: System, answer: Any) -> Any:
    """For a downlink, the tuple (v, precoder) stands for a `Solution`. Its v may be one itself."""
    if not (isinstance(answer, tuple) and len(answer) == 2 and channel.model.has_precoder):
        return answer
    v, precoder = answer
    if is_dataclass(v):
        return replace(
            cast(Any, v), precoder=as_tensor("precoder", precoder), precoder_axes=channel.model.precoder_axes
        )
    return _WithPrecoder(v, precoder) if hasattr(v, "shape") and len(getattr(precoder, "shape", ())) > 1 else answer


def check_coefficients(channel: System, v: Tensor) -> None:
    """Refuse a v whose shape does not go with the channel."""
    pairs = zip(reversed(v.shape[:-1]), reversed(channel.batch_shape), strict=False)
    if v.shape[-1:] != (channel.elements,) or any(a != b and 1 not in (a, b) for a, b in pairs):
        wanted = [*channel.batch_shape, channel.elements]
        raise ValueError(f"v must have the shape [..., N] = {wanted}, got {list(v.shape)}")
