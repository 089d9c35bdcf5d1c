"""The plane wave in each hop. A link is then a wave whose frequency is the sum of its two hops'."""

from collections.abc import Sequence

import torch
from torch import Tensor

from risnet.pilots.estimators.linear import Regression
from risnet.pilots.estimators.waves import Waves
from risnet.support.phasors import phasor, squared

DENSITY = 3
STARTS = 3  # senders from whose links the search sets out


def find_frequencies(frames: Regression, shape: tuple[int, int], users: int) -> tuple[Tensor, Tensor]:
    """The frequencies `[B, J, 2]` of `tx` and `[B, K, 2]` of `rx`, in radians an element, that explain the most."""
    waves = Waves(shape, DENSITY, frames.axes)
    weight = (0.2 * frames.power().median(1, keepdim=True).values * frames.strength**2 + 1).rsqrt()  # scattered paths
    seen, heard = waves.seen_by(frames.axes * (weight * frames.strength).mT), frames.heard * weight
    fit = squared(heard @ seen.conj()) / (squared(seen).sum(1, keepdim=True) + 1e-20)
    values, tx, rx = joint_peaks(fit / (squared(heard).sum(-1, keepdim=True) + 1e-20), waves, users)
    best = values.argmax(0), torch.arange(len(fit), device=fit.device)
    return tx[best], rx[best]


def joint_peaks(explained: Tensor, waves: Waves, users: int) -> tuple[Tensor, Tensor, Tensor]:
    """From the share `[B, K * J, waves]` of each link that each wave explains: a few candidates along a first axis,
    as their scores and the frequencies of `tx` and `rx`.

    One link's spectrum has many false peaks after a few frames. All links together have few: given the senders'
    frequencies, each receiver's is the peak of the sum of its links' shifted spectra, and the other way round.
    """
    spectra = -(1.05 - explained).log()
    batch, (rows, columns) = len(spectra), waves.grid
    spectra = spectra.view(batch, users, -1, rows, columns)
    shifts = spectra.repeat(1, 1, 1, 2, 2).unfold(3, rows, 1).unfold(4, columns, 1)  # [B, K, J, by, by, P, Q], a view
    sample, receiver, sender = (torch.arange(count, device=spectra.device) for count in spectra.shape[:3])

    def peaks(others: Tensor, over: int) -> tuple[Tensor, Tensor]:
        at = others.unsqueeze(3 - over)
        shifted = shifts[sample.view(-1, 1, 1), receiver.view(-1, 1), sender, at // columns, at % columns]
        value, place = shifted.sum(over).flatten(-2).max(-1)
        return value.sum(-1), place

    sharpest = spectra.flatten(-2).amax(-1).sum(1).topk(min(STARTS, len(sender))).indices
    ends = []
    for first in sharpest.T:
        rx = spectra[sample, :, first].flatten(-2).argmax(-1)
        for _ in range(2):
            tx = peaks(rx, over=1)[1]
            value, rx = peaks(tx, over=2)
        ends.append((value, tx, rx))
    values, tx, rx = (torch.stack(part) for part in zip(*ends, strict=True))
    return values, waves.frequency(tx), waves.frequency(rx)


def link_waves(frequencies: Sequence[Tensor], shape: tuple[int, int], like: Tensor) -> Tensor:
    """`[B, K * J, N]`: each link's wave of amplitude 1, from the frequencies of `tx` and `rx`."""
    tx, rx = (phasor(frequency @ Waves(shape, 1, like).places) for frequency in frequencies)
    return (rx.unsqueeze(2) * tx.unsqueeze(1)).flatten(1, 2)


def fit_wave(hop: Tensor, frequency: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
    """The wave nearest to each row of `hop`, after one Newton step on its frequency; and that frequency."""
    turned = hop * phasor(-frequency @ places)
    amplitude = turned.mean(-1, keepdim=True)
    slope = (turned * amplitude.conj()).imag @ places.T / (squared(amplitude) + 1e-30)
    limit = 0.7 / (places.amax(-1) + 0.5)
    frequency = frequency + (slope / (places.square().sum(-1) + 1e-6)).clamp(-limit, limit)
    return amplitude * phasor(frequency @ places), frequency
