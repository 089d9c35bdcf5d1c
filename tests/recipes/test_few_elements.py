"""The sum rate where the surface cannot null all pairs."""

import numpy as np
import pytest

import risnet
from risnet import GaussNewtonAscent
from tests.helpers import EFFORTS, draw, numpy_rates

SETTINGS = {
    "a small panel": {"users": 6, "elements": 36, "power_dbm": 40},
    "Rayleigh": {"users": 7, "elements": 25, "power_dbm": 45, "fading": "rayleigh"},
    "sparse, with direct links": {"users": 5, "elements": 24, "power_dbm": 35, "fading": "sparse", "direct_db": -125},
    "lines of sight": {"users": 4, "elements": 36, "power_dbm": 45, "fading": "line_of_sight"},
    "a low SNR": {"users": 5, "elements": 16, "power_dbm": 15},
}


def rate(channel, solution, weights=1.0):
    return (numpy_rates(channel, solution.v) * weights).sum(-1)


@pytest.mark.parametrize("name", SETTINGS)
def test_the_efforts_against_many_starts_and_against_all_subsets(name):
    channel = draw(samples=16, seed=21, double=False, **SETTINGS[name])
    fast, balanced, best = (rate(channel, risnet.maximize_sum_rate(channel, effort=x)) for x in EFFORTS)
    assert (np.diff([fast, balanced, best], axis=0) > -1e-3).all()

    unlearned = rate(channel, risnet.Multistart(GaussNewtonAscent(60, continuation=15), 16)(channel)).mean()
    assert fast.mean() > 0.88 * unlearned
    assert balanced.mean() > 0.98 * unlearned
    every_subset = risnet.SubsetSearch(risnet.pretrained("sum_rate"), 127, GaussNewtonAscent(), keep=4)
    assert best.mean() > 0.995 * rate(channel, every_subset(channel)).mean()


@pytest.mark.parametrize("effort", ["fast", "balanced"])
def test_the_weights_decide_whom_to_serve(effort):
    channel = draw(6, 20, 12, double=False, power_dbm=45, fading="rayleigh")
    for favourite in (0, 5):
        weights = np.where(np.arange(6) == favourite, 10.0, 1.0)
        found = risnet.maximize_sum_rate(channel, weights=weights, effort=effort)
        assert (numpy_rates(channel, found.v).argmax(-1) == favourite).all()


def test_at_a_very_high_snr_it_serves_the_pairs_that_it_can_null():
    channel = draw(5, 20, 8, power_dbm=90, fading="rayleigh")  # two receivers' nulls take 16 of the 20 elements
    rates = numpy_rates(channel, risnet.maximize_sum_rate(channel).v)
    assert ((rates > 15).sum(-1) == 2).all()
