"""What the parts share."""

import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from risnet import Scenario, Solution

SEED = 2112
PAPER, FAIR = Scenario(8, 144), Scenario(4, 36)

Solver = Callable[[Any], Solution]


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the milliseconds that it took."""
    start = time.perf_counter()
    return function(), 1e3 * (time.perf_counter() - start)


def in_turns(*functions: Callable[[], Any], turns: int = 3) -> list[float]:
    """Each function's median milliseconds. They take turns, so that a busy moment slows them alike."""
    times = [[timed(function)[1] for function in functions] for _ in range(turns)]
    return [statistics.median(own) for own in zip(*times, strict=True)]


def resident(field: str) -> float:
    """In MB, of this process alone. `getrusage` would count its parent's peak too."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024
