"""Moving users, against Bessel's function and exact path lengths; and their axis in files and tables."""

import numpy as np
import pytest
import scipy.io
import scipy.special
import torch

import risnet
from risnet import DownlinkScenario, Scenario
from risnet.scenarios.motion import jakes_factor, jakes_fading
from tests.helpers import read_csv, read_npz

WAVELENGTH = 299_792_458 / 3.5e9


@pytest.mark.parametrize(("times", "turn"), [(1, 0.1), (200, 0), (200, 0.11), (400, 1.5), (50, 40.0)])
def test_the_fading_has_exactly_jakess_covariance(times, turn):
    factor, lags = jakes_factor(times, turn).numpy(), np.subtract.outer(range(times), range(times))
    np.testing.assert_allclose(factor @ factor.conj().T, scipy.special.j0(turn * lags), atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "settings", "part"),
    [
        (Scenario, {"fading": "rayleigh"}, "rx"),
        (Scenario, {"fading": "sparse", "subcarriers": 2, "paths": 12}, "rx"),
        (Scenario, {"direct_db": -120, "draws": 4}, "direct"),
        (DownlinkScenario, {"rician_factor": 0, "antennas": 2, "draws": 2, "subcarriers": 2}, "rx"),
        (DownlinkScenario, {"antennas": 4, "user_antennas": 2}, "direct"),
    ],
)
def test_scattered_paths_follow_j0_and_the_first_hop_stands_still(kind, settings, part):
    channel = kind(users=2, elements=8, times=24, interval=2e-3, speed=3, **settings).sample(300, 0)
    axis = channel.named_axes["time"]
    paths, tx = (x.movedim(axis, 0).flatten(1) for x in (getattr(channel, part), channel.tx))
    correlation = (paths * paths[0].conj()).mean(1) / paths.abs().square().mean()
    expected = scipy.special.j0(2 * np.pi * np.arange(24) * 2e-3 * 3 / WAVELENGTH)
    np.testing.assert_allclose(correlation, expected, atol=0.07)
    assert (tx == tx[0]).all()


@pytest.mark.parametrize(
    ("kind", "settings"), [(Scenario, {"fading": "line_of_sight"}), (DownlinkScenario, {"rician_factor": 1e16})]
)
def test_a_line_of_sight_follows_its_exact_length_along_a_straight_level_line(kind, settings):
    start, moving = np.array([[6.0, 2.0, -3.0]]), {"times": 60, "interval": 0.01, "speed": 2.0}
    hop = kind(users=1, elements=(2, 2), rx_positions=start, **moving, **settings).sample(3, 0, torch.complex128).rx
    hop = hop[:, :, 0].numpy()
    distance = 10 ** ((-20 * np.log10(abs(hop[..., 0])) - 30) / 22)  # from the path loss
    y, z = (distance * np.angle(hop[..., n] / hop[..., 0]) / np.pi for n in (1, 2))  # from the array's response
    places = np.stack([np.sqrt(distance**2 - y**2 - z**2), y, z], -1)
    steps = np.diff(places, axis=1)
    np.testing.assert_allclose(places[:, 0] - start, 0, atol=1e-5)
    np.testing.assert_allclose(steps - steps[:, :1], 0, atol=1e-5)
    np.testing.assert_allclose(np.linalg.norm(steps[..., :2], axis=-1), 0.02, atol=1e-5)
    assert np.ptp(steps[:, 0, 0]) > 1e-3
    turned = hop[..., 0] / abs(hop[..., 0])
    np.testing.assert_allclose(turned, np.exp(-2j * np.pi * (distance - distance[:, :1]) / WAVELENGTH), atol=1e-3)


def test_the_axes_are_in_order_and_times_are_not_shared(command):
    channel = Scenario(2, 8, draws=2, times=3, subcarriers=4).sample(5, 0)
    assert (channel.batch_shape, channel.named_axes) == ((5, 2, 3, 4), {"draw": 1, "time": 2, "subcarrier": 3})
    keys = ["data.users=2", "data.elements=8", "data.samples=2", "data.times=3", "data.subcarriers=2", "effort=fast"]
    for shared, settings in ([], 3), (["shared=[time,subcarrier]"], 1):
        assert read_npz(command("solve", *keys, *shared) / "solution.npz")["v"].shape == (2, settings, 1, 8)
    table = risnet.compare({"ours": risnet.solver("sum_rate")}, Scenario(2, 8, times=3).sample(4, 0))
    assert (table[0]["samples"], table.note) == (4, None)


def test_files_keep_the_times_and_take_the_word(tmp_path, command):
    channel = Scenario(2, 8, times=7, speed=10).sample(20, 0)
    risnet.save_channel(channel, tmp_path / "ours.npz")
    assert read_npz(tmp_path / "ours.npz")["format_version"] == 5
    scipy.io.savemat(tmp_path / "theirs.mat", {"tx": channel.tx[:, 0].numpy().T, "rx": channel.rx.numpy().T})
    axes = {"tx": "element user sample", "rx": "element user time sample"}
    for loaded in (risnet.load_channel(tmp_path / "ours.npz"), risnet.load_channel(tmp_path / "theirs.mat", axes=axes)):
        assert loaded.named_axes == {"time": 1}
        assert torch.equal(loaded.cascaded, channel.cascaded)
    (row,) = read_csv(
        command("compare", "data.path=ours.npz", "data.age=2", "scheme=[sum_rate_balanced]") / "results.csv"
    )
    expected = risnet.sum_rate(channel[:, 6], risnet.maximize_sum_rate(channel[:, 4])).mean()
    assert float(row["sum_rate"]) == pytest.approx(expected.item(), rel=1e-4)


@pytest.mark.parametrize("settings", [{"times": 0}, {"speed": -1}, {"interval": 0}])
def test_bad_settings_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        Scenario(**settings)


@pytest.mark.parametrize("turn", [0.02, 0.7, 9.0])
def test_a_long_run_has_jakess_correlation_and_no_array_that_grows_faster_than_it(turn):
    times, rng, asked = 100_000, torch.Generator().manual_seed(0), []

    def draw(copies):
        asked.append(copies)
        return torch.randn(copies, 8, dtype=torch.complex128, generator=rng)

    fading = jakes_fading(times, turn, draw).numpy()
    assert fading.shape == (times, 8)
    assert asked[0] <= 2 * times
    for lag in (0, 1, 3, 10, 100):
        assert np.mean(fading[lag:] * fading[: times - lag].conj()) == pytest.approx(
            scipy.special.j0(turn * lag), abs=0.06
        )


def test_a_scenario_serves_a_hundred_thousand_times():
    assert risnet.Scenario(1, 4, times=100_000, speed=10).sample(1, 0).batch_shape == (1, 100_000)
