"""Find each link's plane wave from magnitudes alone."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from risnet.pilots.estimators.calibration import median
from risnet.pilots.estimators.line_of_sight import DENSITY, joint_peaks
from risnet.pilots.estimators.waves import Waves
from risnet.pilots.radios.radio_setup import RadioSetup
from risnet.support.phasors import phasor, squared

CANDIDATES = 3  # peaks that are tried for a single link
DIRECT_SIZES = (0.5, 1.5, 5.0)  # that are tried, over the wave's typical gain


def wave_candidates(
    patterns: Tensor, amplitudes: Tensor, counted: Tensor, setup: RadioSetup
) -> Iterator[tuple[list[Tensor], bool]]:
    """A few guesses at the frequencies of tx and rx, and whether each assumes direct links.

    `amplitudes` is `[B, K * J, F]`, and `counted` a mask `[B, F]`.

    The readings are compared in dB above a floor, which suits both random patterns and beams, and tames outliers.
    A direct link beats with the wave, which shows as a part that is linear in the wave's gain.
    """
    assert setup.shape is not None
    waves = Waves(setup.shape, DENSITY, patterns)
    seen, mask = waves.seen_by(patterns).mT, counted.unsqueeze(1)
    energy, powers = squared(seen), amplitudes**2
    typical = energy.mean((1, 2), keepdim=True) + 1e-30
    levels = _standardized((powers + 0.5 * median(powers, mask) + 1e-30).log(), mask).to(energy)
    explained = (levels @ _standardized((energy + 0.35 * typical).log(), mask).mT).clamp_min(0) ** 2
    yield from ((guess, False) for guess in _guesses(explained, waves, setup.users))
    if setup.direct is not False:
        beat = seen * (1 + energy / typical) ** -0.25
        linear = sum((levels @ _standardized(part, mask).mT) ** 2 for part in (beat.real, beat.imag))
        explained = (explained + (linear - 2 / mask.sum(-1, keepdim=True)).clamp_min(0)).clamp(max=1)
        yield from ((guess, True) for guess in _guesses(explained, waves, setup.users))


def _guesses(explained: Tensor, waves: Waves, users: int) -> list[list[Tensor]]:
    if explained.shape[1] == 1:
        return [[frequency, 0 * frequency] for frequency in waves.frequency(_peaks(explained, waves)).unbind(2)]
    values, tx, rx = joint_peaks(explained, waves, users)
    samples = torch.arange(len(explained), device=explained.device)
    return [[tx[best, samples], rx[best, samples]] for best in values.topk(min(2, len(values)), dim=0).indices]


def _standardized(values: Tensor, mask: Tensor) -> Tensor:
    centred = (values - (values * mask).sum(-1, keepdim=True) / mask.sum(-1, keepdim=True).clamp_min(1)) * mask
    return centred / (centred.norm(dim=-1, keepdim=True) + 1e-4 * values.abs().amax((-2, -1), keepdim=True) + 1e-30)


def _peaks(explained: Tensor, waves: Waves) -> Tensor:
    """`[B, 1, CANDIDATES]`: the highest local maxima."""
    grid = explained.unflatten(-1, waves.grid)
    around = torch.stack([grid.roll((rows, columns), (-2, -1)) for rows in (-1, 0, 1) for columns in (-1, 0, 1)])
    return (grid * (grid >= around.amax(0))).flatten(-2).topk(min(CANDIDATES, explained.shape[-1])).indices


def wave_sizes(seen: Tensor, amplitudes: Tensor, counted: Tensor, direct: bool) -> tuple[Tensor, Tensor]:
    """Each link's real wave amplitude and its direct part, `[B, K * J]`, if a wave of amplitude 1 gives `seen`."""
    offsets = seen.new_zeros(1)
    if direct:
        phases = phasor(torch.arange(8, device=seen.device) * (math.pi / 4)).to(seen)
        offsets = torch.cat([offsets, *(size * phases for size in DIRECT_SIZES)])
    offsets = offsets * squared(seen).mean(-1, keepdim=True).sqrt()
    models = (seen.unsqueeze(2) + offsets.unsqueeze(-1)).abs() * counted[:, None, None]
    amplitudes = amplitudes * counted.unsqueeze(1)
    overlap = (models * amplitudes.unsqueeze(2)).sum(-1)
    sizes = overlap / (models.square().sum(-1) + 1e-30)
    left = amplitudes.square().sum(-1, keepdim=True) - sizes * overlap
    best = (left * (1 + 0.2 * (offsets != 0))).argmin(-1, keepdim=True)  # a direct link must earn its place
    return sizes.gather(-1, best).squeeze(-1), (sizes * offsets).gather(-1, best).squeeze(-1)
