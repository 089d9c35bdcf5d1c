"""What a second core gains: as a thread of one call, and as a second process with half of the batch."""

import multiprocessing
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch

import risnet
from benchmarks.common import FAIR, PAPER, SEED, in_turns
from risnet.experiments.tables import markdown

BATCH, TURNS = 1024, 11
JOBS: dict[str, tuple[Callable[[Any], Any], Any]] = {
    "`null_interference`": (risnet.null_interference, PAPER),
    "`maximize_sum_rate`": (risnet.maximize_sum_rate, PAPER),
    "`maximize_min_rate`": (risnet.maximize_min_rate, FAIR),
    "the reference downlink": (risnet.maximize_sum_rate, risnet.DownlinkScenario()),
}


@cache
def _channels(name: str) -> Any:
    return JOBS[name][1].sample(BATCH, SEED)


def _solve(name: str, threads: int, part: slice) -> None:
    torch.set_num_threads(threads)
    JOBS[name][0](_channels(name)[part])


def cores() -> None:
    """The processes have their channels already, and send no answer back."""
    lines = []
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        for name in JOBS:
            halves = [(name, 1, slice(BATCH // 2)), (name, 1, slice(BATCH // 2, None))]
            ways = [partial(_solve, name, threads, slice(None)) for threads in (1, 2)]
            one, threads, processes = in_turns(*ways, partial(pool.starmap, _solve, halves, 1), turns=TURNS)
            lines.append([name, f"{one / BATCH:.2f}", f"{one / threads:.2f}x", f"{one / processes:.2f}x"])
    print(markdown([f"batches of {BATCH:,}", "one thread, ms a channel", "two threads", "two processes"], lines))
