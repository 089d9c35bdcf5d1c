"""A scenario's dipoles, its hops under coupling, and its pairs with several antennas."""

import numpy as np
import pytest
import torch
from hypothesis import given, strategies

import risnet
from risnet import DownlinkScenario, Scenario
from tests.helpers import gaussian, passive, read_npz, seeds


@pytest.mark.parametrize(("name", "spacing"), [("half", 0.5), ("quarter", 0.25)])
def test_the_dipoles_have_the_published_impedances(reference_dir, name, spacing):
    published = read_npz(reference_dir / "dipoles_nerini.npz")[name]
    np.testing.assert_allclose(risnet.dipole_impedances((8, 8), spacing), published, atol=2e-3)
    coupling = Scenario(2, 64, spacing=spacing, mutual_coupling="dipoles").sample(1, 0).mutual_coupling[0]
    np.testing.assert_allclose(
        coupling, (published - 50 * np.eye(64)) @ np.linalg.inv(published + 50 * np.eye(64)), atol=1e-4
    )


def test_far_apart_they_couple_as_antennas_in_the_far_field():
    length, distance = np.tan(np.pi / 8) / np.pi, 40  # the effective length of a quarter-wave dipole, in wavelengths
    assert risnet.dipole_impedances((2, 1), distance)[0, 1].item() == pytest.approx(
        60j * np.pi * length**2 / distance, rel=0.01
    )


@given(seed=seeds, spacing=strategies.sampled_from([0.02, 0.1, 0.25, 0.5, 1]), own=strategies.booleans())
def test_no_setting_gives_out_more_power_than_arrives(seed, spacing, own):
    """With as many terminals as elements, the gains show the surface's whole matrix."""
    coupling = passive(elements=9, norm=1.0, seed=seed) if own else "dipoles"
    plain, coupled = (
        Scenario(9, 9, fading="rayleigh", spacing=spacing, mutual_coupling=x).sample(1, seed, torch.complex128)[0]
        for x in (None, coupling)
    )
    v = np.exp(1j * np.angle(gaussian(20, 9, seed=seed)))
    surface = np.linalg.inv(plain.rx) @ risnet.gains(coupled, v).numpy() @ np.linalg.inv(plain.tx.T)
    assert np.linalg.norm(surface, 2, axis=(1, 2)).max() < 1 + 1e-6


def test_packing_the_elements_closer_loses_power_and_no_coupling_changes_nothing():
    def best(**settings):
        channel = Scenario(1, 36, **settings).sample(16, 0)
        return float(risnet.gains(channel, risnet.maximize_sum_rate(channel)).abs().square().mean())

    closest, close, usual = (best(spacing=spacing, mutual_coupling="dipoles") for spacing in (0.1, 0.25, 0.5))
    assert max(closest, close) < usual < best()  # below a quarter the dipoles get shorter, and couple in another way
    assert best(mutual_coupling=np.zeros((36, 36))) == pytest.approx(best(), rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("kind", "more"), [(Scenario, {"antennas": 2}), (DownlinkScenario, {"user_antennas": 2}), (DownlinkScenario, {})]
)
def test_every_system_gets_one_matrix_for_all_its_axes(kind, more):
    channel = kind(users=2, elements=6, draws=3, subcarriers=2, mutual_coupling="dipoles", **more).sample(4, 0)
    assert channel.mutual_coupling.shape == (4, 3, 2, 6, 6)
    assert channel.mutual_coupling.untyped_storage().nbytes() == 8 * 36


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"mutual_coupling": "patches"}, "dipoles"),
        ({"mutual_coupling": np.zeros((3, 3))}, "a port for each"),
        ({"antennas": 0}, "antennas"),
    ],
)
def test_bad_settings_are_named(settings, complaint):
    with pytest.raises(ValueError, match=complaint):
        Scenario(2, 8, **settings)


@pytest.mark.parametrize("fading", ["rician", "line_of_sight", "rayleigh", "sparse"])
def test_each_antenna_has_the_gain_of_a_single_one(fading):
    places = {"tx_positions": [[9, -7, -5]] * 2, "rx_positions": [[6, 9, -5]] * 2}
    settings = {"fading": fading, "direct_db": -100, "subcarriers": 2, "times": 2, **places}
    single, arrays = (
        Scenario(2, 8, **settings, **more).sample(400, 0) for more in ({}, {"antennas": 3, "user_antennas": 2})
    )
    assert arrays.direct.shape == (400, 2, 2, 2, 2, 2, 3)
    for name in ("tx", "rx", "direct"):
        assert getattr(arrays, name).abs().square().mean() / getattr(
            single, name
        ).abs().square().mean() == pytest.approx(1, rel=0.1)
    one = Scenario(2, 8, **settings, antennas=1).sample(400, 0)
    torch.testing.assert_close(one.tx[..., 0, :], single.tx)


def test_a_terminals_antennas_lie_along_y():
    place = np.array([30.0, -20, -10])
    scenario = Scenario(1, 4, fading="line_of_sight", antennas=2, tx_positions=[place.tolist()])
    tx = scenario.sample(1, 0, torch.complex128).tx[0, 0]
    np.testing.assert_allclose((tx[1] / tx[0]).angle(), -np.pi * place[1] / np.linalg.norm(place))


def test_the_power_from_a_fixed_aperture_levels_off():
    decibels = []
    for side in (4, 8, 16):  # one wavelength square
        channel = risnet.Scenario(1, (side, side), spacing=1 / side, mutual_coupling="dipoles").sample(2, 0)
        snr = 2 ** risnet.sum_rate(channel, risnet.maximize_sum_rate(channel)) - 1
        decibels.append(float(10 * snr.log10().mean()))
    assert max(decibels[1:]) < decibels[0] + 3
    assert min(decibels[1:]) > decibels[0] - 4
