"""Speed and memory of risnet beside its peers, on generated channels, as ratios from one run.

    scripts/run python scripts/benchmark.py [speed] [neighbours] [scale] [memory] [schemes] [exhaustive]

Times include all set-up, from the channel's tensors to the answer. Run it on an idle machine.
"""

import argparse
import ctypes
import itertools
import multiprocessing
import os
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import peers
import torch
from hydra import compose, initialize_config_dir
from threadpoolctl import threadpool_limits

import risnet
from risnet import Channel, Scenario
from risnet.cli.launch import config_directory
from risnet.experiments.comparison import run_scheme
from risnet.experiments.data import Batch
from risnet.experiments.plots import rate_against_time
from risnet.experiments.schemes import build_pipeline
from risnet.experiments.style import save_figure
from risnet.experiments.tables import markdown, results_table
from risnet.solvers.stage import Stage

SEED = 2112
PAPER, FAIR = Scenario(8, 144), Scenario(4, 36)
FUNCTIONS = (risnet.null_interference, risnet.maximize_sum_rate, risnet.maximize_min_rate)

Solver = Callable[[Channel], risnet.Solution]


class Job(NamedTuple):
    name: str
    ours: Solver
    peer: Callable[[peers.Array, peers.Array], peers.Array]
    scenario: Scenario
    metric: Callable[[Channel, torch.Tensor], torch.Tensor]


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the milliseconds that it took."""
    start = time.perf_counter()
    return function(), 1e3 * (time.perf_counter() - start)


def run_peer(job: Job, channel: Channel) -> torch.Tensor:
    assert channel.tx is not None
    assert channel.rx is not None
    tx = channel.tx.numpy() * channel.power.numpy()[..., None] ** 0.5
    rx = channel.rx.numpy() / channel.noise.numpy()[..., None] ** 0.5
    return torch.from_numpy(np.stack([job.peer(*hops) for hops in zip(tx, rx, strict=True)]))


def run_ours(job: Job, channel: Channel, batch: int) -> torch.Tensor:
    return torch.cat([job.ours(channel[i : i + batch]).v for i in range(0, len(channel), batch)])


def speed() -> None:
    """Both sides take turns on 64 channels, 8 turns each, so that a busy moment slows them alike."""
    ap = risnet.Pipeline(risnet.EigenInit(), risnet.AlternatingProjection())
    jobs = [
        Job("AlternatingProjection", ap, peers.alternating_projection, PAPER, risnet.sum_rate),
        Job("null_interference", risnet.null_interference, peers.alternating_projection, PAPER, risnet.sum_rate),
        Job("maximize_sum_rate", risnet.maximize_sum_rate, peers.conjugate_gradient, PAPER, risnet.sum_rate),
        Job('pretrained("sum_rate")', risnet.pretrained("sum_rate"), peers.conjugate_gradient, PAPER, risnet.sum_rate),
        Job("maximize_min_rate", risnet.maximize_min_rate, peers.subgradient, FAIR, risnet.min_rate),
    ]
    lines = []
    for threads, job in itertools.product((1, os.cpu_count() or 1), jobs):
        torch.set_num_threads(threads)
        many = job.scenario.sample(4096, SEED)
        channel, theirs, answers, single, batched = many[:64], [], [], [], []
        with threadpool_limits(threads):
            job.ours(channel)
            for first in range(0, 64, 8):
                answer, ms = timed(partial(run_peer, job, channel[first : first + 8]))
                answers.append(answer)
                theirs.append(ms / 8)
                time.sleep(0.3 * (threads > 1))  # NumPy's idle threads spin for a while, and would slow ours
                single.append(timed(partial(run_ours, job, channel[first : first + 8], 1))[1] / 8)
                v, ms = timed(partial(run_ours, job, channel, 64))
                batched.append(ms / 64)
            large = timed(partial(run_ours, job, many, 4096))[1] / 4096
        peer = statistics.mean(theirs)
        times = [f"{ms:.2f} ({peer / ms:.1f}x)" for ms in (statistics.mean(single), statistics.mean(batched), large)]
        rates = [f"{job.metric(channel, x).mean():.2f}" for x in (v, torch.cat(answers))]
        lines.append([f"`{job.name}`", str(threads), *rates, f"{peer:.1f}", *times])
    print(
        markdown(["job", "threads", "our rate", "peer's rate", "peer, ms", "batch 1", "batch 64", "batch 4,096"], lines)
    )


def _loop(name: str, barrier: Any) -> float:
    solver: Solver = risnet.RiemannianCG(100) if name == "RiemannianCG" else getattr(risnet, name)
    channel = PAPER.sample(64, SEED)
    solver(channel[:1])
    barrier.wait()
    return timed(lambda: [solver(channel) for _ in range(15)])[1]


def neighbours() -> None:
    """A loop of calls alone, and beside a copy of itself in another process, with torch's default threads."""
    context, lines = multiprocessing.get_context("spawn"), []
    with context.Manager() as manager, context.Pool(2) as pool:
        for name in ("null_interference", "maximize_sum_rate", "RiemannianCG"):
            alone, paired = (max(pool.starmap(_loop, [(name, manager.Barrier(n))] * n, chunksize=1)) for n in (1, 2))
            lines.append([f"`{name}`", f"{alone / 15 / 64:.2f}", f"{paired / alone:.1f}x"])
    print(markdown(["batches of 64", "alone, ms a channel", "beside a copy"], lines))


