"""The task of Sohrabi, Jiang, Cui and Yu, "Active Sensing for Communications by Learning": one link from a few pilots.

    scripts/run python scripts/link_pilots.py draw site.npz
    scripts/run risnet-train experiment=link_pilots data.path=site.npz
    scripts/run python scripts/link_pilots.py score outputs/train/RUN/model.pt

The first writes channels to train on. The last prints the mean power in dB on other channels, beside their network's.
"""

import argparse
import math
from pathlib import Path

import torch

import risnet
from risnet.experiments.tables import markdown
from risnet.support.randomness import as_generator, gaussian, uniform

PUBLISHED = {1: 25.30, 2: 30.25, 3: 32.96, 4: 34.03, 5: 34.60, 9: 35.03}  # of one LSTM for each number of pilots
KNOWN_CHANNEL = 35.65


def draw(samples: int, seed: int) -> risnet.Channel:
    """An 8 x 8 array without a direct link. Each hop is a fading plane wave, with a tenth as much power scattered."""
    rng, element, hops = as_generator(seed), torch.arange(64), []
    for side in (1, -1):
        azimuth = side * math.pi / 2 * uniform((samples, 1, 1), rng)
        elevation = math.pi * (uniform((samples, 1, 1), rng) - 0.5)
        phase = math.pi * (elevation.cos() * azimuth.sin() * (element % 8) + elevation.sin() * (element // 8))
        sight = gaussian((samples, 1, 1), rng) * torch.exp(1j * phase)
        hops.append(((10**0.5 * sight + gaussian((samples, 1, 64), rng)) / 11**0.5).to(torch.complex64))
    return risnet.Channel(hops[0], hops[1], power=1.0, noise=1.0)


def mean_power_db(model: torch.nn.Module, channel: risnet.Channel, frames: int) -> float:
    """As a share of the known channel's, times its published figure. That takes out most of the fading's chance."""
    answer = risnet.ClosedLoop(frames, model=model)(channel)
    found, known = risnet.gains(channel, answer).abs().square().mean(), channel.cascaded.abs().sum(-1).square().mean()
    return KNOWN_CHANNEL + 10 * math.log10(found / known)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("job", choices=["draw", "score"])
    parser.add_argument("path", type=Path)
    arguments = parser.parse_args()
    if arguments.job == "draw":
        risnet.save_channel(draw(60_000, seed=0), arguments.path)
        return
    model, channel = risnet.load_model(arguments.path), draw(30_000, seed=1)
    ours = [f"{mean_power_db(model, channel, frames):.2f}" for frames in PUBLISHED]
    print(
        markdown(
            ["pilots", *map(str, PUBLISHED)], [["theirs", *(f"{x:.2f}" for x in PUBLISHED.values())], ["ours", *ours]]
        )
    )


if __name__ == "__main__":
    main()
