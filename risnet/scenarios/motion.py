"""Fading that a moving receiver sees among scatterers on all sides, as Jakes describes it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from risnet.support.phasors import phasor

MOST_ENTRIES = 2**22  # of a `jakes_factor`; it grows with the square of the times


def jakes_fading(times: int, turn: float, draw: Callable[[int], Tensor]) -> Tensor:
    """`[..., times, X]`, whose correlation in time is J0(turn (s - t)). `turn` is in radians an interval.

    `draw` gives so many independent Gaussian copies, `[..., copies, X]`. A long run is a sum of waves on a grid of
    frequencies, each with the power that Jakes's spectrum has nearest to it, and so one Fourier transform.
    """
    if times * min(times, _waves(times, turn)) <= MOST_ENTRIES:
        mix = jakes_factor(times, turn)
        copies = draw(mix.shape[1])
        return mix.to(copies) @ copies
    length = 2 * times  # so that the end does not wrap round to the beginning
    highest = math.ceil(turn * length / (2 * math.pi))
    bins = torch.arange(-highest, highest + 2, device="cpu")
    edges = ((bins.double() - 0.5) * (2 * math.pi / length / turn)).clamp(-1, 1)
    powers = edges.new_zeros(length).index_add(0, bins[:-1] % length, edges.asin().diff() / math.pi)
    used = powers.nonzero().squeeze(-1)
    copies = draw(len(used))
    spectrum = copies.new_zeros(*copies.shape[:-2], length, copies.shape[-1])
    spectrum[..., used, :] = copies * powers[used].sqrt().unsqueeze(-1).to(copies)
    fading: Tensor = torch.fft.fft(spectrum, dim=-2)
    return fading[..., :times, :]


def _waves(times: int, turn: float) -> int:
    largest = turn * (times - 1)
    return math.ceil(largest / 2 + 4 * largest ** (1 / 3)) + 4


def jakes_factor(times: int, turn: float) -> Tensor:
    """A matrix L, `[times, M]`, for which (L L^H)[s, t] = J0(turn (s - t)). `turn` is in radians an interval.

    L times independent Gaussians is then the fading itself. J0 is the mean of plane waves from all sides, and a few
    more waves than half its largest argument give it to rounding. Where that is more than `times`, L is J0's own root.
    """
    elapsed = torch.arange(times, dtype=torch.float64, device="cpu") * turn
    count = _waves(times, turn)
    if count > times:
        values, vectors = torch.linalg.eigh(torch.special.bessel_j0(elapsed - elapsed.unsqueeze(-1)))
        return (vectors * (values * (values > 1e-12 * times)).sqrt()).to(torch.complex128)
    sides = (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) * (math.pi / count)
    return phasor(elapsed.outer(sides.cos())) / math.sqrt(count)
