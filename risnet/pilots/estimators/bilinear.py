"""Estimate the two hops in place of the K J links, by expectation propagation.

Two estimators take turns. One knows the frames, and treats each link on its own. The other knows that an element's
K x J paths are rx tx^T, and that a hop may be near a plane wave. Each is told what the other has learned beyond its
own input, with the variance that is left. That variance also gives the estimate's uncertainty.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risnet.pilots.estimators.line_of_sight import find_frequencies, fit_wave, link_waves
from risnet.pilots.estimators.linear import Regression
from risnet.pilots.estimators.waves import Waves
from risnet.support.phasors import phasor, squared
from risnet.support.threads import stop_if_asked
from risnet.systems.rank_one import rank_one

DAMPING = 0.6


@dataclass(frozen=True)
class Hop:
    """One hop's rows: their posterior, and the prior that was inferred for them."""

    mean: Tensor  # [B, rows, N]
    variance: Tensor  # [B, rows, N]
    sight: Tensor  # [B, rows, N]: the plane wave, or zero
    frequency: Tensor  # [B, rows, 2]
    scatter: Tensor  # [B, rows, 1]: the variance around the wave


@dataclass(frozen=True)
class HopEstimate:
    """The hops, and what they tell the frames' estimator of each link."""

    tx: Hop
    rx: Hop
    links: Tensor  # [B, K * J, N]
    variance: Tensor  # [B, K * J, 1]


def first_estimate(frames: Regression, users: int, shape: tuple[int, int] | None) -> HopEstimate:
    """Zero-mean hops of the measured power; with `shape`, the plane waves that fit best."""
    power = frames.power()
    zero = frames.axes.new_zeros(len(power), power.shape[1], frames.axes.shape[-1])
    if shape is None:
        return from_rough_links(frames.update(zero, power)[0], power, users)
    frequencies = find_frequencies(frames, shape, users)
    weight = 1 / (0.2 * power * frames.strength**2 + 1)
    seen = (link_waves(frequencies, shape, zero) @ frames.axes.mT) * frames.strength
    amplitudes = (weight * seen.conj() * frames.heard).sum(-1) / ((weight * squared(seen)).sum(-1) + 1 / power[..., 0])
    return from_waves(frequencies, amplitudes, power, shape)


def from_rough_links(rough: Tensor, power: Tensor, users: int) -> HopEstimate:
    """Hops that fit the links `[B, K * J, N]`, but tell the frames' estimator nothing yet."""
    powers = _hop_powers(power, users)
    tx, rx = (
        Hop(mean, p.expand_as(mean) / 2, torch.zeros_like(mean), p.new_zeros(*p.shape[:2], 2), p)
        for mean, p in zip(_split_into_hops(rough.unflatten(1, (users, -1)), powers), powers, strict=True)
    )
    return HopEstimate(tx, rx, torch.zeros_like(rough), power)


def from_waves(frequencies: Sequence[Tensor], amplitudes: Tensor, power: Tensor, shape: tuple[int, int]) -> HopEstimate:
    """Hops that are plane waves, from the `frequencies` of tx and rx and the links' `amplitudes`, `[B, K * J]`."""
    users, places = frequencies[1].shape[1], Waves(shape, 1, amplitudes).places
    powers = _hop_powers(power, users)
    sizes = _split_into_hops(amplitudes.view(len(power), users, -1, 1), powers, scaled=False)
    waves = [phasor(frequency @ places) * size for frequency, size in zip(frequencies, sizes, strict=True)]
    tx, rx = (
        Hop(wave, 0.1 * p.expand_as(wave), wave, frequency, 0.2 * p)
        for wave, frequency, p in zip(waves, frequencies, powers, strict=True)
    )
    return HopEstimate(tx, rx, (rx.mean.unsqueeze(2) * tx.mean.unsqueeze(1)).flatten(1, 2), 0.4 * power)


def _hop_powers(power: Tensor, users: int) -> list[Tensor]:
    """The powers of tx and of rx whose products best match the links'."""
    logs = power.view(len(power), users, -1).log()
    return [(logs.mean(axis) - logs.mean((1, 2)).unsqueeze(-1) / 2).exp().unsqueeze(-1) for axis in (1, 2)]


