"""The methods that labs use."""

import pytest
import torch

import risnet
from risnet import BeamSweep, BestRandomPattern, ClosedLoop, ConditionalSampleMeans, GreedyFlips, Surface
from tests.helpers import assert_reflects, draw
from tests.pilots.loops import db_from_the_best, rayleigh_link

RIVALS = [BestRandomPattern, GreedyFlips, ConditionalSampleMeans, BeamSweep]
ONE_BIT = Surface(bits=1)


@pytest.mark.parametrize("rival", RIVALS)
@pytest.mark.parametrize("surface", [None, Surface(states=[0.5, 0.6j, -0.7], groups=torch.arange(12) // 2)], ids=repr)
@pytest.mark.parametrize("users", [1, 2])
def test_a_rival_keeps_to_its_budget_and_its_surface(rival, surface, users, monkeypatch):
    def counting(channel, patterns, *arguments):
        counts.append(patterns.shape[-2])
        return risnet.measure(channel, patterns, *arguments)

    counts = []
    monkeypatch.setattr("risnet.pilots.loops.measure", counting)
    assert_reflects(surface or Surface(), rival(20, surface=surface)(draw(users, 12, 3)))
    assert 16 <= sum(counts) <= 20


@pytest.mark.parametrize(
    ("rival", "frames", "least"),
    [(BestRandomPattern, 500, -0.01), (GreedyFlips, 30, -0.1), (ConditionalSampleMeans, 2000, -0.3)],
)
def test_with_many_clean_frames_a_rival_nears_the_optimum(rival, frames, least):
    channel = rayleigh_link(16, 5, direct=True)
    assert db_from_the_best(channel, rival(frames, pilot_power=1e6, surface=ONE_BIT)(channel).v) > least


def test_a_sweep_finds_a_line_of_sight():
    channel = draw(1, 16, 16, fading="line_of_sight")
    found = risnet.gains(channel, BeamSweep(256, (4, 4), pilot_power=1e6)(channel)).abs()
    assert (found / channel.cascaded.abs().sum(-1)).min() > 0.9


def test_the_controller_beats_every_rival():
    channel = rayleigh_link(16, 32, direct=True)
    own = db_from_the_best(channel, ClosedLoop(64, surface=ONE_BIT, feedback="power")(channel).v)
    assert own > max(db_from_the_best(channel, rival(64, surface=ONE_BIT)(channel).v) for rival in RIVALS) + 0.3
