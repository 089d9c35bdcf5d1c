"""Spherical waves, against each element's distance in NumPy."""

import numpy as np
import pytest
import torch
from hypothesis import given

from risnet import DownlinkScenario, Scenario
from risnet.cli.arguments import config_directory
from risnet.experiments.schemes import build_source
from risnet.experiments.sweep import Sweep
from tests.helpers import config, seeds

LIGHT, DOUBLE = 299_792_458, torch.complex128
WAVELENGTH = LIGHT / 3.5e9
NEAR = {"tx_positions": [[20, -10, -5]], "rx_positions": [[1.0, 0, 0]], "fading": "line_of_sight"}


def grid(columns, rows, pitch):
    n = np.arange(columns * rows)
    return pitch * np.stack([0 * n, n % columns - (columns - 1) / 2, n // columns - (rows - 1) / 2], -1)


def true_wave(antennas, elements, frequency=3.5e9):
    distance = np.linalg.norm(np.asarray(antennas)[..., None, :] - elements, axis=-1)
    return 10 ** (-(30 + 22 * np.log10(distance)) / 20) * np.exp(-2j * np.pi * frequency * distance / LIGHT)


def assert_equal_but_for_one_phase(hop, wave):
    ratio = hop.numpy() / wave
    np.testing.assert_allclose(ratio, ratio.flat[0] / abs(ratio.flat[0]), atol=1e-6)


def test_each_antenna_has_its_own_distance_from_each_element_of_a_turned_surface_on_every_subcarrier():
    site = {"surface_position": [1, 2, 3], "facing": 90, "spacing": 0.4, "subcarriers": 3, "bandwidth": 3e8}
    places = {"tx_positions": [[2, 3, 3.5]], "rx_positions": [[0.5, 2.7, 2]], "antennas": 2, "user_antennas": 3}
    channel = Scenario(1, (6, 4), fading="line_of_sight", wavefront="spherical", **site, **places).sample(1, 0, DOUBLE)
    elements = grid(6, 4, 0.4 * WAVELENGTH)[:, [1, 0, 2]] * [-1, 1, 1] + [1, 2, 3]
    for hop, place, count in ((channel.tx, places["tx_positions"], 2), (channel.rx, places["rx_positions"], 3)):
        wave = true_wave(
            place + grid(count, 1, WAVELENGTH / 2), elements, np.array([3.4e9, 3.5e9, 3.6e9])[:, None, None]
        )
        assert_equal_but_for_one_phase(hop[0, :, 0], wave)


def test_a_downlinks_hops_are_the_true_waves():
    places = {"base_station": [1, -1, 0.5], "rx_positions": [[0.8, 0.3, -0.2]]}
    link = DownlinkScenario(1, 4, 16, rician_factor=1e16, wavefront="spherical", **places).sample(1, 0, DOUBLE)[0]
    elements, antennas = grid(4, 4, WAVELENGTH / 2), places["base_station"] + grid(4, 1, WAVELENGTH / 2)[:, [1, 0, 2]]
    assert_equal_but_for_one_phase(link.rx, true_wave(places["rx_positions"], elements))
    assert_equal_but_for_one_phase(link.tx, true_wave(antennas, elements))


def test_a_moving_receivers_phases_follow_its_own_distances():
    hop = Scenario(1, 64, times=3, speed=10, wavefront="spherical", **NEAR).sample(1, 0, DOUBLE).rx[0, :, 0]
    elements = grid(8, 8, WAVELENGTH / 2)
    distances = 10 ** ((-20 * hop[1].abs().log10().numpy() - 30) / 22)
    y = (distances[0] ** 2 - distances[7] ** 2) / (4 * elements[7, 1])
    step = np.array([np.sqrt(distances[0] ** 2 - (y - elements[0, 1]) ** 2 - elements[0, 2] ** 2) - 1, y, 0])
    assert np.linalg.norm(step) == pytest.approx(0.01)
    assert_equal_but_for_one_phase(hop, true_wave([1, 0, 0] + np.arange(3)[:, None] * step, elements))


@given(seeds)
@pytest.mark.parametrize(
    ("kind", "far"),
    [
        *((Scenario, {"fading": fading, "tx_region": (1e5, -1e5, 2e4)}) for fading in ("rician", "rayleigh", "sparse")),
        (Scenario, {"tx_region": (1e5, -1e5, 2e4), "antennas": 2, "user_antennas": 3, "draws": 2, "times": 2}),
        (DownlinkScenario, {"base_station": (1e5, -1e5, 2e4), "user_antennas": 2, "behind": [1]}),
    ],
)
def test_far_away_a_seed_gives_the_plane_waves_channels(kind, far, seed):
    settings = far | {"users": 2, "elements": 12, "rx_region": ((1e5, 2e5), (-1e5, 1e5), -3e4)}
    unsaid, plane, spherical = (kind(**settings, wavefront=x).sample(2, seed) for x in (None, "plane", "spherical"))
    assert torch.equal(unsaid.tx, plane.tx)
    assert torch.equal(unsaid.rx, plane.rx)
    for name in ("tx", "rx")[kind is DownlinkScenario :]:  # a base station's plane wave is conjugated
        assert 0 < (getattr(spherical, name) - getattr(plane, name)).norm() < 1e-3 * getattr(plane, name).norm()


def test_a_near_users_place_has_a_gradient():
    def received(x):
        site = Scenario(1, 16, wavefront="spherical", **NEAR | {"rx_positions": [[x, 0.1, 0.2]]})
        return 1e3 * site.sample(1, 0, DOUBLE).rx

    assert torch.autograd.gradcheck(received, torch.tensor(0.5, dtype=torch.float64, requires_grad=True))


@pytest.mark.parametrize("distance", [1, 4, 8, 10, 20])
def test_the_warning_comes_where_the_plane_wave_loses_3_db(distance, recwarn):
    site = NEAR | {"rx_positions": [[distance, 0, 0]]}
    plane = Scenario(1, (32, 32), **site).sample(1, 0, DOUBLE).rx.flatten().sgn().numpy()
    wave = np.sign(true_wave([distance, 0, 0], grid(32, 32, WAVELENGTH / 2)))
    loss = -20 * np.log10(abs(np.mean(plane.conj() * wave)))
    assert (loss > 3) == (distance < 9)
    assert [f"loses up to {loss:.0f} dB" in str(warning.message) for warning in recwarn] == [True] * (distance < 9)


def test_a_region_is_judged_by_its_nearest_point_and_a_base_station_too():
    with pytest.warns(UserWarning, match="rx_region puts a terminal in the surface's near field"):
        Scenario(2, (32, 32), rx_region=((2, 50), (-50, 50), 0))
    with pytest.warns(UserWarning, match="base_station puts a terminal in the surface's near field"):
        DownlinkScenario(elements=(32, 32), base_station=(2, 0, 0))
    walking = NEAR | {"rx_positions": [[12, 0, 0]], "times": 11, "interval": 0.1}
    with pytest.warns(UserWarning, match="with the receivers' motion, puts a terminal in the surface's near field"):
        Scenario(1, (32, 32), speed=10, **walking)
    with pytest.warns(UserWarning, match="with the receivers' motion, puts a terminal behind the surface"):
        Scenario(1, (32, 32), speed=13, wavefront="spherical", **walking)
    with pytest.raises(ValueError, match="wavefront must be one of plane, spherical"):
        Scenario(wavefront="round")


@pytest.mark.filterwarnings("error")
def test_a_stated_wavefront_and_channels_without_a_line_of_sight_are_quiet():
    for said in ({"wavefront": "plane"}, {"wavefront": "spherical"}, {"fading": "rayleigh"}, {"fading": "sparse"}):
        Scenario(1, (32, 32), **NEAR | said)


@pytest.mark.full
@pytest.mark.filterwarnings("error")
def test_our_own_figures_and_experiments_are_quiet(tmp_path):
    for path in config_directory().glob("figure/*.yaml"):
        for point in Sweep(config("figure", f"figure={path.stem}", "size=paper"), tmp_path).configs:
            build_source(point.data)
    for path in config_directory().glob("experiment/*.yaml"):
        if "path" not in (data := config("train", f"experiment={path.stem}").data):
            source = build_source(data)
            assert all(len(source.training(1, (step,)).true) == 1 for step in range(40))
