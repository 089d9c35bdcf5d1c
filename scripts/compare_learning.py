"""Does learning pay? The released sum-rate model against its rivals, with paired 95% intervals.

    scripts/run python scripts/compare_learning.py [CHANNEL_FILE ...]

The hand-tuned rivals get as many steps as fit into the model's time. Their constants are tuned anew for each
row, on other generated channels. Files are never tuned on: their rows take the constants of the paper's setting.
"""

import argparse
import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

import risnet
from risnet import Channel, Pipeline, Scenario, SignalSeekingAP
from risnet.experiments.comparison import run_scheme
from risnet.experiments.data import Batch
from risnet.experiments.intervals import mean_interval
from risnet.experiments.outcomes import Outcome
from risnet.experiments.tables import markdown
from risnet.solvers.core.stage import Stage

Rival = Callable[[int], Stage]  # from a number of steps

UNSEEN = " †"
SETTINGS = {
    "K=8, N=144": Scenario(),
    "K=8, N=144, 20 dBm": Scenario(power_dbm=20),
    "K=8, N=144, 40 dBm": Scenario(power_dbm=40),
    "K=8, N=144, 60 dBm" + UNSEEN: Scenario(power_dbm=60),
    "K=8, N=144, direct -120 dB": Scenario(direct_db=-120),
    "K=4, N=36": Scenario(4, 36),
    "K=6, N=50, 35 dBm": Scenario(6, 50, power_dbm=35),
    "K=6, N=100": Scenario(6, 100),
    "K=8, N=64, 40 dBm": Scenario(8, 64, power_dbm=40),
    "K=7, N=25, 45 dBm, Rayleigh": Scenario(7, 25, power_dbm=45, fading="rayleigh"),
    "K=8, N=1,024" + UNSEEN: Scenario(8, 1024),
    "K=10, N=256" + UNSEEN: Scenario(10, 256),
    "K=12, N=400" + UNSEEN: Scenario(12, 400),
    "K=12, N=1,024" + UNSEEN: Scenario(12, 1024),
}


def seeking(last_push: float, settle: float, step_size: float, steps: int) -> Stage:
    return SignalSeekingAP(steps, int(settle * steps), max(2.0, last_push), last_push, step_size)


def newton(seeking_steps: int, steps: int) -> Stage:
    return Pipeline(SignalSeekingAP(seeking_steps), risnet.GaussNewtonAscent(steps, tolerance=0, patience=100))


def for_a_subset(noise_steps: float, steps: int) -> Stage:
    """The model's own choice of pairs, with Gauss-Newton steps in the network's place."""
    ascent = risnet.GaussNewtonAscent(steps, int(noise_steps * steps), tolerance=0, patience=100)
    return risnet.SubsetSearch(ascent, subsets=1)


# Each family's candidates, and a number of steps whose time can be measured well.
FAMILIES: list[tuple[list[Rival], int]] = [
    ([partial(seeking, *c) for c in itertools.product((0.003, 0.03, 0.2, 1.0), (0, 0.15), (1.0, 2.7))], 100),
    ([*(partial(newton, n) for n in (4, 16, 40)), *(partial(for_a_subset, x) for x in (0.5, 0.9))], 6),
]


def run(stage: Stage, channel: Channel, repeats: int = 1) -> Outcome:
    return min((run_scheme(stage, Batch(channel, channel)) for _ in range(repeats)), key=lambda o: o.seconds)


def fitting_steps(rival: Rival, probe: int, channel: Channel, seconds: float) -> int:
    """The steps that take `seconds`, rounded in the rival's favour."""
    short, long = (run(rival(steps), channel, 3).seconds for steps in (1, 1 + probe))
    return max(1, 2 + int(probe * (seconds - short) / (long - short)))


def tuned(channel: Channel, model: Stage) -> list[tuple[Rival, int]]:
    seconds, winners = run(model, channel, 3).seconds, []
    for candidates, probe in FAMILIES:
        timed_on = candidates if len(candidates) < 6 else [candidates[0]] * len(candidates)
        steps = {rival: fitting_steps(rival, probe, channel, seconds) for rival in set(timed_on)}
        rates = [
            run(rival(steps[like]), channel).sum_rate.mean() for rival, like in zip(candidates, timed_on, strict=True)
        ]
        winners.append((candidates[int(torch.stack(rates).argmax())], probe))
    return winners


def row(channel: Channel, model: Stage, rivals: list[tuple[Rival, int]]) -> list[str]:
    ours = run(model, channel, 3)
    stages = [
        risnet.LearnedInit(subsets=1),
        *(rival(fitting_steps(rival, n, channel, ours.seconds)) for rival, n in rivals),
    ]
    outcomes = [run(stage, channel, 2) for stage in stages]
    leads = [mean_interval("lead", ours.sum_rate - outcome.sum_rate) for outcome in outcomes]
    cells = [f"{lead['lead']:+.2f} ± {lead['lead_high'] - lead['lead']:.2f}" for lead in leads]
    for timed in (1, 2):
        cells[timed] += f" ({outcomes[timed].seconds / ours.seconds:.1f}x)"
    return [f"{ours.sum_rate.mean():.2f}", f"{1e3 * ours.seconds / len(channel):.1f}", *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", type=Path, nargs="*", help="channel files, a row each")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    model = risnet.pretrained("sum_rate")

    lines, rivals = [], {}
    for name, scenario in SETTINGS.items():
        small = scenario.users**2 * scenario.shape[0] * scenario.shape[1] < 10_000
        rivals[scenario] = tuned(scenario.sample(64 if small else 16, generator=1), model)
        lines.append([name, *row(scenario.sample(256 if small else 64, generator=2), model, rivals[scenario])])
    for file in arguments.files:
        lines.append([file.stem + UNSEEN, *row(risnet.load_channel(file).flatten(), model, rivals[Scenario()])])
    leads = ["over untrained", "over seeking AP", "over Gauss-Newton"]
    print(markdown(["setting", "learned", "ms", *leads], lines))


if __name__ == "__main__":
    main()
