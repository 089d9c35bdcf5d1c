"""How time and memory grow with the sizes and the batch."""

import ctypes
import multiprocessing
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch

import risnet
from benchmarks.common import PAPER, SEED, Solver, resident, timed
from risnet import Scenario
from risnet.experiments.tables import markdown
from risnet.solvers.core.stage import Stage


def extra_memory(task: Callable[[], Callable[[], Any]]) -> float:
    """The peak resident megabytes that the call made by `task` adds, in a fresh process. Linux only."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_peak, (task,))


def _peak(task: Callable[[], Callable[[], Any]]) -> float:
    torch.set_num_threads(1)
    call = task()
    ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse, unseen, what the set-up has freed
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak of the set-up
    before = resident("VmRSS")
    call()
    return resident("VmHWM") - before


def _solving(solver: Solver, scenario: Any, samples: int) -> Callable[[], Any]:
    solver(Scenario(2, 8).sample(1))
    return partial(solver, scenario.sample(samples, SEED))


def _unrolling(**settings: int) -> Callable[[], Any]:
    channel, layer = PAPER.sample(64, SEED), risnet.UnrolledAP(learnable=True, **settings)
    return lambda: risnet.sum_rate(channel, layer(channel).v).sum().backward()


def scale() -> None:
    """The time of one iteration, from the difference between a long and a short run."""
    stages: dict[str, tuple[Callable[[int], Stage], int]] = {
        "AP": (lambda n: risnet.UnrolledAP(n), 300),
        "RCG": (lambda n: risnet.RiemannianCG(n, patience=n), 60),
        "Gauss-Newton": (lambda n: risnet.GaussNewtonAscent(n, patience=n), 10),
        "learned": (lambda n: risnet.LearnedInit(n).requires_grad_(False), 36),
    }
    lines = []
    for users, elements in ((8, 144), (8, 1440), (8, 4096), (16, 1024)):
        scenario = Scenario(users, elements, wavefront="plane")
        channel, line = scenario.sample(max(8, 9216 // elements), SEED), [f"K={users}, N={elements:,}"]
        for build, steps in stages.values():
            short, long = (min(timed(partial(build(n), channel))[1] for _ in range(3)) for n in (1, 1 + steps))
            line.append(f"{1e3 * (long - short) / steps / len(channel):.0f}")
        lines.append([*line, f"{extra_memory(partial(_solving, risnet.maximize_sum_rate, scenario, 1)):.0f}"])
    print(markdown(["size", *(f"{name}, µs" for name in stages), "one channel, MB"], lines))


def memory() -> None:
    jobs: list[tuple[str, Solver, Any]] = [
        ("`null_interference`", risnet.null_interference, PAPER),
        ("`maximize_sum_rate`", risnet.maximize_sum_rate, PAPER),
        ("the same for the reference downlink", risnet.maximize_sum_rate, risnet.DownlinkScenario()),
    ]
    lines = [
        [
            name,
            *(f"{extra_memory(partial(_solving, function, scenario, n)):.0f}" for n in (256, 4096)),
        ]
        for name, function, scenario in jobs
    ]
    print(markdown(["MB beyond the input, K=8, N=144", "256 channels", "4,096 channels"], lines), end="\n\n")
    modes = {"full": {}, "`backward_steps=8`": {"backward_steps": 8}, "`checkpoint_every=20`": {"checkpoint_every": 20}}
    lines = [
        [name, *(f"{extra_memory(partial(_unrolling, steps=n, **mode)):.0f}" for n in (50, 400))]
        for name, mode in modes.items()
    ]
    print(markdown(["`UnrolledAP`, MB for 64 channels", "50 steps", "400 steps"], lines))
