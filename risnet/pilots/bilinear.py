"""Estimate the two hops in place of the K J links, by expectation propagation.

Two experts take turns. One knows the frames, and treats each link on its own. The other knows that an element's
K x J paths are rx tx^T, and that a hop may be near a plane wave. Each is told what the other has learned beyond its
own input, with the variance that is left. That variance also gives the estimate's uncertainty.
"""

from dataclasses import dataclass, replace

from torch import Tensor

from risnet.cores import fit_threads
from risnet.pilots.line_of_sight import find_frequencies, fit_wave
from risnet.pilots.linear import Regression
from risnet.pilots.waves import Waves
from risnet.torus import phasor, squared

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
class Belief:
    """The hops, and what they tell the frames' expert of each link."""

    tx: Hop
    rx: Hop
    links: Tensor  # [B, K * J, N]
    variance: Tensor  # [B, K * J, 1]


def first_belief(frames: Regression, users: int, shape: tuple[int, int] | None) -> Belief:
    """Zero-mean hops of the measured power; with `shape`, the plane waves that fit best."""
    power = frames.power()
    logs, (batch, _, elements) = power.view(len(power), users, -1).log(), frames.axes.shape
    powers = [(logs.mean(axis) - logs.mean((1, 2)).unsqueeze(-1) / 2).exp().unsqueeze(-1) for axis in (1, 2)]
    zero = frames.axes.new_zeros(batch, power.shape[1], elements)
    if shape is None:
        rough = frames.update(zero, power)[0].unflatten(1, (users, -1))
        waves = [zero[:, : p.shape[1]] for p in powers]
        frequencies, means = [p.new_zeros(*p.shape[:2], 2) for p in powers], _rank_one(rough, *powers)
        scatters = powers
    else:
        frequencies = list(find_frequencies(frames, shape, users))
        tx, rx = (phasor(frequency @ Waves(shape, 1, zero).places) for frequency in frequencies)
        weight = 1 / (0.2 * power * frames.strength**2 + 1)
        seen = ((rx.unsqueeze(2) * tx.unsqueeze(1)).flatten(1, 2) @ frames.axes.mT) * frames.strength
        amplitudes = (weight * seen.conj() * frames.heard).sum(-1) / (
            (weight * squared(seen)).sum(-1) + 1 / power[..., 0]
        )
        sent, heard = _rank_one(amplitudes.view(batch, users, -1, 1), *powers, scaled=False)
        means = waves = [tx * sent, rx * heard]
        scatters = [0.2 * p for p in powers]
    hops = [
        Hop(*parts)
        for parts in zip(
            means, (s.expand(-1, -1, elements) / 2 for s in scatters), waves, frequencies, scatters, strict=True
        )
    ]
    mean = (waves[1].unsqueeze(2) * waves[0].unsqueeze(1)).flatten(1, 2)
    return Belief(hops[0], hops[1], mean, power if shape is None else 0.4 * power)


def _rank_one(paths: Tensor, tx_power: Tensor, rx_power: Tensor, scaled: bool = True) -> list[Tensor]:
    """(tx, rx) of equal size, each relative to its power, that fit `[B, K, J, N]`; or with `scaled` of that power."""
    paths = paths * (rx_power.unsqueeze(2) * tx_power.unsqueeze(1)).rsqrt()
    tx = paths.take_along_dim(squared(paths).sum(2, keepdim=True).argmax(1, keepdim=True), 1)
    for _ in range(4):
        rx = (paths * tx.conj()).sum(2, keepdim=True)
        rx = rx * (squared(rx).mean(1, keepdim=True) + 1e-30).rsqrt()
        tx = (paths * rx.conj()).mean(1, keepdim=True)
    size = (squared(tx).mean(2, keepdim=True) + 1e-30).sqrt()
    tx, rx = (tx / size, rx) if scaled else (tx / size.sqrt(), rx * size.sqrt())
    return [tx[:, 0] * tx_power.sqrt(), rx[:, :, 0] * rx_power.sqrt()]


def refine(belief: Belief, frames: Regression, shape: tuple[int, int] | None, rounds: int) -> Belief:
    """Some more turns of both experts."""
    places = None if shape is None else Waves(shape, 1, frames.axes).places
    square = (belief.rx.mean.shape[1], -1)
    for _ in range(rounds):
        fit_threads()
        if CAL:
            belief = replace(belief, variance=frames.calibrated(belief.links, belief.variance))
        change, share = frames.update(belief.links, belief.variance)
        share = share.clamp(1e-6, 1 - 1e-6)
        told, precision = belief.links + change / share, share / (belief.variance * (1 - share))
        weights, evidence = precision[..., 0].unflatten(1, square), (told * precision).unflatten(1, square)

        tx, rx = belief.tx, belief.rx
        for _ in range(INNER):
            rx = _solve(rx, (evidence * tx.mean.conj().unsqueeze(1)).sum(2), weights, tx, places)
            tx = _solve(tx, (evidence * rx.mean.conj().unsqueeze(2)).sum(1), weights.mT, rx, places)

        fitted = (rx.mean.unsqueeze(2) * tx.mean.unsqueeze(1)).flatten(1, 2)
        heard, sent = rx.variance @ squared(tx.mean).mT, squared(rx.mean) @ tx.variance.mT
        a, b, c = (x * weights / told.shape[-1] for x in (heard, sent, rx.variance @ tx.variance.mT))
        kept = ((a + b - CROSS * a * b + BOTH * c) * INFLATE).flatten(1).unsqueeze(-1).clamp(1e-4, 0.9)
        links, variance = (fitted - kept * told) / (1 - kept), kept / (precision * (1 - kept))
        belief = Belief(
            tx, rx, belief.links.lerp(links, DAMPING), belief.variance.sqrt().lerp(variance.sqrt(), DAMPING) ** 2
        )
    return belief


POOL, EM = 0.5, 1.0
CAL, BOTH, EXTRA = 1, 1.0, 0.5
INNER, CROSS, INFLATE, VB, PRIOR = 1, 0.0, 1.0, 0.5, 0.02


def _solve(hop: Hop, pull: Tensor, weights: Tensor, other: Hop, places: Tensor | None) -> Hop:
    """The posterior of one hop given the other's, and then its prior anew."""
    precision = weights @ squared(other.mean)
    variance = 1 / (precision + 1 / hop.scatter)
    mean = (pull + hop.sight / hop.scatter) / (precision + VB * weights @ other.variance + 1 / hop.scatter)
    sight, frequency = hop.sight, hop.frequency
    if places is not None:
        trust = (precision * variance).mean(-1, keepdim=True).clamp_min(0.05)
        sight, frequency = fit_wave(hop.sight + (mean - hop.sight) / trust**EXTRA, frequency, places)
    scatter = (squared(mean - sight) + variance).mean(-1, keepdim=True)
    power = squared(sight).mean(-1, keepdim=True) + scatter + 1e-20
    scatter = scatter.lerp(power * (scatter / power).mean(1, keepdim=True), POOL)
    return Hop(mean, variance, sight, frequency, hop.scatter.lerp(scatter, EM) + 1e-12)
