import numpy as np
import pytest
import torch

import risnet
from risnet.scenarios.places import array_response
from tests.helpers import draw


def test_response_of_a_non_square_array():
    direction = np.array([3.0, -4.0, 12.0]) / 13
    expected = [np.exp(1j * np.pi * (i1 * direction[1] + i2 * direction[2])) for i2 in range(2) for i1 in range(5)]
    np.testing.assert_allclose(array_response(torch.from_numpy(direction), (5, 2)), expected)


@pytest.mark.parametrize("fading", ["rician", "line_of_sight", "rayleigh", "sparse"])
def test_mean_cascaded_gain_follows_the_geometry(fading):
    cascaded = draw(4, 8, 3000, fading=fading).cascaded
    assert 10 * cascaded.abs().square().mean().log10() == pytest.approx(-129.9, abs=0.25)


def test_rician_factor_shows_in_the_spread_of_the_power():
    power = draw(1, 4000, 20).tx.abs().square()
    assert (power.var(-1) / power.mean(-1) ** 2).mean() == pytest.approx(21 / 121, rel=0.03)  # (2K + 1) / (K + 1)^2


def test_sparse_channels_have_the_rank_of_their_paths():
    hop = draw(1, 40, 1, fading="sparse", paths=3, linear=True).tx[0, 0]
    assert torch.linalg.matrix_rank(hop.unfold(0, 20, 1), rtol=1e-9) == 3


def test_a_linear_array_lies_along_z_with_the_users_below():
    hop = draw(4, 6, 50, fading="line_of_sight", linear=True).rx
    distance = 10 ** ((-20 * hop[..., 0].abs().log10() - 30) / 22)
    torch.testing.assert_close((hop[..., 1] / hop[..., 0]).angle(), -20 * torch.pi / distance)


def test_direct_links_have_their_power():
    assert draw(4, 1, 2000, direct_db=-120).direct.abs().square().mean() == pytest.approx(1e-12, rel=0.03, abs=0)


def test_draws_follow_their_generator_alone():
    state, scenario, generator = torch.get_rng_state(), risnet.Scenario(2, 4), torch.Generator().manual_seed(5)
    first, second = scenario.sample(2, generator), scenario.sample(2, generator)
    assert torch.equal(first.tx, scenario.sample(2, 5).tx)
    assert not torch.equal(first.tx, second.tx)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("settings", [{"users": 0}, {"elements": [3]}, {"fading": "foggy"}, {"power_dbm": "high"}])
def test_bad_settings_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        risnet.Scenario(**settings)


def test_csi_error_has_the_documented_variance():
    channel = draw(3, 200, 300, direct_db=-120)
    estimate = risnet.with_csi_error(channel, 0.1)
    error = (estimate.cascaded - channel.cascaded).abs().square().mean(-1) / channel.cascaded.abs().square().mean(-1)
    assert error.mean() == pytest.approx(0.1, rel=0.01)
    assert error.std() < 0.01
    assert (estimate.direct / channel.direct - 1).abs().square().mean() == pytest.approx(0.1, rel=0.06)
