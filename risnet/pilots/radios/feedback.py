"""What a radio reports of a frame: complex gains, gains with an unknown phase, or powers."""

import math

import torch
from torch import Tensor

from risnet.support.arrays import Array, as_tensor, complex_dtype
from risnet.support.checks import one_of
from risnet.support.phasors import phasor, squared
from risnet.support.randomness import uniform

FEEDBACKS = ("gain", "unlocked", "power", "power_db")
POWERS = ("power", "power_db")


def check_feedback(feedback: str, downlink: bool) -> str:
    """`feedback`, or a ValueError."""
    if one_of("feedback", feedback, FEEDBACKS) in POWERS and downlink:
        raise ValueError(f"feedback={feedback!r} is not enough for a precoder; a downlink needs 'gain' or 'unlocked'")
    return feedback


def reported(gains: Tensor, feedback: str, downlink: bool, rng: torch.Generator) -> Tensor:
    """What radios of that kind make of noisy gains, `[..., K, J]`."""
    if feedback in POWERS:
        return squared(gains) if feedback == "power" else 20 * gains.abs().log10()
    if feedback == "unlocked":
        *batch, users, senders = gains.shape
        turns = uniform((*batch, users, 1), rng) + uniform((*batch, 1, 1 if downlink else senders), rng)
        return gains * phasor(2 * math.pi * turns).to(gains)
    return gains


def as_gains(readings: Array, feedback: str) -> Tensor:
    """Readings as complex numbers. A power becomes its square root, whose phase means nothing."""
    values = as_tensor("measured", readings)
    dtype = complex_dtype(values)
    if feedback not in POWERS:
        return values.to(dtype)
    if values.is_complex():
        raise ValueError(f"feedback={feedback!r} takes real powers; for complex gains, use 'gain' or 'unlocked'")
    if feedback == "power" and (values < 0).any():
        raise ValueError("a power cannot be negative; for readings in dB or dBm, use feedback='power_db'")
    amplitudes = values.double().sqrt() if feedback == "power" else 10 ** (values.double() / 20)
    return amplitudes.to(dtype)
