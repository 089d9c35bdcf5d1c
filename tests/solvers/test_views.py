"""A view is another form of some links. These are the claims that a search relies on."""

from functools import partial

import pytest
import torch

import risnet
from risnet.objectives.rates import SUM_RATE
from risnet.solvers.core import views
from risnet.solvers.core.initializers import random_start
from risnet.solvers.core.pool import from_points
from risnet.solvers.core.search import Search
from risnet.solvers.nulling.schedules import TO_A_RATE
from tests.helpers import draw, small


def test_the_way_back_from_the_dual_uplink_keeps_every_users_rate():
    links = small("downlink", 5).links()
    dual = views.dual_uplink(links, SUM_RATE)
    point = random_start(dual.links, seed=0)
    torch.testing.assert_close(links.rates(dual.back(point)), dual.links.rates(point), rtol=1e-4, atol=1e-5)


def test_a_point_keeps_its_sum_rate_as_streams():
    links = risnet.Scenario(2, 8, antennas=2, user_antennas=2).sample(5, 0).links()
    each, point = views.streams(links), random_start(links, seed=0)
    as_streams = each.links.rates(each.forth(point)).sum(-1)
    torch.testing.assert_close(as_streams, links.rates(point).sum(-1), rtol=1e-3, atol=1e-4)


def test_a_few_channels_have_the_rates_that_they_had_among_all():
    links = small("pairs", 2, 12).links(shared=True).stacked()
    few, point = views.few_channels(links, 3), random_start(links, seed=0)
    torch.testing.assert_close(few.links.rates(few.forth(point)), links.rates(point)[:, links.thinning(3)])


@pytest.mark.parametrize("view", [views.mean_channel, views.on_circle, partial(views.few_channels, most=3)])
def test_a_view_that_does_not_apply_is_the_links_themselves(view):
    links = draw().links()
    assert view(links).links is links


def test_a_pool_keeps_each_samples_best_and_never_one_that_is_not_a_number():
    links = draw(3, 16, 4).links()
    points = random_start(links, seed=0, draws=5).view(4, 5, 16)
    rates = torch.stack([links.rates(points[:, start]).sum(-1) for start in range(1, 5)], 1)
    points[:, 0] = torch.nan
    winner = from_points(Search(links, SUM_RATE, history=False), points).winner
    torch.testing.assert_close(links.rates(winner.v).sum(-1), rates.amax(-1))


def test_starts_that_share_their_products_end_where_they_would_alone():
    links = draw(4, 64, 6).to(torch.complex128).links()
    pool = TO_A_RATE.pool(Search(links, SUM_RATE, history=False), 4)
    torch.testing.assert_close(pool.first.v, TO_A_RATE.solve(links, None, False).v)
    assert (pool.scores.std(-1) > 0).any()
