"""An objective means the same to the solvers, to a user and in training."""

import numpy as np
import pytest
import torch

import risnet
from risnet import Status, Surface
from risnet.objectives.named import OBJECTIVES
from risnet.problem import Problem
from risnet.training import Learner
from tests.helpers import numpy_any_rates, small


@pytest.mark.parametrize("name", ["sum_rate", "min_rate"])
@pytest.mark.parametrize("system", ["pairs", "downlink", "mimo"])
@pytest.mark.parametrize("shared", [(), (1,)])
def test_a_score_matches_numpy(name, system, shared):
    channel = small(system, 2, 3)
    solution = risnet.solver(name, "fast", shared=shared)(channel)
    rates = numpy_any_rates(channel, solution)
    rates = rates.mean(1) if shared else rates.reshape(6, -1)
    expected = rates.sum(-1) if name == "sum_rate" else rates.min(-1)
    np.testing.assert_allclose(Problem(OBJECTIVES[name], shared=shared).score(channel, solution), expected)


@pytest.mark.parametrize("wants_precoder", [False, True])
def test_training_calls_a_function_as_maximize_does(wants_precoder):
    link, calls = small("downlink", 2), set()

    def of_pairs(channel, v):
        calls.add((type(channel), type(v), v.ndim))
        return risnet.sum_rate(channel, v)

    def of_the_link(channel, v, precoder):
        calls.add((type(channel), type(v), v.ndim, precoder.shape[1:]))
        return risnet.sum_rate(channel, risnet.Solution(v, precoder=precoder))

    function = of_the_link if wants_precoder else of_pairs
    solution = risnet.maximize(link, function)
    value = Learner(torch.nn.Linear(1, 1), function).objective(link, solution)
    assert len(calls) == 1
    np.testing.assert_allclose(value, numpy_any_rates(link, solution).sum(-1))


@pytest.mark.parametrize("system", ["pairs", "downlink"])
@pytest.mark.parametrize("surface", [None, Surface(connected=2)])
def test_a_function_of_ones_own_may_share_a_setting(system, surface):
    channel = small(system, 3, 2)
    ours = risnet.maximize_sum_rate(channel, surface=surface, shared=0)
    own = risnet.maximize(channel, risnet.sum_rate, surface=surface, shared=0)
    assert own.v.shape == (1, 2, 8)
    ratio = numpy_any_rates(channel, own).sum((0, 2)) / numpy_any_rates(channel, ours).sum((0, 2))
    assert ((ratio > 1 - 1e-9) & (ratio < 1.05)).all()


def test_the_least_power_refuses_weights():
    with pytest.raises(ValueError, match="weights go with"):
        risnet.solver("min_power", rates=1.0)(small("downlink", 2), weights=[1, 2])


@pytest.mark.parametrize("with_start", [False, True])
def test_the_least_power_keeps_each_shared_channel_under_its_own_limit(with_start):
    link = small("downlink", 6, 2)
    start = risnet.minimize_power(link[:, :1], 3.0)  # the best for the first channel, whose limit is the tight one
    needed = risnet.minimize_power(link, 3.0, start=start.v, shared=1)
    alone = (start.precoder.abs() ** 2).sum((-2, -1))[:, 0]
    assert ((needed.precoder.abs() ** 2).sum((-2, -1))[:, 0] > 1.1 * alone).any()  # so the least mean would break it
    tight = link.with_levels(power=torch.stack([1.1 * alone, 1e3 * alone], 1))
    solution = risnet.minimize_power(tight, 3.0, start=start.v if with_start else None, shared=1)
    assert (solution.status != Status.INFEASIBLE).all()
    assert ((solution.precoder.abs() ** 2).sum((-2, -1)) <= tight.power).all()
    assert numpy_any_rates(tight, solution).min() >= 3


@pytest.mark.parametrize("bits", [None, 2])
def test_every_shared_channel_counts_by_its_weight(bits):
    channel, weights = small("pairs", 2, 200, elements=16), torch.zeros(200, 1)
    weights[2] = 1  # an even choice of 96 channels would pass it over
    solution = risnet.maximize_sum_rate(channel, weights=weights, bits=bits, shared=1)
    alone = risnet.sum_rate(channel[:, 2], risnet.maximize_sum_rate(channel[:, 2], bits=bits))
    assert risnet.sum_rate(channel, solution)[:, 2].mean() > 0.9 * alone.mean()
