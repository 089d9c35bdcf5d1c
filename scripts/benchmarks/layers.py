"""What it costs to make a solver differentiable, and what the unrolled layer costs."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

import risnet
from benchmarks.common import SEED, in_turns
from risnet import DownlinkScenario, Scenario, Surface
from risnet.experiments.tables import markdown

SAMPLES = 32
PROBLEMS: dict[str, tuple[Any, str, dict[str, Any]]] = {
    "3 pairs, N=36": (Scenario(3, 36), "sum_rate", {}),
    "8 pairs, N=144": (Scenario(8, 144), "sum_rate", {}),
    "4 pairs, N=1,024": (Scenario(4, 1024), "sum_rate", {}),
    "minimum rate, 4 pairs, N=36": (Scenario(4, 36), "min_rate", {}),
    "3 pairs on 8 subcarriers": (Scenario(3, 36, subcarriers=8), "sum_rate", {"shared": 1}),
    "3 pairs, connected in fours": (Scenario(3, 36), "sum_rate", {"surface": Surface(connected=4)}),
    "the reference downlink": (DownlinkScenario(), "sum_rate", {}),
    "its least power": (DownlinkScenario(), "min_power", {"rates": 1.0}),
    "2 antennas a user, N=36": (DownlinkScenario(elements=36, power_dbm=35, user_antennas=2), "sum_rate", {}),
    "an active downlink, N=36": (DownlinkScenario(elements=36), "sum_rate", {"surface": Surface(amplifier_power=0.1)}),
}


def layers() -> None:
    """The times are over that of the plain solver, at `balanced`."""
    rows = []
    for name, (scenario, objective, problem) in PROBLEMS.items():
        channel = scenario.sample(SAMPLES, SEED)
        tx = channel.tx.clone().requires_grad_()
        tracked = type(channel)(tx, channel.rx, channel.direct, channel.power, channel.noise)
        plain, layer = (risnet.solver(objective, **problem, differentiable=wanted) for wanted in (False, True))
        loss = _loss(channel, layer(tracked))
        backward = partial(torch.autograd.grad, loss, tx, retain_graph=True)
        solve, forward, back = in_turns(partial(plain, channel), partial(layer, tracked), backward, turns=1)
        rows.append([name, f"{solve / SAMPLES:.1f}", f"{forward / solve:.0f}x", f"{back / solve:.2f}x"])
    print(markdown(["problem", "ms a sample", "forward", "backward"], rows))


def _loss(channel: Any, solution: risnet.Solution) -> Tensor:
    """The first user's rate, which is not what was maximized. The least power may be over the limit."""
    unlimited = channel if solution.precoder is None else channel.with_levels(power=1e9)
    return risnet.rates(unlimited, solution)[..., 0].sum()


def unrolled() -> None:
    """`UnrolledAscent` beside `fast`. Training does not change its time, so it is left untrained here."""
    two_sided = DownlinkScenario(elements=36, power_dbm=35, behind=[2]), "sum_rate", {"surface": Surface(behind=[2])}
    problems = {name: PROBLEMS[name] for name in ("3 pairs on 8 subcarriers", "3 pairs, connected in fours")}
    problems["3 pairs, 2 bits"] = Scenario(3, 36), "sum_rate", {"surface": Surface(bits=2)}
    problems |= {"2 antennas a user, N=36": PROBLEMS["2 antennas a user, N=36"], "a user behind": two_sided}
    rows = []
    for name, (scenario, objective, problem) in problems.items():
        channel = scenario.sample(4 * SAMPLES, SEED)
        layer = risnet.UnrolledAscent(objective, **problem).requires_grad_(False).eval()
        ours, fast = in_turns(
            *(partial(x, channel) for x in (layer, risnet.solver(objective, "fast", **problem))), turns=9
        )
        rows.append([name, f"{ours / len(channel):.2f}", f"{ours / fast:.2f}"])
    print(markdown(["problem", "ms a sample", "over fast's"], rows))
