"""Shared settings, several antennas, the least power and the newer surfaces, beside SciPy's L-BFGS."""

from collections.abc import Callable
from functools import partial
from typing import Any

import more_peers
import numpy as np
import torch

import risnet
from benchmarks.common import SEED, in_turns, timed
from benchmarks.sizes import extra_memory
from risnet import Channel, Downlink, MimoChannel, MimoDownlink, Scenario, Surface
from risnet.experiments.tables import markdown

BATCH, PEER_SAMPLES = 64, 8


def _rayleigh(*shape: int, power: float = 1.0) -> torch.Tensor:
    rng = torch.Generator().manual_seed(SEED + sum(shape) + round(1000 * power))
    return power**0.5 * torch.randn(BATCH, *shape, dtype=torch.complex64, generator=rng)


def _sum_rate(channel: Any, **settings: Any) -> torch.Tensor:
    return risnet.sum_rate(channel, risnet.maximize_sum_rate(channel, **settings)).reshape(len(channel), -1).mean(1)


def _minus_db(link: Downlink) -> torch.Tensor:
    precoder: Any = risnet.minimize_power(link, 3.0).precoder
    return -10 * (precoder.abs().square().sum((1, 2)) / link.power).log10()


def _jobs() -> dict[str, tuple[Any, Callable[[Any], torch.Tensor], Callable[..., float]]]:
    """The sizes and levels are about those of the reference sets."""
    shared, station = partial(_sum_rate, shared=1), _rayleigh(4, 64)
    wide = Scenario(1, 400, subcarriers=1000, fading="rayleigh", direct_db=-100, power_dbm=20).sample(16, SEED)
    weak, direct = _rayleigh(4, 64, power=0.01), _rayleigh(4, 4)
    return {
        "3 pairs, N=64, 32 subcarriers": (
            Scenario(3, 64, fading="rayleigh", subcarriers=32, delay_spread=15e-9).sample(BATCH, SEED),
            shared,
            more_peers.shared,
        ),
        "4 pairs, N=64, 64 draws": (
            Scenario(4, 64, draws=64, power_dbm=25).sample(BATCH, SEED),
            shared,
            more_peers.shared,
        ),
        "one link, N=400, 1,000 subcarriers": (
            Channel.from_cascaded(wide.cascaded, wide.direct, wide.power, wide.noise),
            shared,
            more_peers.shared,
        ),
        "M=8, 3 users with 2 antennas, N=64": (
            MimoDownlink(_rayleigh(8, 64), _rayleigh(3, 2, 64, power=0.01), _rayleigh(3, 2, 8), noise=1.0),
            _sum_rate,
            partial(more_peers.mimo, antennas=2),
        ),
        "least power in -dB, M=K=4, N=64": (
            Downlink(station, weak, direct, noise=1.0),
            _minus_db,
            partial(more_peers.least_power, target=7.0),
        ),
        "connected in fours, 6 pairs, N=36": (
            Channel(_rayleigh(6, 36), _rayleigh(6, 36, power=1.001), noise=1.0),
            partial(_sum_rate, surface=Surface(connected=4)),
            partial(more_peers.connected, size=4),
        ),
        "two-sided, M=K=4, N=64": (
            Downlink(station, 2 * weak, noise=1.0),
            partial(_sum_rate, surface=Surface(behind=[2, 3])),
            partial(more_peers.two_sided, behind=[2, 3]),
        ),
        "active, M=K=4, N=64": (
            Downlink(3 * station, 300 * weak, direct, noise=1.0),
            partial(_sum_rate, surface=Surface(amplifier_power=0.1, amplifier_noise=1)),
            partial(more_peers.active, budget=0.1, noise=1.0),
        ),
        "3 pairs, M=3, A=2, N=64": (
            MimoChannel(_rayleigh(3, 3, 64), _rayleigh(3, 2, 64, power=0.01), _rayleigh(3, 3, 2, 3), 10.0, 1.0),
            _sum_rate,
            partial(more_peers.mimo_pairs, users=3),
        ),
        **{
            f"4 pairs, N=64, dipoles {spacing} wavelengths apart": (
                Scenario(4, 64).sample(BATCH, SEED).with_mutual_coupling(_dipoles(64, spacing)),
                _sum_rate,
                partial(more_peers.coupled, coupling=_dipoles(64, spacing).numpy()),
            )
            for spacing in (0.5, 0.25)
        },
    }


