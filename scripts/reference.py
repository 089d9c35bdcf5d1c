"""The manual's rates on the reference channels, which are not part of this repository.

scripts/run python scripts/reference.py DIRECTORY [PART ...]

The parts are pairs, downlink, surfaces, pilots, tracking, radios, policy, systems, architectures and coupling.
"""

import argparse
import cmath
import math
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch

import risnet
from risnet import ClosedLoop, OpenLoop, Surface
from risnet.scenarios.drift import drifting

EFFORTS = ("fast", "balanced", "best")
Lines = Iterator[tuple[Any, ...]]


def rate(channel: Any, answer: Any, weights: Any = None) -> float:
    return float(risnet.sum_rate(channel, answer, weights).mean())


def pairs(directory: Path) -> Lines:
    for name in ("sum_k8_n144", "direct_k8_n144", "sum_k6_n50", "min_k4_n36", "min_k4_n16"):
        channel, objective = risnet.load_channel(directory / f"{name}.npz"), "min_rate" if "min" in name else "sum_rate"
        answers = (risnet.solver(objective, effort)(channel) for effort in EFFORTS)
        yield name, *(float(getattr(risnet, objective)(channel, answer).mean()) for answer in answers)
    for name in ("sum_k8_n144", "direct_k8_n144", "factory_k8", "canyon_k8"):
        channel = risnet.load_channel(directory / f"{name}.npz")
        for effort in EFFORTS:
            answer = risnet.null_interference(channel, effort=effort)
            nulled = float((answer.status == risnet.Status.CONVERGED).float().mean())
            yield f"{name}, nulled at {effort}", nulled, rate(channel, answer)


def downlink(directory: Path) -> Lines:
    for name in ("guo", "jiang", "blocked"):
        path = directory / f"downlink_{name}.npz"
        link, weights = risnet.load_channel(path, downlink=True), np.load(path)["weights"]
        yield name, *(rate(link, risnet.maximize_sum_rate(link, effort, weights), weights) for effort in EFFORTS)


def surfaces(directory: Path) -> Lines:
    channel = risnet.load_channel(directory / "sum_k8_n144.npz")
    ideal, two = risnet.maximize_sum_rate(channel), Surface(states=[0.55, cmath.rect(0.58, math.radians(92))])
    for surface in (Surface(bits=1), Surface(bits=2), Surface(bits=3), two, Surface(min_amplitude=0.2)):
        answers = [risnet.maximize_sum_rate(channel, effort, surface=surface) for effort in EFFORTS[:2]]
        as_if = risnet.OnSurface(risnet.UnrolledAP(0), surface)(channel, ideal)
        yield surface, *(rate(channel, answer) for answer in (as_if, *answers))


def pilots(directory: Path) -> Lines:
    paper, factory = (risnet.load_channel(directory / f"{name}.npz") for name in ("sum_k8_n144", "factory_k8"))
    solver, known = risnet.solver("sum_rate"), rate(paper, risnet.maximize_sum_rate(paper))
    for method, shape in (("lmmse", None), ("bilinear", None), ("bilinear", (12, 12))):
        loops = (OpenLoop(solver, frames, shape, method=method) for frames in (24, 32, 48, 64, 72))
        yield method, shape, *(rate(paper, loop(paper)) / known for loop in loops)
    yield "closed", *(rate(paper, ClosedLoop(frames, (12, 12))(paper)) / known for frames in (24, 32, 48, 64))
    yield "closed, factory", rate(factory, ClosedLoop(64)(factory)) / rate(factory, risnet.maximize_sum_rate(factory))
    channel = risnet.Scenario().sample(16, 0)
    sizes = (48, None), (72, None), (24, (12, 12)), (48, (12, 12))
    yield "error over uncertainty", *(error_over_uncertainty(channel, frames, shape) for frames, shape in sizes)


def error_over_uncertainty(channel: Any, frames: int, shape: tuple[int, int] | None) -> float:
    """The median over the channels, under 32 patterns that the estimate has not seen."""
    v = torch.exp(2j * torch.pi * torch.rand(frames + 32, channel.elements, generator=torch.manual_seed(0)))
    estimate = risnet.estimate_channel(v[:frames], risnet.measure(channel, v[:frames], 0), shape=shape)
    errors = torch.stack([risnet.gains(estimate, x) - risnet.gains(channel, x) for x in v[frames:]]).abs().square()
    return float((errors.mean(0) / estimate.uncertainty).mean((1, 2)).median())


