"""Simulate what a frame of pilots measures."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from risnet.pilots.radios.feedback import check_feedback, reported
from risnet.pilots.radios.radio_setup import RadioSetup
from risnet.support import combinations
from risnet.support.arrays import Array, coefficients, complex_dtype, require_finite
from risnet.support.combinations import check_combination
from risnet.support.limits import check_bytes
from risnet.support.modes import numerics
from risnet.support.randomness import Seed, as_generator, gaussian
from risnet.surfaces.paths import Hops
from risnet.surfaces.surface import Surface, as_surface
from risnet.systems.downlink import Downlink
from risnet.systems.mutual_coupling import coupled_paths
from risnet.systems.system import System, check_channel


def surface_for_pilots(surface: Surface | Mapping[str, Any] | None) -> Surface | None:
    """`as_surface`, for the kinds that pilots serve."""
    surface = as_surface(surface)
    check_combination(combinations.PILOTS, *(() if surface is None else surface.features))
    return surface


def measure(
    channel: System, patterns: Array, generator: Seed = None, pilot_power: Array | None = None, feedback: str = "gain"
) -> Tensor:
    """Simulate frames: the surface holds a pattern while K orthogonal pilots of K symbols are sent.

    That yields every gain of the pairs, `[..., F, K, K]`, or a downlink's H, `[..., F, K, M]`, in physical amplitude.
    Each has an independent complex Gaussian error of variance noise / (K pilot_power).

    Args:
        channel: any batch shape `[...]`.
        patterns: what the elements reflect, `[F, N]` or `[..., F, N]`. One pattern `[N]` gives no frame axis.
        generator: a `torch.Generator`, a seed, or None for torch's global generator.
        pilot_power: in watts, shaped as the channel's `power`, which it defaults to.
        feedback: "gain" gives those gains. With "unlocked", each transmitter and receiver adds a new random phase in
            each frame, and a base station's antennas share one. "power" gives their squared magnitudes, and
            "power_db" gives those in dB.
    """
    check_channel(channel)
    check_combination(combinations.PILOTS, channel.model.name)
    check_feedback(feedback, isinstance(channel, Downlink))
    v = coefficients(patterns).to(channel.device)
    if v.ndim == 1:
        return measure(channel, v.unsqueeze(0), generator, pilot_power, feedback).squeeze(-3)
    sizes = zip(reversed(v.shape[:-2]), reversed(channel.batch_shape), strict=False)
    if v.shape[-1:] != (channel.elements,) or any(a != b and 1 not in (a, b) for a, b in sizes):
        wanted = ", ".join(map(str, [*channel.batch_shape, "F", channel.elements]))
        raise ValueError(f"patterns must have the shape [F, N] or [..., F, N] = [{wanted}], got {list(v.shape)}")
    require_finite("patterns", v, v.ndim - 2)
    channel = channel.to(torch.promote_types(channel.dtype, complex_dtype(v)))
    frames = math.prod(np.broadcast_shapes(v.shape[:-1], (*channel.batch_shape, 1)))
    check_bytes("the frames", frames * channel.users * channel.senders * channel.dtype.itemsize)
    deviation = RadioSetup.of(channel, pilot_power).deviation.unflatten(0, (*channel.batch_shape, 1))
    with numerics(channel.device):
        v = v.to(channel.dtype)
        if (coupling := channel._coupling) is not None:
            assert channel.tx is not None
            assert channel.rx is not None
            hops = Hops.of(channel.tx.unsqueeze(-3), channel.rx.unsqueeze(-3))
            gains = coupled_paths(hops, coupling if coupling.ndim == 2 else coupling.unsqueeze(-3), None).reflect(v)
        elif channel.tx is None or channel.rx is None or v.shape[-2] > channel.senders:  # whichever takes less memory
            gains = (v @ channel.cascaded.flatten(-3, -2).mT).unflatten(-1, deviation.shape[-2:])
        else:
            heard = v.unsqueeze(-2) * channel.rx.unsqueeze(-3)
            gains = (heard.flatten(-3, -2) @ channel.tx.mT).unflatten(-2, heard.shape[-3:-1])
        rng = as_generator(generator)
        errors = gaussian(gains.shape, rng).to(gains.device) * deviation
        noisy = gains + channel.direct_or_zero().unsqueeze(-3) + errors.to(gains.dtype)
        return reported(noisy, feedback, isinstance(channel, Downlink), rng)