def _dipoles(elements: int, spacing: float) -> torch.Tensor:
    return risnet.coupling_from_impedances(risnet.dipole_impedances(elements, spacing))


def newer() -> None:
    """The peer takes turns with us on a few of the channels, and the figures are of those."""
    lines = []
    for name, (channel, ours, peer) in _jobs().items():
        links, found = channel[:PEER_SAMPLES].to(torch.complex128).links(), ours(channel)[:PEER_SAMPLES]
        paths = getattr(links.paths, "bare", links.paths)
        rx = links.dense()[..., 0, :] if channel.tx is None else paths.rx  # of one link, with tx all ones
        hops, theirs, own = (torch.ones_like(rx) if channel.tx is None else paths.tx, rx, links.direct), [], []
        for i in range(PEER_SAMPLES):
            theirs.append(timed(partial(peer, *(x[i].numpy() for x in hops))))
            own += [timed(partial(ours, channel))[1] / len(channel)] if i % 3 == 0 else []
        (figure, ms), mine = np.mean(theirs, 0), np.median(own)
        lines.append([name, f"{found.mean():.2f}", f"{figure:.2f}", f"{mine:.1f}", f"{ms / mine:.0f}x"])
    print(markdown(["problem", "ours", "peer's", "ms a sample", "speed-up"], lines))


def growth() -> None:
    """Time and memory at ten times the size."""
    lines = []
    for name, (*_, sizes) in GROWING.items():
        times = in_turns(*(_job(name, size) for size in sizes))
        peaks = [extra_memory(partial(_job, name, size)) for size in sizes]
        cells = zip(sizes, times, peaks, strict=True)
        lines.append([name, *(f"{size:,}: {ms:,.0f} ms, {megabytes:.0f} MB" for size, ms, megabytes in cells)])
    print(markdown(["grows in", "small", "large"], lines), end="\n\n")
    lines = []
    for name, channel in (("downlinks, M=K=4", _downlinks(256)), ("4 pairs", Scenario(4, 256).sample(16, SEED))):
        plain, full = in_turns(
            *(partial(risnet.maximize_sum_rate, channel, surface=x) for x in (None, Surface(connected=256)))
        )
        lines.append([name, f"{full / plain:.1f}x"])
    print(markdown(["N=256", "fully connected, over plain"], lines))


def coupling() -> None:
    """How the time of four pairs grows with N. The power falls as N grows, so that the SNR stays the same."""
    lines = []
    for elements in (64, 256, 1024):
        plain = Scenario(4, elements, power_dbm=30 - 20 * np.log10(elements / 64)).sample(4096 // elements, SEED)
        channels = [plain, *(plain.with_mutual_coupling(_dipoles(elements, spacing)) for spacing in (1, 0.5, 0.25))]
        times = in_turns(*(partial(risnet.maximize_sum_rate, channel) for channel in channels), turns=1)
        lines.append([str(elements), *(f"{ms / len(plain):,.0f}" for ms in times)])
    print(markdown(["N; ms a sample", "no coupling", "a wavelength apart", "a half", "a quarter"], lines))


def _downlinks(elements: int) -> Downlink:
    """The SNR is about the same at every N."""
    tx, rx = _rayleigh(4, elements)[:16], _rayleigh(4, elements, power=2)[:16] * (10 / elements)
    return Downlink(tx, rx, noise=1.0)


GROWING: dict[str, tuple[Callable[[int], Any], dict[str, Any], tuple[int, int]]] = {
    "subcarriers, K=8, N=144": (lambda size: Scenario(subcarriers=size).sample(1, SEED), {"shared": 1}, (328, 3276)),
    "draws, K=4, N=64": (lambda size: Scenario(4, 64, draws=size).sample(4, SEED), {"shared": 1}, (200, 2000)),
    "N, connected in fours": (_downlinks, {"surface": Surface(connected=4)}, (256, 2560)),
    "N, two-sided": (_downlinks, {"surface": Surface(behind=[2, 3])}, (256, 2560)),
    "N, active": (_downlinks, {"surface": Surface(amplifier_power=0.1, amplifier_noise=1)}, (256, 2560)),
}


def _job(name: str, size: int) -> Callable[[], Any]:
    draw, settings, _ = GROWING[name]
    return partial(risnet.maximize_sum_rate, draw(size), **settings)