def tracking(directory: Path) -> Lines:
    """The shares of `solution()` and of the patterns, over the hundred frames up to 400 and up to 2,000."""
    first, rng = risnet.load_channel(directory / "sum_k8_n144.npz")[:8], torch.Generator().manual_seed(0)
    controller, shares = risnet.Controller(8, 144, 64, (12, 12), drift=1e-4), []
    for frame, channel in enumerate(islice(drifting(first, 1e-4, rng), 2000), 1):
        v = controller.pattern()
        if 300 < frame <= 400 or frame > 1900:
            known = rate(channel, risnet.maximize_sum_rate(channel))
            shares.append([rate(channel, answer) / known for answer in (controller.solution(), v)])
        if frame in (400, 2000):
            yield frame, *np.mean(shares[-100:], 0).tolist()
        controller.observe(risnet.measure(channel, v.unsqueeze(-2), rng)[:, 0])


def radios(directory: Path) -> Lines:
    """The measured beams, in dB from the best. Then generated channels: one link likewise, and pairs as shares."""
    data, rng = np.load(directory / "measured_beams.npz"), np.random.default_rng(1)
    beams, powers = data["states"][data["state"]], data["power_dbm"].astype(float)
    for count in (48, 96, 192):
        seen = np.stack([rng.permutation(len(beams))[:count] for _ in powers])
        readings = np.take_along_axis(powers, seen, 1)
        estimate = risnet.estimate_channel(beams[seen], readings, noise=None, shape=(10, 10), feedback="power_db")
        picked = risnet.gains(estimate[:, None], beams).abs().flatten(1).argmax(1).numpy()
        found = powers[np.arange(len(powers)), picked], readings.max(1)
        yield f"measured, {count} readings", *(float(np.mean(x - powers.max(1))) for x in found)

    one_bit, draws = Surface(bits=1), torch.randn(64, 1, 1, 65, dtype=torch.complex64, generator=torch.manual_seed(0))
    for direct in (None, 10**0.5 * draws[..., 0].sgn()):
        link = risnet.Channel.from_cascaded(draws[..., 1:] / 8, direct, noise=0.1)
        best = risnet.gains(link, risnet.maximize_sum_rate(link, "best", bits=1))
        kinds = ClosedLoop, risnet.BestRandomPattern, risnet.GreedyFlips, risnet.ConditionalSampleMeans
        gains = [risnet.gains(link, kind(128, surface=one_bit, feedback="power_db")(link)) for kind in kinds]
        yield f"one link, direct={direct is not None}", *(float(20 * (x / best).abs().log10().mean()) for x in gains)

    channel = risnet.Scenario(4, 36).sample(32, 7)
    for feedback in ("gain", "unlocked", "power"):
        loops = (ClosedLoop(frames, (6, 6), feedback=feedback) for frames in (36, 72, 108))
        yield feedback, *(rate(channel, x(channel)) / rate(channel, risnet.maximize_sum_rate(channel)) for x in loops)


def policy(directory: Path) -> Lines:
    """The rivals, which are slow, run on the first 500 draws, and their differences from the policy are paired."""
    site, model = risnet.DownlinkScenario(), risnet.pretrained("downlink_pilots")
    fresh, stored = site.sample(4000, 77), risnet.load_channel(directory / "downlink_jiang.npz", downlink=True)
    yield "known channel", rate(fresh, risnet.maximize_sum_rate(fresh))
    for frames in (2, 5, 10, 40):
        own = risnet.sum_rate(fresh, ClosedLoop(frames, None, 1.0, model=model)(fresh))
        on_file = ClosedLoop(frames, None, 10 * float(stored.power[0]), model=model)(stored)
        informed = OpenLoop(risnet.solver("sum_rate"), frames, None, 1.0, "lmmse", site.sample(4096, 78))
        gaps = [
            risnet.sum_rate(fresh[:500], s(fresh[:500])) - own[:500]
            for s in (informed, ClosedLoop(frames, (10, 10), 1.0))
        ]
        yield (
            frames,
            float(own.mean()),
            rate(stored, on_file),
            *(f"{x.mean():+.2f} +- {1.96 * x.std() / 500**0.5:.2f}" for x in gaps),
        )


def stored(directory: Path, name: str, kind: Any) -> tuple[Any, Any]:
    """A set's channels, and all of its arrays."""
    data = np.load(directory / f"{name}.npz")
    if "cascaded_taps" not in data:
        parts = (data.get(key) for key in ("tx", "rx", "direct", "power", "noise", "mutual_coupling"))
        return kind(*parts), data
    links, direct = (np.fft.fft(data[f"{part}_taps"], int(data["subcarriers"]), 1) for part in ("cascaded", "direct"))
    return kind.from_cascaded(links[:, :, None, None], direct[..., None, None], data["power"], data["noise"]), data


