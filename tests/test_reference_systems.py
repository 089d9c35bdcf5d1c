"""The floors on the reference sets for shared settings, several antennas, the least power and the newer surfaces."""

import numpy as np
import pytest

import risnet
from risnet import Channel, Downlink, MimoChannel, MimoDownlink, Surface
from tests.helpers import assert_within_limits, numpy_any_rates, read_npz

SETS = [  # the floor is a share of the best start, or a rate
    ("wideband", Channel, Surface(), 0.99),
    ("statistical", Channel, Surface(), 0.99),
    ("mimo", MimoDownlink, Surface(), 0.985),
    ("mimo_perovic", MimoDownlink, Surface(), 9.155),
    ("connected", Channel, Surface(connected=4), 0.985),
    ("connected_fang", Downlink, Surface(connected=4), 26.8),
    ("connected_fang", Downlink, Surface(connected=64), 32.19),
    ("two_sided", Downlink, Surface(behind=[2, 3]), 0.98),
    ("two_sided_wang", Downlink, Surface(behind=[0, 1], coupled=True), 46.5),
    ("active", Downlink, Surface(amplifier_power=0.1, amplifier_noise=1), 0.98),
    ("active_zhang", Downlink, Surface(amplifier_power=0.1, amplifier_noise=1e-10), 50),
    ("coupled_pairs", Channel, Surface(), 0.99),
    ("coupled_link", Channel, Surface(), 0.99),
    ("mimo_pairs", MimoChannel, Surface(), 0.98),
    ("mimo_pairs_zhao", MimoChannel, Surface(connected=256), 52.7),
]


def load(reference_dir, name, kind):
    data = read_npz(reference_dir / f"{name}.npz")
    return kind(
        data["tx"], data["rx"], data.get("direct"), data["power"], data["noise"], data.get("mutual_coupling")
    ), data


@pytest.mark.parametrize(("name", "kind", "surface", "floor"), SETS, ids=[f"{x[0]} {x[2]}" for x in SETS])
def test_sum_rates(reference_dir, name, kind, surface, floor):
    channel, data = load(reference_dir, name, kind)
    solution = risnet.maximize_sum_rate(channel, surface=surface, shared=tuple(range(1, len(channel.batch_shape))))
    assert_within_limits(channel, surface, solution, rounding=3e-6)
    assert numpy_any_rates(channel, solution).sum(-1).mean() >= floor * (data["rate_best"].mean() if floor < 1 else 1)


def test_one_wideband_link(reference_dir):
    data = read_npz(reference_dir / "wideband_bjornson.npz")
    links, direct = (np.fft.fft(data[f"{part}_taps"], 1000, 1) for part in ("cascaded", "direct"))
    channel = Channel.from_cascaded(links[:, :, None, None], direct[..., None, None], data["power"], data["noise"])
    assert risnet.sum_rate(channel, risnet.maximize_sum_rate(channel, shared=1)).mean() >= 6.60


def test_the_least_power(reference_dir):
    link, data = load(reference_dir, "least_power", Downlink)
    solution = risnet.minimize_power(link, 3.0)
    assert numpy_any_rates(link, solution).min() >= 3
    assert 20 * solution.precoder.norm(dim=(1, 2)).log10().mean() <= data["power_db_best"].mean() + 0.05


def test_coupled_pairs_are_nulled_and_a_fully_connected_surface_reaches_its_bound(reference, reference_dir):
    pairs, link = reference("coupled_pairs"), reference("coupled_link")
    assert (risnet.max_isr_db(pairs, risnet.null_interference(pairs)) < -60).all()
    rates = numpy_any_rates(link, risnet.maximize_sum_rate(link, surface=Surface(connected=64)))[:, 0]
    np.testing.assert_allclose(rates, read_npz(reference_dir / "coupled_link.npz")["rate_upper"], atol=0.1 / 3.01)
