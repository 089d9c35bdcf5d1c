"""Train the `UnrolledAscent` models with which the general recipe begins for pairs, and write them to a directory.

    scripts/run python scripts/learn_ascent.py DIRECTORY [OBJECTIVE ...]

Each step draws another problem: its sizes, its power, its surface, and whether channels share a setting. One run of
`risnet-train` has a single surface, which is why this is a script. A model takes about ten minutes on one thread.
"""

import argparse
import random
from pathlib import Path
from typing import Any

import torch

import risnet
from risnet import Scenario, Surface
from risnet.objectives.named import RATES, as_objective
from risnet.problem import Problem
from risnet.solvers.composition.boundary import bind
from risnet.training.optimization import warm_cosine

STEPS, BATCH, LEARNING_RATE = 1500, 12, 0.006


def any_surface(users: int, elements: int, rng: random.Random, is_shared: bool) -> Surface:
    """Unshared pairs on plain elements have models of their own."""
    behind = rng.sample(range(users), rng.randint(1, max(1, users // 2)))
    kinds: list[dict[str, Any]] = [
        {"connected": rng.choice([2, 4])},
        {"connected": rng.choice([size for size in (4, 6, 8, 16, elements) if elements % size == 0])},
        {"behind": behind, "coupled": rng.random() < 0.3},
        {"amplifier_power": 10 ** rng.uniform(-4, 0)},
    ]
    return Surface(**rng.choice(kinds + [{}, {}, {}, {"min_amplitude": 0.3}] * is_shared))


def any_problem(rng: random.Random) -> tuple[Scenario, Surface, tuple[int, ...]]:
    """A scenario, a surface and the shared axes."""
    band = {"subcarriers": rng.choice([2, 4, 8, 8, 16]), "bandwidth": rng.choice([1e6, 5e6, 20e6, 20e6])}
    sharing: Any = rng.choice([{}, {}, {}, band, band, {"draws": rng.choice([4, 12])}])
    users, elements = rng.choice([2, 3, 3, 4, 4, 5, 6]), rng.choice([16, 24, 36, 36, 48, 64])
    fading, direct_db = rng.choice(["rician"] * 3 + ["rayleigh", "sparse"]), rng.choice([None, None, -130, -120])
    scenario = Scenario(users, elements, fading=fading, direct_db=direct_db, power_dbm=rng.uniform(5, 48), **sharing)
    return scenario, any_surface(users, elements, rng, bool(sharing)), (1,) if sharing else ()


def learn(objective: str) -> risnet.UnrolledAscent:
    """The loss is minus the log of the objective, so that problems of any SNR count alike."""
    rng = random.Random(0)
    torch.manual_seed(0)
    model = risnet.UnrolledAscent(objective, steps=12, width=48)
    optimizer = torch.optim.Adam(model.parameters(), LEARNING_RATE, betas=(0.9, 0.99))
    schedule = warm_cosine(optimizer, STEPS)
    for step in range(STEPS):
        scenario, surface, shared = any_problem(rng)
        channel, problem = scenario.sample(BATCH, step), Problem(as_objective(objective), None, surface, shared)
        loss = (
            -problem.score(channel, bind(model, surface=problem.surface, shared=problem.shared)(channel)).mean().log()
        )
        optimizer.zero_grad()
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(model.parameters(), 0.05).isfinite():
            optimizer.step()
        else:
            print(f"Step {step} is left out, since its gradient is not finite: {scenario}, {surface}")
        schedule.step()
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("directory", type=Path)
    parser.add_argument("objectives", nargs="*", help=f"by default {' and '.join(RATES)}")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for objective in arguments.objectives or RATES:
        risnet.save_model(learn(objective), arguments.directory / f"general_{objective}.pt")


if __name__ == "__main__":
    main()
