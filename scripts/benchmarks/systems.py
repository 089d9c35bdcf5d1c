"""Downlinks, real surfaces and tracking."""

import cmath
import itertools
import math
from functools import partial

import numpy as np
import peers
import torch

import risnet
from benchmarks.common import PAPER, SEED, in_turns, timed
from risnet import Downlink, DownlinkScenario, Scenario, Surface
from risnet.experiments.tables import markdown
from risnet.scenarios.drift import drifting

SITES = {
    "M=4, K=4, weak": DownlinkScenario(users=4, antennas=4, power_dbm=12),
    "the reference site": DownlinkScenario(),
    "K=4, blocked, 55 dBm": DownlinkScenario(users=4, direct_loss=None, power_dbm=55),
}


def _lbfgs(link: Downlink, fair: bool) -> torch.Tensor:
    """The peer's rates."""
    tx, rx, (send, hear) = link.tx, link.rx, link.amplitudes()
    assert tx is not None
    assert rx is not None
    parts = zip(*(x.numpy() for x in (tx * send, rx * hear, link.direct_or_zero() * hear * send.mT)), strict=True)
    answers = [peers.downlink_lbfgs(a, b, direct, np.ones(link.users), fair) for a, b, direct in parts]
    v, precoder = (torch.from_numpy(np.stack(part)) for part in zip(*answers, strict=True))
    return risnet.rates(link.with_precoder(precoder * link.power.sqrt().view(-1, 1, 1)), v)


def downlink() -> None:
    """At batch 64. The peer takes turns with us on 16 of the channels, and the rates are of those."""
    lines = []
    for fair, (name, site) in itertools.product((False, True), SITES.items()):
        link, ours = site.sample(64, SEED), risnet.maximize_min_rate if fair else risnet.maximize_sum_rate
        found = risnet.rates(link, ours(link))[:16]
        turns = [(timed(partial(_lbfgs, link[i : i + 4], fair)), timed(partial(ours, link))[1]) for i in (0, 4, 8, 12)]
        theirs = torch.cat([rates for (rates, _), _ in turns])
        peer, own = sum(ms for (_, ms), _ in turns) / 16, sum(ms for _, ms in turns) / 256
        rates = (f"{(x.amin(-1) if fair else x.sum(-1)).mean():.3f}" for x in (found, theirs))
        lines.append([name, "minimum" if fair else "sum", *rates, f"{own:.1f}", f"{peer / own:.0f}x"])
    print(markdown(["setting", "rate", "ours", "peer's", "ms a channel", "speed-up"], lines), end="\n\n")
    sizes = (100, 400, 1600)
    links = [
        DownlinkScenario(elements=count, power_dbm=60 - 20 * math.log10(count)).sample(64, SEED) for count in sizes
    ]
    times = in_turns(*(partial(risnet.maximize_sum_rate, link) for link in links))
    print(markdown(["N", *map(str, sizes)], [["ms a channel", *(f"{ms / 64:.1f}" for ms in times)]]))


def surfaces() -> None:
    """The balanced solve for a real surface, beside that for its ideal twin."""
    channel, lines = PAPER.sample(32, SEED), []
    two = Surface(states=[0.55, cmath.rect(0.58, math.radians(92))])
    for real, twin in ((Surface(min_amplitude=0.2), None), (two, Surface(bits=1))):
        own, other = in_turns(*(partial(risnet.maximize_sum_rate, channel, surface=s) for s in (real, twin)))
        lines.append([repr(real), f"{own / 32:.0f}", f"{own / other:.1f}x {twin or 'the ideal'}"])
    print(markdown(["surface", "ms a channel", "over"], lines))


def exhaustive() -> None:
    """How far discrete answers fall short of the best of all S^N."""
    uneven, lines = [0.9, cmath.rect(0.6, 1.7), cmath.rect(0.75, 3.5)], []
    surfaces = [("one bit", Surface(bits=1), 12), ("three uneven states", Surface(states=uneven), 9)]
    for (name, surface, elements), objective in itertools.product(surfaces, ("sum_rate", "min_rate")):
        channel, metric = Scenario(3, elements).sample(100, SEED), getattr(risnet, objective)
        optimum = metric(channel, risnet.ExhaustiveSearch(None, objective, surface)(channel))
        stages = [risnet.solver(objective, effort, surface=surface) for effort in ("fast", "balanced", "best")]
        found = [metric(channel, s(channel)) for s in (risnet.OnSurface(risnet.solver(objective), surface), *stages)]
        cells = (f"{abs(1 - x.mean() / optimum.mean()):.2%} ({(x > optimum - 1e-4).float().mean():.0%})" for x in found)
        lines.append([f"{name}, N={elements}, {objective.replace('_', ' ')}", *cells])
    print(markdown(["gap (share optimal)", "rounding", "fast", "balanced", "best"], lines))


def tracking() -> None:
    """One channel: a tracked frame, early and late, and a warm start after a frame's drift, against a cold solve."""
    lines = []
    for elements in (144, 1024):
        channels, rng = Scenario(8, elements).sample(20, SEED), torch.Generator().manual_seed(SEED)
        controller, last = risnet.Controller(8, elements, 24, drift=1e-4), risnet.maximize_sum_rate(channels)
        moved, frames = next(drifting(channels, 1e-4, rng)), []
        for _ in range(225):
            frames.append(timed(partial(controller.observe, risnet.measure(channels[0], controller.pattern(), rng)))[1])
        pairs = [
            in_turns(*(partial(risnet.maximize_sum_rate, moved[i], start=s) for s in (None, last[i])), turns=1)
            for i in range(20)
        ]
        cold, warm = np.mean(pairs, 0)
        shares = (f"{ms:.1f} ({ms / cold:.2f})" for ms in (np.mean(frames[25:75]), np.mean(frames[175:]), warm))
        lines.append([f"K=8, N={elements:,}", f"{cold:.1f}", *shares])
    print(markdown(["ms (share of cold)", "cold solve", "frames 26 to 75", "frames 176 to 225", "`start=`"], lines))


def readings() -> None:
    """One link's frame at N = 256, early and late in a long loop, against a cold solve of one channel at K = 8."""
    link, pairs = Scenario(1, 256).sample(1, SEED)[0], PAPER.sample(1, SEED)[0]
    controller = risnet.Controller(1, 256, 1000, (16, 16), noise=None, surface=Surface(bits=1), feedback="power_db")
    frames, solves = [], []
    for seed in range(1000):
        v, asking = timed(controller.pattern)
        reading = float(risnet.measure(link, v, seed, feedback="power_db"))
        frames.append(asking + timed(partial(controller.observe, reading))[1])
        solves += [timed(partial(risnet.maximize_sum_rate, pairs))[1]] if seed % 20 == 19 else []
    spans = [(0, 128), (128, 256), (256, 512), (512, 1000)]
    cells = [f"{np.mean(frames[a:b]):.1f} ({np.mean(frames[a:b]) / np.median(solves):.2f})" for a, b in spans]
    print(markdown(["frames", *(f"{a + 1} to {b:,}" for a, b in spans)], [["ms (share of that solve)", *cells]]))
