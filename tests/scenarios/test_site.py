"""Subcarriers, fading draws, and a site of one's own."""

import math
import warnings

import numpy as np
import pytest
import torch

from risnet import DownlinkScenario, MimoDownlink, Scenario

DOUBLE = torch.complex128
PLACES = {"tx_positions": [[20, -10, -5]], "rx_positions": [[10, 15, 3]]}


def test_a_line_of_sight_follows_the_geometry_on_every_subcarrier():
    site = {"carrier": 28e9, "spacing": 0.25, "subcarriers": 5, "bandwidth": 2e9, "fading": "line_of_sight"}
    hop = Scenario(1, (4, 2), **PLACES, **site).sample(1, 0, DOUBLE).rx[0, :, 0].numpy()
    offsets, place = (np.arange(5)[:, None] - 2) * 4e8, np.array([10, 15, 3])
    distance, light = np.linalg.norm(place), 299_792_458
    elements = np.stack([0 * np.arange(8), np.arange(8) % 4, np.arange(8) // 4], 1) * 0.25 * light / 28e9
    turns = ((28e9 + offsets) * (elements @ place / distance) - offsets * distance) / light
    amplitude = 10 ** (-(30 + 22 * math.log10(distance)) / 20) * 3.5 / 28
    np.testing.assert_allclose(hop, amplitude * np.exp(2j * np.pi * turns), rtol=1e-9)


@pytest.mark.parametrize("fading", ["rayleigh", "sparse"])
@pytest.mark.parametrize("spread", [20e-9, 300e-9])
def test_the_delay_spread_is_what_was_asked_for(fading, spread):
    site = Scenario(1, 8, fading=fading, **PLACES, subcarriers=2, bandwidth=0.04 / spread, delay_spread=spread)
    first, second = site.sample(4000, 0, DOUBLE).rx.unbind(1)
    correlation = (first * second.conj()).mean().abs() / (first.norm() * second.norm() / first.numel())
    assert math.sqrt(1 - correlation**2) / (2 * math.pi * 0.02) == pytest.approx(1, rel=0.06)


@pytest.mark.parametrize("kind", [Scenario, DownlinkScenario])
def test_draws_keep_their_places_and_the_power(kind):
    drawn = kind(2, elements=16, draws=400, subcarriers=2).sample(3, 0, DOUBLE)
    assert drawn.batch_shape == (3, 400, 2)
    power = drawn.rx.abs().square().mean((1, 2, 4))
    np.testing.assert_allclose(drawn.rx.mean(1).abs().square().mean((1, 3)) / power, 10 / 11, rtol=0.02)
    assert power.std() > 0.05 * power.mean()


@pytest.mark.parametrize("kind", [Scenario, DownlinkScenario])
def test_moving_and_turning_the_whole_site_changes_nothing_at_the_surface(kind):
    def moved(point):
        return [5 - point[1], 7 + point[0], 2 + point[2]]

    def site(change, **more):
        sender = (
            {"tx_positions": [change([20, -10, -5])]}
            if kind is Scenario
            else {"base_station": change([20, -10, -5]), "antennas": 1}
        )
        return kind(1, elements=6, rx_positions=[change([10, 15, 3])], **sender, **more).sample(2, 0, DOUBLE)

    torch.testing.assert_close(vars(site(moved, surface_position=(5, 7, 2), facing=90)), vars(site(list)))


def test_a_terminal_behind_the_surface_is_warned_of_unless_it_is_meant():
    for kind, settings, name in [
        (Scenario, {"facing": 180}, "tx_region|rx_region"),
        (Scenario, {"users": 1, "rx_positions": [[-3, 1, 0]]}, "rx_positions"),
        (DownlinkScenario, {"base_station": (-100, 0, 0)}, "base_station"),
    ]:
        with pytest.warns(UserWarning, match=f"({name}) puts a terminal behind the surface"):
            kind(**settings)
    with warnings.catch_warnings(action="error"):
        Scenario(1, rx_positions=[[-3, 1, 0]], behind=[0])


def test_users_behind_are_mirrored_in_the_surface():
    front, both = (DownlinkScenario(2, behind=behind).sample(50, 0) for behind in (None, [1]))
    torch.testing.assert_close(front.rx, both.rx)
    torch.testing.assert_close(front.direct[:, 0], both.direct[:, 0])
    assert (both.direct[:, 1].abs() < front.direct[:, 1].abs()).all()  # they are further from the base station


def test_a_users_antennas_share_a_line_of_sight():
    link = DownlinkScenario(2, 4, 16, rician_factor=1e12, user_antennas=3).sample(2, 0, DOUBLE)
    assert (type(link), link.rx.shape, link.direct.shape) == (MimoDownlink, (2, 2, 3, 16), (2, 2, 3, 4))
    assert (torch.linalg.matrix_rank(link.rx, rtol=1e-4) == 1).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"carrier": 3.5}, "in Hz"),
        ({"bandwidth": 20}, "in Hz"),
        ({"delay_spread": 50}, "in seconds"),
        ({"draws": 0}, "draws"),
        ({"behind": [8]}, "not one of the 8 users"),
        ({"users": 1, "rx_positions": [[1, 2, 3]], "surface_position": (1, 2, 3)}, "away from the surface"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        Scenario(**settings)
