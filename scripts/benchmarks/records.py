"""Large records of powers, beside the same frames as gains; and a long log, beside NumPy's reader."""

import multiprocessing
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch

import risnet
from benchmarks.common import SEED, in_turns, resident, timed
from risnet.experiments.tables import markdown
from risnet.tables.logs import read_log


def _estimate(users: int, elements: int, frames: int, feedback: str) -> tuple[float, float]:
    """In a process of its own: the milliseconds, and the peak memory in MB."""
    torch.set_num_threads(1)
    channel = risnet.Scenario(users, elements).sample(1, SEED)[0]
    patterns = torch.randn(frames, elements, dtype=torch.complex64, generator=torch.manual_seed(SEED)).sgn()
    measured = risnet.measure(channel, patterns, SEED, feedback=feedback)
    with warnings.catch_warnings(action="ignore"):
        milliseconds = timed(lambda: risnet.estimate_channel(patterns, measured, feedback=feedback))[1]
    return milliseconds, resident("VmHWM")


def records() -> None:
    lines = []
    for sizes in ((8, 1024, 1024), (1, 256, 20_000)):
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            gains, powers = (pool.apply(_estimate, (*sizes, feedback)) for feedback in ("gain", "power"))
        ratios = [f"{own / other:.1f}x" for own, other in zip(powers, gains, strict=True)]
        lines.append(["K = {}, N = {}, F = {}".format(*sizes), f"{powers[0] / 1e3:.1f}", f"{powers[1]:.0f}", *ratios])
    print(markdown(["powers", "seconds", "peak MB", "time over gains", "memory over gains"], lines))

    with tempfile.TemporaryDirectory() as directory:
        path, rng = Path(directory, "log.csv"), np.random.default_rng(SEED)
        rows = np.column_stack([rng.integers(0, 2, (5000, 256)), rng.integers(-70, -50, 5000)])
        np.savetxt(path, rows, "%d", ",", header=",".join([*(f"e{n}" for n in range(256)), "rssi"]), comments="")
        ours, plain = in_turns(
            lambda: read_log(path, None, None, None, 2), lambda: np.genfromtxt(path, delimiter=",", skip_header=1)
        )
    print(f"\nA log of 5,000 rows and 257 columns takes {ours / 1e3:.1f} s, {ours / plain:.1f}x numpy.genfromtxt.")