def systems(directory: Path) -> Lines:
    """Sum rates at the three efforts, and the least power in dB. Then a statistical design on draws it has not seen."""
    for name in ("wideband", "statistical", "wideband_bjornson"):
        channel = stored(directory, name, risnet.Channel)[0]
        yield name, *(rate(channel, risnet.maximize_sum_rate(channel, effort, shared=1)) for effort in EFFORTS)
    for name in ("mimo", "mimo_perovic"):
        link = stored(directory, name, risnet.MimoDownlink)[0]
        yield name, *(rate(link, risnet.maximize_sum_rate(link, effort)) for effort in EFFORTS)
    link = stored(directory, "least_power", risnet.Downlink)[0]
    precoders: Any = (risnet.minimize_power(link, 3.0, effort).precoder for effort in EFFORTS)
    yield "least_power", *(float(20 * x.norm(dim=(1, 2)).log10().mean()) for x in precoders)
    draws = risnet.Scenario(4, 64, draws=1024 + 256).sample(16, 0)
    for count in (16, 64, 256):
        seen, fresh = draws[:, :count], draws[:, 256:]
        answer = risnet.maximize_sum_rate(seen, shared=1)
        yield f"{count} draws: seen, fresh", rate(seen, answer), rate(fresh, answer)


def architectures(directory: Path) -> Lines:
    sets = [
        ("connected", Surface(connected=4)),
        *(("connected_fang", Surface(connected=size)) for size in (1, 2, 4, 8, 64)),
        ("two_sided", Surface(behind=[2, 3])),
        ("two_sided_wang", Surface(behind=[0, 1], coupled=True)),
        ("active", Surface(amplifier_power=0.1, amplifier_noise=1)),
        ("active_zhang", Surface(amplifier_power=0.1, amplifier_noise=1e-10)),
    ]
    for name, surface in sets:
        channel = stored(directory, name, risnet.Channel if name == "connected" else risnet.Downlink)[0]
        yield name, surface, *(rate(channel, risnet.maximize_sum_rate(channel, x, surface=surface)) for x in EFFORTS)
    channel = risnet.Scenario(8, 48, fading="rayleigh").sample(128, 0)
    answer = risnet.null_interference(channel, surface=Surface(connected=4))
    yield "8 pairs, 48 elements in fours: nulled", float((risnet.max_isr_db(channel, answer) < -60).float().mean())


def coupling(directory: Path) -> Lines:
    """Coupled elements, and pairs with several antennas. Then what the coupling costs an answer that ignores it."""
    sets = [("coupled_pairs", None), ("coupled_link", None), ("coupled_link", Surface(connected=64))]
    sets += [("mimo_pairs", None), ("mimo_pairs_zhao", None), ("mimo_pairs_zhao", Surface(connected=256))]
    for name, surface in sets:
        channel = stored(directory, name, risnet.MimoChannel if "mimo" in name else risnet.Channel)[0]
        yield name, surface, *(rate(channel, risnet.maximize_sum_rate(channel, x, surface=surface)) for x in EFFORTS)
    plain = risnet.Scenario(4, 64).sample(96, 0)
    ignoring = risnet.maximize_sum_rate(plain)
    yield "no coupling: known, controller", rate(plain, ignoring), rate(plain, ClosedLoop(48, (8, 8))(plain))
    for spacing in (1, 0.5, 0.25):
        channel = plain.with_mutual_coupling(risnet.coupling_from_impedances(risnet.dipole_impedances(64, spacing)))
        answers = ignoring, risnet.maximize_sum_rate(channel), ClosedLoop(48, (8, 8))(channel)
        yield f"{spacing} wavelengths: ignored, known, controller", *(rate(channel, answer) for answer in answers)


def main() -> None:
    parts = {
        part.__name__: part
        for part in (pairs, downlink, surfaces, pilots, tracking, radios, policy, systems, architectures, coupling)
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("directory", type=Path)
    parser.add_argument("parts", nargs="*", help="by default all")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    for name in arguments.parts or parts:
        for line in parts[name](arguments.directory):
            print(*(f"{x:.3f}" if isinstance(x, float) else x for x in line), sep=" | ", flush=True)


if __name__ == "__main__":
    main()
