"""Train the schedule with which `maximize_sum_rate` leaves a null for a higher rate.

    scripts/run python scripts/train_schedule.py risnet/learned/weights/from_null.pt

It takes about a minute, on generated channels of mixed sizes and powers.
"""

import argparse
import random
from pathlib import Path

import torch

import risnet
from risnet.training import warm_cosine

STEPS = 900


def draw(choices: random.Random, generator: torch.Generator) -> risnet.Channel:
    """A batch in which a null is likely to exist."""
    users = choices.choice([4, 6, 8, 8])
    return risnet.Scenario(
        users,
        elements=round(2 * users * (users - 1) * choices.uniform(1.25, 2.4)),
        power_dbm=choices.uniform(26, 42),
        fading=choices.choice(["rician", "rician", "rician", "rayleigh"]),
        direct_db=choices.choice([None, None, -130]),
    ).sample(16, generator)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("output", type=Path)
    output = parser.parse_args().output
    torch.set_num_threads(1)
    layer = risnet.UnrolledAP(24, step_size=3.0, momentum=0.7, learnable=True, push=0.15, knots=5)
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.004, betas=(0.9, 0.99))
    scheduler = warm_cosine(optimizer, STEPS)
    choices, generator = random.Random(0), torch.Generator().manual_seed(1)
    for _ in range(STEPS):
        channel = draw(choices, generator)
        null = risnet.Pipeline(risnet.SignalSeekingAP(10), risnet.MomentumAP(120))(channel)
        nulled = null.status == risnet.Status.CONVERGED
        if nulled.any():
            optimizer.zero_grad()
            (-risnet.rates(channel[nulled], layer(channel[nulled], null[nulled])).mean()).backward()
            torch.nn.utils.clip_grad_norm_(layer.parameters(), 0.5)
            optimizer.step()
            scheduler.step()
    risnet.save_model(layer, output)


if __name__ == "__main__":
    main()