def extra_memory(task: Callable[[], Callable[[], Any]]) -> float:
    """The peak resident megabytes that the call made by `task` adds, in a fresh process. Linux only."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_peak, (task,))


def _peak(task: Callable[[], Callable[[], Any]]) -> float:
    def resident(field: str) -> float:
        lines = Path("/proc/self/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024

    torch.set_num_threads(1)
    call = task()
    ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse, unseen, what the set-up has freed
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak of the set-up
    before = resident("VmRSS")
    call()
    return resident("VmHWM") - before


def _solving(solver: Solver, scenario: Scenario, samples: int) -> Callable[[], Any]:
    solver(Scenario(2, 8).sample(1))
    return partial(solver, scenario.sample(samples, SEED))


def _unrolling(**settings: int) -> Callable[[], Any]:
    channel, layer = PAPER.sample(256, SEED), risnet.UnrolledAP(learnable=True, **settings)
    return lambda: risnet.sum_rate(channel, layer(channel).v).sum().backward()


def scale() -> None:
    """The time of one iteration, from the difference between a long and a short run."""
    torch.set_num_threads(1)
    stages: dict[str, tuple[Callable[[int], Stage], int]] = {
        "AP": (lambda n: risnet.UnrolledAP(n), 300),
        "RCG": (lambda n: risnet.RiemannianCG(n, patience=n), 60),
        "Gauss-Newton": (lambda n: risnet.GaussNewtonAscent(n, patience=n), 10),
        "learned": (lambda n: risnet.LearnedInit(n).requires_grad_(False), 36),
    }
    lines = []
    for users, elements in ((8, 144), (8, 1440), (8, 4096), (16, 1024)):
        scenario = Scenario(users, elements)
        channel, line = scenario.sample(max(8, 9216 // elements), SEED), [f"K={users}, N={elements:,}"]
        for build, steps in stages.values():
            short, long = (min(timed(partial(build(n), channel))[1] for _ in range(3)) for n in (1, 1 + steps))
            line.append(f"{1e3 * (long - short) / steps / len(channel):.0f}")
        lines.append([*line, f"{extra_memory(partial(_solving, risnet.maximize_sum_rate, scenario, 1)):.0f}"])
    print(markdown(["size", *(f"{name}, µs" for name in stages), "one channel, MB"], lines))


def memory() -> None:
    lines = [
        [
            f"`{function.__name__}`",
            *(f"{extra_memory(partial(_solving, function, PAPER, n)):.0f}" for n in (640, 20_000)),
        ]
        for function in FUNCTIONS
    ]
    print(markdown(["MB beyond the input, K=8, N=144", "640 channels", "20,000 channels"], lines), end="\n\n")
    modes = {"full": {}, "`backward_steps=8`": {"backward_steps": 8}, "`checkpoint_every=20`": {"checkpoint_every": 20}}
    lines = [
        [name, *(f"{extra_memory(partial(_unrolling, steps=n, **mode)):.0f}" for n in (50, 200, 800))]
        for name, mode in modes.items()
    ]
    print(markdown(["`UnrolledAP`, MB for 256 channels", "50 steps", "200 steps", "800 steps"], lines))


def schemes(directory: Path) -> None:
    """Rate against time for every scheme with continuous phases and perfect channels."""
    torch.set_num_threads(1)
    names = sorted(path.stem for path in (config_directory() / "scheme").glob("*.yaml"))
    fair = [name for name in names if "min" in name or name in ("sdr", "sca", "subgradient")]
    special = ("discrete", "rounding", "error_aware", "line_of_sight")
    others = [name for name in names if name not in fair and not name.startswith(special)]
    for metric, scenario, chosen in (("sum_rate", PAPER, others), ("min_rate", FAIR, ["eigen_ap", "nulling", *fair])):
        with initialize_config_dir(str(config_directory()), version_base="1.3"):
            cfg = compose("compare", [f"scheme=[{','.join(chosen)}]"])
        channel = scenario.sample(32, SEED)
        outcomes = {name: run_scheme(build_pipeline(cfg.scheme[name]), Batch(channel, channel)) for name in chosen}
        rows = sorted(({"scheme": n, **o.summary()} for n, o in outcomes.items()), key=lambda row: -row[metric])
        print(results_table(rows), end="\n\n")
        save_figure(rate_against_time(rows, [metric]), directory / f"{metric}_against_time.png")
    print(f"Plots are in {directory}")


def exhaustive() -> None:
    """How far one-bit answers fall short of the best of all 2^N."""
    every, lines = torch.tensor(list(itertools.product([1.0, -1.0], repeat=12))), []
    for users, objective in itertools.product((2, 3), ("sum_rate", "min_rate")):
        channel, metric = Scenario(users, 12).sample(200, SEED), getattr(risnet, objective)
        optimum = torch.stack([metric(one, every).max() for one in channel])
        stages = [risnet.solver(objective, effort, bits=1) for effort in ("fast", "balanced", "best")]
        found = [
            metric(channel, s(channel).v)
            for s in (risnet.Pipeline(risnet.solver(objective), risnet.Rounding(1)), *stages)
        ]
        cells = (f"{abs(1 - x.mean() / optimum.mean()):.2%} ({(x > optimum - 1e-4).float().mean():.0%})" for x in found)
        lines.append([f"K={users}, {objective.replace('_', ' ')}", *cells])
    print(markdown(["gap (share optimal)", "rounding", "fast", "balanced", "best"], lines))


def main() -> None:
    plots = Path("outputs/benchmark") / time.strftime("%Y-%m-%d_%H-%M-%S")
    parts: dict[str, Callable[[], None]] = {
        "speed": speed,
        "neighbours": neighbours,
        "scale": scale,
        "memory": memory,
        "schemes": partial(schemes, plots),
        "exhaustive": exhaustive,
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="by default all")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    for name in chosen:
        print(f"\n## {name}\n", flush=True)
        parts[name]()


if __name__ == "__main__":
    main()
