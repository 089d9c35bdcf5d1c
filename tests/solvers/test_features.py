"""A user's stage says what it serves, and all else is refused by name."""

import pytest

import risnet
from risnet import Feature
from tests.helpers import small


def idle(**attributes):
    class Idle(risnet.IterativeSolver):
        def start(self, links, point):
            return risnet.PointIterate(links, point)

        def step(self, state, iteration):
            return state

        def progress(self, state):
            return risnet.score("sum_rate", state.links, state.point)

    return type("Mine", (Idle,), attributes)(2, tolerance=0, patience=1)


@pytest.mark.parametrize(
    ("attributes", "served"),
    [
        ({}, {"pairs"}),
        ({"features": Feature.DOWNLINK}, {"downlink"}),
        ({"features": Feature.SHARED}, set()),
        ({"features": Feature.ALL}, {"pairs", "downlink", "mimo"}),
        ({"systems": (risnet.Channel, risnet.Downlink)}, {"pairs", "downlink"}),
        ({"systems": (risnet.Downlink.model,)}, {"downlink"}),
        ({"systems": (), "universal": True}, {"pairs", "downlink", "mimo"}),
    ],
)
@pytest.mark.parametrize("system", ["pairs", "downlink", "mimo"])
def test_a_stage_serves_what_it_declares_and_refuses_the_rest(attributes, served, system):
    channel, stage = small(system, 2), idle(**attributes)
    if system in served:
        assert (risnet.sum_rate(channel, stage(channel)) > 0).all()
    else:
        with pytest.raises(ValueError, match=r"Mine (serves \w.* only, but got|cannot serve) \w"):
            stage(channel)
