"""Frames that the model cannot explain."""

import cmath
import warnings

import pytest
import torch

import risnet
from risnet import MisfitWarning, Status
from risnet.scenarios.drift import drifting
from tests.helpers import draw
from tests.pilots.loops import control, patterns

CHANNEL, PATTERNS = draw(4, 36, 2, seed=1, double=False), patterns(72, 36).to(torch.complex64)


@pytest.mark.parametrize("noise", [1e-13, None])
@pytest.mark.parametrize(
    ("feedback", "spoil", "cause"),
    [
        ("unlocked", lambda x: x, "try feedback='unlocked'"),
        ("gain", lambda x: x * torch.exp(0.2j * torch.arange(72)).view(-1, 1, 1), "try feedback='unlocked'"),
        ("power_db", lambda x: x, "as powers are"),
        ("gain", lambda x: x.conj(), "seem inverted"),
        ("gain", lambda x: x.roll(1, 1), "fits the one before"),
        ("gain", lambda x: x[:, torch.arange(72) * 29 % 72], "reordered"),
    ],
    ids=["jumps", "ramp", "powers", "inverted", "late", "shuffled"],
)
def test_the_cause_is_named(feedback, spoil, cause, noise):
    measured = spoil(risnet.measure(CHANNEL, PATTERNS, 0, feedback=feedback))
    with pytest.warns(MisfitWarning, match=cause):
        risnet.estimate_channel(PATTERNS, measured, noise=noise, shape=(6, 6))


@pytest.mark.parametrize("factor", [30, 1e-3])
def test_a_wrong_noise_is_named(factor):
    with pytest.warns(MisfitWarning, match="noise=None"):
        risnet.estimate_channel(PATTERNS, factor * risnet.measure(CHANNEL, PATTERNS, 0), shape=(6, 6))


def test_a_moving_channel_is_named():
    channels, v = drifting(CHANNEL, 5e-3, rng := torch.Generator().manual_seed(0)), patterns(100, 36)
    measured = torch.stack([risnet.measure(next(channels), pattern, rng) for pattern in v], 1)
    with pytest.warns(MisfitWarning, match="move"):
        risnet.estimate_channel(v, measured, shape=(6, 6))


def test_a_controller_marks_only_the_samples_that_do_not_fit():
    def spoil(reading, number):
        reading[1] *= cmath.exp(1j * number**2)
        return reading

    with pytest.warns(MisfitWarning, match="1 of 3 samples.*unlocked") as seen:
        solution = control(draw(2, 64, 3, double=False), 48, spoil=spoil, shape=(8, 8)).solution()
    assert len(seen) == 1
    assert (solution.status == Status.MISFIT).tolist() == [False, True, False]
    assert solution.predicted[1] < 0.5 < solution.predicted[[0, 2]].min()


@pytest.mark.parametrize("noise", [1e-13, None])
@pytest.mark.parametrize(("frames", "power_dbm"), [(6, 30), (24, 25), (60, 30), (60, 70)])
def test_clean_frames_fit(frames, power_dbm, noise):
    channel, v = draw(2, 16, 100, double=False, power_dbm=power_dbm), patterns(frames, 16).to(torch.complex64)
    with warnings.catch_warnings(action="error", category=MisfitWarning):
        estimate = risnet.estimate_channel(v, risnet.measure(channel, v, 0), channel.power, noise)
    assert estimate.cascaded.isfinite().all()


def test_frames_that_are_all_noise_fit_only_if_that_noise_is_stated():
    channel, v = draw(2, 16, 20, power_dbm=10), patterns(24, 16)
    measured = risnet.measure(channel, v, 0)
    with warnings.catch_warnings(action="error", category=MisfitWarning):
        risnet.estimate_channel(v, measured, channel.power)
    with pytest.warns(MisfitWarning, match="less than their noise"):
        risnet.estimate_channel(v, measured, channel.power, noise=None)


def test_scattering_is_not_taken_for_noise_while_frames_are_few():
    channel = risnet.Scenario(8, 144).sample(32, 5)
    assert not (risnet.OpenLoop(risnet.RandomInit(), 24, (12, 12))(channel).status == risnet.Status.MISFIT).any()
