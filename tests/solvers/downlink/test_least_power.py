"""The least power for given rates."""

import cvxpy
import numpy as np
import pytest
import torch
from hypothesis import given

import risnet
from risnet import Status
from tests.helpers import EFFORTS, gaussian, numpy_any_rates, seeds, small


def power(solution):
    return (solution.precoder.abs() ** 2).sum((-2, -1))


def test_the_precoder_is_that_of_the_convex_program():
    link, rates = small("downlink"), np.array([3.0, 1.0])
    solution = risnet.minimize_power(link, rates)
    h, w = (link.rx * solution.v @ link.tx.T + link.direct).numpy(), cvxpy.Variable((3, 2), complex=True)
    gains, slack = h @ w, np.sqrt(1 + 1 / (2**rates - 1))
    cones = [cvxpy.norm(cvxpy.hstack([gains[k], 1])) <= slack[k] * cvxpy.real(gains[k, k]) for k in range(2)]
    assert power(solution) == pytest.approx(
        cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(w)), cones).solve(), rel=1e-4
    )


def test_one_user_with_one_antenna_puts_every_path_in_phase():
    link = risnet.Downlink(gaussian(4, 1, 16), gaussian(4, 1, 16, seed=1), gaussian(4, 1, 1), noise=2.0)
    amplitude = (link.tx * link.rx).abs().sum((1, 2)) + link.direct.abs().flatten()
    torch.testing.assert_close(power(risnet.minimize_power(link, 3.0)), 2 * 7 / amplitude**2, rtol=1e-3, atol=0)


@given(seeds)
def test_every_rate_is_met_in_single_precision(seed):
    link, rates = (
        small("downlink", 2, seed=seed, power=1e6).to(torch.complex64),
        np.random.default_rng(seed).random((2, 2)) * 8,
    )
    solution = risnet.minimize_power(link, rates, "fast")
    excess = numpy_any_rates(link, solution) - rates
    assert solution.precoder.dtype == torch.complex64
    assert 0 <= excess.min() <= excess.max() < 1e-3


def test_more_effort_or_a_start_never_needs_more_and_the_budget_changes_nothing():
    link = small("downlink", 4)
    answers = [risnet.minimize_power(link, 3.0, effort) for effort in EFFORTS]
    answers.append(risnet.minimize_power(link.with_levels(power=1e4), 3.0, "fast", start=answers[-1]))
    assert (torch.stack([power(answer) for answer in answers]).log().diff(dim=0) < 1e-6).all()
    torch.testing.assert_close(power(answers[-1]), power(answers[-2]), rtol=1e-3, atol=0)


def test_a_sample_that_needs_too_much_says_how_much():
    link = small("downlink", 3)
    needed = power(risnet.minimize_power(link, 3.0))
    solution = risnet.minimize_power(link.with_levels(power=needed * torch.tensor([2, 0.5, 2])), 3.0)
    assert (solution.status == Status.INFEASIBLE).tolist() == [False, True, False]
    torch.testing.assert_close(power(solution), needed, rtol=1e-2, atol=0)


def test_more_users_than_antennas_can_have_low_rates_only():
    link = risnet.Downlink(gaussian(2, 2, 8), gaussian(2, 3, 8, seed=1), power=100.0, noise=1.0)
    low, high = risnet.minimize_power(link, 1.4), risnet.minimize_power(link, 1.7)  # the limit is log2(3)
    np.testing.assert_allclose(risnet.rates(link, low), 1.4, rtol=1e-6)
    assert (low.status != Status.INFEASIBLE).all()
    assert (high.status == Status.INFEASIBLE).all()
    np.testing.assert_allclose(power(high), 100)


def test_a_user_may_need_nothing_but_not_have_no_path():
    link = small("downlink", 2)
    np.testing.assert_allclose(risnet.rates(link, risnet.minimize_power(link, [2, 0])), [[2, 0]] * 2, atol=1e-6)
    assert power(risnet.minimize_power(link, 0)).max() < 1e-30
    assert (risnet.minimize_power(risnet.Downlink(0 * link.tx, link.rx), 1).status == Status.INFEASIBLE).all()
    cut = risnet.Downlink(link.tx, link.rx * torch.tensor([[1], [0]]), noise=1.0)
    assert (risnet.minimize_power(cut, 1.0).status == Status.INFEASIBLE).all()
    assert (risnet.minimize_power(cut, [1, 0]).status != Status.INFEASIBLE).all()


def test_shared_channels_each_meet_their_rates():
    link = small("downlink", 2, 3)
    solution = risnet.minimize_power(link, 2.0, shared=1)
    np.testing.assert_allclose(numpy_any_rates(link, solution), 2, rtol=1e-6)
    assert (power(solution).mean(1) > power(risnet.minimize_power(link, 2.0)).mean(1)).all()


@pytest.mark.parametrize(("rates", "message"), [(-1, "negative"), (1e6, "bit/s/Hz"), ([1, 2, 3], "broadcast")])
def test_bad_rates_are_named(rates, message):
    with pytest.raises(ValueError, match=message):
        risnet.minimize_power(small("downlink", 2), rates)
