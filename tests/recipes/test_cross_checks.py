"""Checks that need no peer: of all the answers, each objective's own is the best at that objective."""

from itertools import product

import pytest
import torch

import risnet
from risnet import DownlinkScenario, Scenario, Surface
from tests.helpers import numpy_any_rates

SURFACES = {
    "ideal": None,
    "lossy": Surface(min_amplitude=0.2),
    "bits": Surface(bits=2),
    "connected": Surface(connected=4),
    "two-sided": Surface(behind=[1]),
    "active": Surface(amplifier_power=0.1),
}
SITES = {
    "pairs": lambda **more: Scenario(3, 16, **more),
    "downlink": lambda **more: DownlinkScenario(2, 3, 16, **more),
    "mimo": lambda **more: DownlinkScenario(2, 4, 16, user_antennas=2, **more),
}


@pytest.mark.parametrize(("system", "surface", "shared"), list(product(SITES, SURFACES, (None, 1))))
@pytest.mark.grid
def test_each_answer_is_the_best_at_its_own_objective(system, surface, shared):
    """The samples are at a low, a middle and a very high SNR. Searches end near an optimum, hence the 3%."""
    channel = SITES[system](subcarriers=3 if shared else None).sample(3, 0)
    watts = torch.tensor([0.01, 3.0, 5000.0])
    channel = channel.with_levels(power=watts.view(3, *[1] * (channel.power.ndim - 1)))
    how = {"surface": SURFACES[surface], "shared": shared}
    of_sum, of_min = (
        numpy_any_rates(channel, maximize(channel, **how)).reshape(3, -1, channel.users).mean(1)
        for maximize in (risnet.maximize_sum_rate, risnet.maximize_min_rate)
    )
    assert (of_sum.sum(-1) > 0.97 * of_min.sum(-1)).all()
    assert (of_min.min(-1) > 0.97 * of_sum.min(-1)).all()


def test_pairs_on_an_active_surface_keep_all_their_links():
    channel, surface = Scenario(4, 36).sample(8, 0), SURFACES["active"]
    of_sum, of_min = (
        numpy_any_rates(channel, maximize(channel, surface=surface)).sum(-1)
        for maximize in (risnet.maximize_sum_rate, risnet.maximize_min_rate)
    )
    assert (of_sum > 0.99 * of_min).all()


def test_too_many_users_take_turns_on_shared_channels():
    link = DownlinkScenario(3, 2, 16, subcarriers=3, power_dbm=65).sample(4, 0)
    each_leaves_one = risnet.maximize_sum_rate(link, weights=1.01 - torch.eye(3), shared=1)
    ours, turns = (
        numpy_any_rates(link, x).mean(1).min(-1) for x in (risnet.maximize_min_rate(link, shared=1), each_leaves_one)
    )
    assert (ours > 0.98 * turns).all()
