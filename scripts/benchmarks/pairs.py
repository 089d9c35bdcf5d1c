"""The speed for pairs: against the peers, beside a neighbour, and scheme by scheme."""

import multiprocessing
import statistics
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
from benchmarks.common import FAIR, PAPER, SEED, Solver, timed
from risnet import Channel, Scenario
from risnet.cli.arguments import config_directory
from risnet.experiments.comparison import run_scheme
from risnet.experiments.data import Batch
from risnet.experiments.schemes import build_pipeline
from risnet.experiments.tables import markdown, results_table
from risnet.plot.comparisons import rate_against_time
from risnet.plot.style import save_figure

DOWNLINK_OR_PILOTS = (
    *("best_random", "greedy", "sample_means", "beam_sweep", "pretrained_powers"),
    "wmmse",
    "random_wmmse",
    "zero",
    "no_",
    "unrolled",
    "closed",
    "least",
    "lmmse",
    "site",
    "shapeless",
    "pretrained_pilots",
)


class Job(NamedTuple):
    name: str
    ours: Solver
    peer: Callable[[peers.Array, peers.Array], peers.Array]
    scenario: Scenario
    metric: Callable[[Channel, torch.Tensor], torch.Tensor]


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
    fast_null, fast_sum = risnet.solver("nulling", "fast"), risnet.solver("sum_rate", "fast")
    jobs = [
        Job("AlternatingProjection", ap, peers.alternating_projection, PAPER, risnet.sum_rate),
        Job("null_interference", risnet.null_interference, peers.alternating_projection, PAPER, risnet.sum_rate),
        Job('solver("nulling", "fast")', fast_null, peers.alternating_projection, PAPER, risnet.sum_rate),
        Job("maximize_sum_rate", risnet.maximize_sum_rate, peers.conjugate_gradient, PAPER, risnet.sum_rate),
        Job('solver("sum_rate", "fast")', fast_sum, peers.conjugate_gradient, PAPER, risnet.sum_rate),
        Job('pretrained("sum_rate")', risnet.pretrained("sum_rate"), peers.conjugate_gradient, PAPER, risnet.sum_rate),
        Job("maximize_min_rate", risnet.maximize_min_rate, peers.subgradient, FAIR, risnet.min_rate),
    ]
    lines = []
    for job in jobs:
        many = job.scenario.sample(512, SEED)
        channel, theirs, answers, single, batched = many[:64], [], [], [], []
        with threadpool_limits(1):
            job.ours(channel)
            for first in range(0, 64, 8):
                answer, ms = timed(partial(run_peer, job, channel[first : first + 8]))
                answers.append(answer)
                theirs.append(ms / 8)
                single.append(timed(partial(run_ours, job, channel[first : first + 8], 1))[1] / 8)
                v, ms = timed(partial(run_ours, job, channel, 64))
                batched.append(ms / 64)
            large = timed(partial(run_ours, job, many, 512))[1] / 512
        peer = statistics.mean(theirs)
        times = [f"{ms:.2f} ({peer / ms:.1f}x)" for ms in (statistics.mean(single), statistics.mean(batched), large)]
        rates = [f"{job.metric(channel, x).mean():.2f}" for x in (v, torch.cat(answers))]
        lines.append([f"`{job.name}`", *rates, f"{peer:.1f}", *times])
    print(markdown(["job", "our rate", "peer's rate", "peer, ms", "batch 1", "batch 64", "batch 512"], lines))


def _loop(name: str, barrier: Any) -> float:
    solver: Solver = risnet.RiemannianCG(100) if name == "RiemannianCG" else getattr(risnet, name)
    channel = PAPER.sample(64, SEED)
    solver(channel[:1])
    barrier.wait()
    return timed(lambda: [solver(channel) for _ in range(8)])[1]


def neighbours() -> None:
    """A loop of calls alone, and beside a copy of itself in another process, with torch's default threads."""
    context, lines = multiprocessing.get_context("spawn"), []
    with context.Manager() as manager, context.Pool(2) as pool:
        for name in ("null_interference", "maximize_sum_rate", "RiemannianCG"):
            alone, paired = (max(pool.starmap(_loop, [(name, manager.Barrier(n))] * n, chunksize=1)) for n in (1, 2))
            lines.append([f"`{name}`", f"{alone / 8 / 64:.2f}", f"{paired / alone:.1f}x"])
    print(markdown(["batches of 64", "alone, ms a channel", "beside a copy"], lines))


def schemes(directory: Path) -> None:
    """Rate against time for every scheme with continuous phases and perfect channels."""
    names = sorted(path.stem for path in (config_directory() / "scheme").glob("*.yaml"))
    fair = [name for name in names if "min" in name.replace("min_power", "") or name in ("sdr", "sca", "subgradient")]
    special: tuple[str, ...] = (
        "discrete",
        "rounding",
        "error_aware",
        "line_of_sight",
        "min_power",
        "centre_channel",
        "each_channel",
        *("exhaustive", "coupling_ignored", "age_aware", "linear_predictor"),
    )
    special += ("beam_sweep", "best_random", "greedy_flips", "sample_means", "pretrained_powers", *DOWNLINK_OR_PILOTS)
    others = [name for name in names if name not in fair and not name.startswith(special)]
    for metric, scenario, chosen in (("sum_rate", PAPER, others), ("min_rate", FAIR, ["eigen_ap", "nulling", *fair])):
        with initialize_config_dir(str(config_directory()), version_base="1.3"):
            cfg = compose("compare", [f"scheme=[{','.join(chosen)}]"])
        channel = scenario.sample(16, SEED)
        outcomes = {name: run_scheme(build_pipeline(cfg.scheme[name]), Batch(channel, channel)) for name in chosen}
        rows = sorted(({"scheme": n, **o.summary()} for n, o in outcomes.items()), key=lambda row: -row[metric])
        print(results_table(rows), end="\n\n")
        save_figure(rate_against_time(rows, [metric]), directory / f"{metric}_against_time.png")
    print(f"Plots are in {directory}")
