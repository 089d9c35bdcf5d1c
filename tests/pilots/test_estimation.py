"""Frames, and estimates from them."""

import numpy as np
import pytest
import torch
from hypothesis import given

import risnet
from risnet import OpenLoop
from tests.helpers import draw, seeds
from tests.pilots.loops import patterns, share


def test_a_frame_is_the_gains_with_the_stated_error():
    channel, v = draw(2, 6, 3, direct_db=-120).with_levels(power=[1, 4], noise=[1e-13, 3e-13]), patterns(4000, 6)
    exact = np.einsum("bkn,fn,bjn->bfkj", channel.rx, v, channel.tx) + channel.direct.numpy()[:, None]
    for pilot_power, sent in ((None, [1, 4]), (0.5, [0.5, 0.5])):
        errors = risnet.measure(channel, v, 0, pilot_power).numpy() - exact
        np.testing.assert_allclose(
            (abs(errors) ** 2).mean((0, 1)), np.outer([1e-13, 3e-13], 0.5 / np.array(sent)), rtol=0.05
        )


@given(seed=seeds)
def test_least_squares_is_numpys(seed):
    channel, v = draw(2, 6, 1, seed)[0], patterns(3 + seed % 8, 6, seed)
    measured = risnet.measure(channel, v, seed)
    expected = np.linalg.lstsq(v.numpy(), measured.flatten(1).numpy())[0].T.reshape(2, 2, 6)
    np.testing.assert_allclose(
        risnet.estimate_channel(v, measured, method="least_squares").cascaded, expected, rtol=1e-5
    )


@pytest.mark.parametrize(
    ("method", "frames", "settings"),
    [
        ("bilinear", 28, {}),
        ("bilinear", 20, {"shape": (6, 6)}),
        ("bilinear", 30, {"direct": True}),
        ("lmmse", 28, {}),
        ("least_squares", 60, {}),
    ],
)
def test_the_uncertainty_is_about_right(method, frames, settings):
    channel, v, fresh = (
        draw(4, 36, 24, direct_db=-115 if "direct" in settings else None),
        patterns(frames, 36),
        patterns(32, 36, 1),
    )
    estimate = risnet.estimate_channel(v, risnet.measure(channel, v, 0), method=method, **settings)
    errors = torch.stack([risnet.gains(estimate, x) - risnet.gains(channel, x) for x in fresh]).abs().square().mean(0)
    assert 0.6 < (errors / estimate.uncertainty).mean((1, 2)).median() < 1.7


def test_structure_helps_and_so_does_counting_the_uncertainty():
    channel, v = draw(4, 36, 24, power_dbm=40), patterns(20, 36)
    measured = risnet.measure(channel, v, 0)
    linear, bilinear, shaped = (
        risnet.estimate_channel(v, measured, 10.0, **settings)
        for settings in ({"method": "lmmse"}, {}, {"shape": (6, 6)})
    )
    shares = [
        share(channel, risnet.maximize_sum_rate(x, "fast"))
        for x in (linear.with_uncertainty(None), linear, bilinear, shaped)
    ]
    assert shares == sorted(shares)
    assert shares[-1] > 1.5 * shares[1]


def test_a_weak_downlinks_estimate_does_not_run_away():
    link, v = risnet.DownlinkScenario().sample(16, 0), patterns(20, 100)
    estimate = risnet.estimate_channel(v, risnet.measure(link, v, 0, 1.0), link.power, link.noise, (10, 10), True, 1.0)
    assert share(link, risnet.maximize_sum_rate(estimate)) > 0.85


def test_a_sites_covariance_helps():
    scenario = risnet.DownlinkScenario(2, 2, 16, power_dbm=45)
    link, v = scenario.sample(32, 0), patterns(4, 16)
    known = {"power": link.power, "noise": link.noise, "direct": True, "downlink": True, "method": "lmmse"}
    plain, informed = (
        risnet.estimate_channel(v, risnet.measure(link, v, 0), **known, site=s)
        for s in (None, scenario.sample(1000, 1))
    )
    errors = [
        (x.cascaded - link.cascaded).abs().square().sum(-1) + (x.direct - link.direct).abs().square()
        for x in (plain, informed)
    ]
    assert errors[1].mean() < 0.8 * errors[0].mean()
    assert 0.7 < errors[1].mean() / informed.uncertainty.mean() < 1.4


def test_an_estimate_skips_lost_frames_and_keeps_its_uncertainty_in_a_file(tmp_path):
    channel, v = draw(2, 8, 2), patterns(9, 8)
    measured = risnet.measure(channel, v, 0)
    measured[:, 0, 0, 0] = torch.nan
    estimate = risnet.estimate_channel(v, measured, method="lmmse")
    torch.testing.assert_close(
        estimate.cascaded, risnet.estimate_channel(v[1:], measured[:, 1:], method="lmmse").cascaded, atol=0, rtol=1e-6
    )
    risnet.save_channel(estimate, tmp_path / "a.mat")
    assert torch.equal(risnet.load_channel(tmp_path / "a.mat").uncertainty, estimate.uncertainty)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"patterns": patterns(5, 8)}, "patterns must be"),
        ({"shape": (3, 3)}, "multiply to N = 8"),
        ({"method": "best"}, "method must be"),
        ({"measured": torch.full((4, 2, 2), torch.nan)}, "every frame is lost"),
        ({"power": 0}, "must be positive"),
    ],
)
def test_an_estimates_mistakes_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        risnet.estimate_channel(**{"patterns": patterns(4, 8), "measured": torch.ones(4, 2, 2)} | change)


@pytest.mark.parametrize("method", ["lmmse", "least_squares"])
def test_the_per_link_baselines_do_well_from_n_frames(method):
    channel = draw(3, 24, 16, power_dbm=40, direct_db=-125)
    assert share(channel, OpenLoop(risnet.solver("sum_rate"), 25, method=method)(channel)) > 0.85


@pytest.mark.parametrize(
    ("downlink", "feedback"), [(True, "gain"), (False, "gain"), (False, "unlocked"), (False, "power_db")]
)
def test_one_frame_predicts_nothing(downlink, feedback):
    channel = risnet.DownlinkScenario(2, 2, 9).sample(4, 0) if downlink else draw(2, 8, 4)
    solver = risnet.solver("sum_rate", "fast")
    for loop in (risnet.ClosedLoop(1, feedback=feedback), risnet.OpenLoop(solver, 1, feedback=feedback)):
        assert not (loop(channel).predicted > 0).any()
