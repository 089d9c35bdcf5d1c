"""Learn the schedules of `risnet/solvers/nulling/schedules.py` on generated channels, and print them.

    scripts/run python scripts/learn_schedules.py to_a_null 36
    scripts/run python scripts/learn_schedules.py to_a_rate 36

A schedule is each step's push, step size and momentum. Each takes about a minute.
"""

import argparse
from itertools import cycle

import torch
from torch import Tensor
from torch.nn.functional import interpolate, softplus

from risnet import Scenario
from risnet.learned.layers import GradientLimit
from risnet.runner.loop import repeat
from risnet.solvers.nulling.projection_step import ProjectionState, SignalPush, StepSizes, projection_step
from risnet.solvers.nulling.signal_seeking import signal_start
from risnet.systems.links import Links
from risnet.systems.rates import powers

SITES = [Scenario(8, 144), Scenario(4, 36), Scenario(8, 144), Scenario(6, 128), Scenario(8, 144, fading="rayleigh")]
KNOTS, ROUNDS, BATCH = 12, 500, 32


def unrolled(links: Links, schedule: Tensor) -> Tensor:
    """The steps of `ScheduledAP`, with gradients."""
    signals = SignalPush.of(links, links.nullspace)
    v = signal_start(signals.rows, signals.direct, rounds=3)
    sizes = (StepSizes(step_size, momentum, push) for push, step_size, momentum in schedule)
    states = repeat(projection_step, ProjectionState(links, v, links.nullspace, v, signals), sizes, keep=True)
    GradientLimit().watch(state.v for state in states[1:])
    return states[-1].v


def merit(aim: str, links: Links, v: Tensor) -> Tensor:
    """A user's rate, less a price for the way that is left to a null. Or the rate with a third of the interference,
    since a Gauss-Newton step is to follow.
    """
    signal, interference = powers(links.gains(v))
    if aim == "to_a_rate":
        return (1 + signal / (1 + interference / 3)).log2().mean()
    isr_db = 10 * (interference / signal).amax(-1).log10()
    return ((1 + signal).log2().mean(-1) - 0.03 * softplus(isr_db + 63, 0.5)).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("aim", choices=["to_a_null", "to_a_rate"])
    parser.add_argument("steps", type=int)
    arguments = parser.parse_args()
    pushing = 6 if arguments.aim == "to_a_null" else arguments.steps
    knots = torch.stack([torch.linspace(0.7, -3, KNOTS), torch.full((KNOTS,), 1.0), torch.full((KNOTS,), 1.0)])
    optimizer = torch.optim.Adam([knots.requires_grad_()], 0.03)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, ROUNDS)

    def schedule() -> Tensor:
        def along(row: Tensor, count: int) -> Tensor:
            return interpolate(row.view(1, 1, -1), count, mode="linear", align_corners=True).flatten()

        pushes = torch.cat([along(knots[0], pushing).exp(), torch.zeros(arguments.steps - pushing)])
        return torch.stack(
            [pushes, along(knots[1], arguments.steps).exp(), along(knots[2], arguments.steps).sigmoid()], 1
        )

    for seed, site in zip(range(ROUNDS), cycle(SITES)):
        links = site.sample(BATCH, 10_000 + seed).links()
        optimizer.zero_grad()
        (-merit(arguments.aim, links, unrolled(links, schedule()))).backward()
        torch.nn.utils.clip_grad_norm_([knots], 0.1)
        optimizer.step()
        decay.step()
    for name, column in zip(("pushes", "step_sizes", "momenta"), schedule().T.tolist(), strict=True):
        print(f"{name}={[float(f'{x:.3g}') for x in column if x]},")


if __name__ == "__main__":
    main()
