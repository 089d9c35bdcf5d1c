"""Newton steps for the minimum rate, and the shortcuts of the quick recipes."""

import numpy as np
import pytest
import scipy.optimize
import torch

import risnet
from risnet.scenarios.drift import drifting
from risnet.solvers.ascent.levelling import NewtonLevelling
from tests.helpers import draw, numpy_rates


@pytest.mark.parametrize("noise", [[1e-13] * 3, [1e-13, 1e-13, 1e-19]], ids=["all limit it", "one has it easy"])
def test_it_ends_where_slsqp_finds_nothing_better(noise):
    channel = draw(3, 16, 1).with_levels(noise=noise)[0]
    solution = NewtonLevelling(200, tolerance=1e-7)(channel, risnet.maximize_min_rate(channel, "fast"))
    start = np.append(solution.phase, risnet.min_rate(channel, solution))
    slack = {"type": "ineq", "fun": lambda x: numpy_rates(channel, np.exp(1j * x[:-1])) - x[-1]}
    best = scipy.optimize.minimize(lambda x: -x[-1], start, method="SLSQP", constraints=slack).x
    assert numpy_rates(channel, np.exp(1j * best[:-1])).min() < start[-1] * 1.002


def test_it_needs_fewer_steps_than_a_soft_minimum():
    channel = draw(4, 36, 32)
    start = risnet.pretrained("min_rate")(channel)
    soft = risnet.SmoothedMaxMin(40, continuation=8, first_noise=1, first_temperature=0.1)(channel, start)
    newton = NewtonLevelling(40, tolerance=1e-3)(channel, start)
    assert risnet.min_rate(channel, newton).mean() > 0.999 * risnet.min_rate(channel, soft).mean()
    assert newton.iterations.sum() < 0.6 * soft.iterations.sum()


@pytest.mark.parametrize(("users", "elements", "power_dbm"), [(4, 36, 45), (2, 8, 50)])
def test_no_sum_rate_ends_below_its_null(users, elements, power_dbm):
    channel = draw(users, elements, 128, power_dbm=power_dbm)
    best, null = (risnet.sum_rate(channel, f(channel)) for f in (risnet.maximize_sum_rate, risnet.null_interference))
    assert (best > null - 1e-6).all()


def test_a_warm_start_at_a_high_snr_stops_early_only_if_it_is_near_the_top():
    channel = draw(4, 512, 2, power_dbm=40)
    moved = next(drifting(channel, 1e-4, torch.Generator().manual_seed(0)))
    cold = risnet.sum_rate(moved, risnet.maximize_sum_rate(moved))
    warm = risnet.maximize_sum_rate(moved, start=risnet.maximize_sum_rate(channel))
    weak = risnet.maximize_sum_rate(moved, start=risnet.AlternatingProjection()(moved, risnet.RandomInit()(moved)))
    assert warm.iterations.max() <= 3
    assert (risnet.sum_rate(moved, warm) > 0.999 * cold).all()
    assert (risnet.sum_rate(moved, weak) > 0.97 * cold).all()