def _split_into_hops(paths: Tensor, powers: list[Tensor], scaled: bool = True) -> list[Tensor]:
    """(tx, rx) of equal size, each relative to its power, that fit `[B, K, J, N]`; or with `scaled` of that power."""
    tx_power, rx_power = powers
    tx, rx = rank_one(paths * (rx_power.unsqueeze(2) * tx_power.unsqueeze(1)).rsqrt(), rounds=4)
    size = (squared(tx).mean(2, keepdim=True) + 1e-30).sqrt()
    tx, rx = (tx / size, rx) if scaled else (tx / size.sqrt(), rx * size.sqrt())
    return [tx[:, 0] * tx_power.sqrt(), rx[:, :, 0] * rx_power.sqrt()]


def refine(estimate: HopEstimate, frames: Regression, shape: tuple[int, int] | None, rounds: int) -> HopEstimate:
    """Some more turns of both estimators; or none, without `shape` and with fewer numbers than unknowns."""
    (_, seen, elements), users, senders = frames.axes.shape, estimate.rx.mean.shape[1], estimate.tx.mean.shape[1]
    if shape is None and seen * users * senders < (users + senders - 1) * elements:
        return estimate
    places = None if shape is None else Waves(shape, 1, frames.axes).places
    power = frames.power()
    most = 4 * torch.maximum(power, power.mean(1, keepdim=True))  # with far too few frames the turns would run away
    for _ in range(rounds):
        stop_if_asked()
        estimate = replace(estimate, variance=frames.calibrated(estimate.links, estimate.variance))
        estimate = fit_hops(estimate, *frames.update(estimate.links, estimate.variance), most, places)
    return estimate


def fit_hops(estimate: HopEstimate, change: Tensor, share: Tensor, most: Tensor, places: Tensor | None) -> HopEstimate:
    """The hops' turn, after the frames have made a `change` to the links and removed a `share` of their variance.

    No link gets more than the power `most`. With the elements' `places`, each hop is near a plane wave.
    """
    square, share = (estimate.rx.mean.shape[1], estimate.tx.mean.shape[1]), share.clamp(1e-6, 1 - 1e-6)
    told, precision = estimate.links + change / share, share / (estimate.variance * (1 - share))
    weights, evidence = precision[..., 0].unflatten(1, square), (told * precision).unflatten(1, square)

    rx = _solve(estimate.rx, (evidence * estimate.tx.mean.conj().unsqueeze(1)).sum(2), weights, estimate.tx, places)
    tx = _solve(estimate.tx, (evidence * rx.mean.conj().unsqueeze(2)).sum(1), weights.mT, rx, places)

    fitted = (rx.mean.unsqueeze(2) * tx.mean.unsqueeze(1)).flatten(1, 2)
    spread = rx.variance @ (squared(tx.mean) + tx.variance).mT + squared(rx.mean) @ tx.variance.mT
    kept = (spread * weights / told.shape[-1]).flatten(1).unsqueeze(-1).clamp(1e-12, 0.9)  # of the input's variance
    links, variance = (fitted - kept * told) / (1 - kept), torch.minimum(kept / (precision * (1 - kept)), most)
    links = links * (most / (squared(links).mean(-1, keepdim=True) + 1e-30)).clamp(max=1).sqrt()
    variance = estimate.variance.sqrt().lerp(variance.sqrt(), DAMPING) ** 2
    return HopEstimate(tx, rx, estimate.links.lerp(links, DAMPING), variance)


def _solve(hop: Hop, pull: Tensor, weights: Tensor, other: Hop, places: Tensor | None) -> Hop:
    """The posterior of one hop given the other's, and then its prior anew."""
    variance = 1 / (weights @ squared(other.mean) + 1 / hop.scatter)
    mean = (pull + hop.sight / hop.scatter) * variance
    sight, frequency = hop.sight, hop.frequency
    if places is not None:
        sight, frequency = fit_wave(mean, frequency, places)
    scatter = (squared(mean - sight) + variance).mean(-1, keepdim=True)
    power = squared(sight).mean(-1, keepdim=True) + scatter + 1e-20
    alike = power * (scatter / power).mean(1, keepdim=True)  # the rows have about one Rician factor
    scatter = scatter.lerp(alike, 0.5)
    return Hop(mean, variance, sight, frequency, scatter + 1e-12)
