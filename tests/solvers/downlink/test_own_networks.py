"""What someone needs who trains a downlink network, or has an objective, of their own."""

import numpy as np
import pytest
import torch
from torch import nn

import risnet
from risnet import Solution, Surface
from tests.helpers import assert_within_limits, phases, small


@pytest.mark.parametrize("power", [0.01, 1, 1000])
def test_the_best_precoder_is_at_least_as_good_as_wmmse(power):
    link = risnet.Downlink(*(small("mimo", 16).rx.flatten(1, 2).roll(k, 0) for k in (0, 1)), power=power, noise=1.0)
    v, weights = phases(link), [1, 2, 1, 3]
    ours = risnet.sum_rate(link, (v, risnet.best_precoder(link, v, weights=weights)), weights)
    theirs = risnet.sum_rate(link, risnet.WMMSE(2000, 1e-7)(link, v, weights=weights), weights)
    assert ours.mean() > theirs.mean() - 1e-6
    assert (ours > 0.98 * theirs).all()


@pytest.mark.parametrize("objective", ["sum_rate", "min_rate"])
@pytest.mark.parametrize("system", ["downlink", "mimo"])
def test_its_gradient_is_that_of_the_optimum(system, objective):
    link = small(system, elements=3)

    def covariance(rx, v):  # which, unlike the precoder, has no free phases
        precoder = risnet.best_precoder(type(link)(link.tx, rx, link.direct, 4.0, 1.0), v, objective)
        return precoder @ precoder.mH

    inputs = [x.clone().requires_grad_() for x in (link.rx, phases(link))]
    assert torch.autograd.gradcheck(covariance, inputs, eps=1e-4, atol=2e-3, rtol=1e-2, fast_mode=True)


class Returns(nn.Module):
    def __init__(self, form):
        super().__init__()
        self.form, self.phase = form, nn.Parameter(torch.zeros(8, dtype=torch.float64))

    def forward(self, link):
        v = torch.exp(1j * self.phase).expand(*link.batch_shape, 8)
        return self.form(v, link.direct.mH / link.direct.norm(dim=(-2, -1), keepdim=True) * 2)


@pytest.mark.parametrize("form", [lambda v, w: (v, w), lambda v, w: Solution(v=v, precoder=w)])
def test_a_module_may_return_its_own_precoder(form):
    link = small("downlink", 3)
    solution = risnet.Pipeline(Returns(form))(link)
    torch.testing.assert_close(risnet.rates(link, solution), risnet.rates(link, Returns(form)(link)))
    assert solution.status.shape == solution.iterations.shape == (3,)


def test_a_module_that_returns_v_alone_gets_the_best_precoder_and_learns():
    link, model = small("downlink", 3), risnet.Pipeline(Returns(lambda v, _: v))
    solution = model(link)
    torch.testing.assert_close(solution.precoder, risnet.best_precoder(link, solution.v))
    before = risnet.sum_rate(link, solution).mean()
    (-before).backward()
    torch.optim.SGD(model.parameters(), 0.1).step()
    assert risnet.sum_rate(link, model(link)).mean() > before


def test_one_unrolled_step():
    assert risnet.UnrolledDownlink(steps=1)(small("downlink", 2)).iterations.tolist() == [1, 1]


def test_an_objective_sees_the_precoder_and_each_samples_data():
    link, favourite = small("downlink", 2, 3), torch.tensor([[0, 1, 1], [1, 0, 0]])

    def objective(link, v, precoder, data):
        spared = precoder[:, 0].abs().square().sum(-1)  # the first antenna is to stay quiet
        return risnet.rates(link, (v, precoder)).gather(1, data["user"][:, None])[:, 0] - 10 * spared

    solution = risnet.maximize(link, objective, data={"user": favourite})
    assert (risnet.rates(link, solution).argmax(-1) == favourite).all()
    assert (solution.precoder[..., 0, :].abs() < 0.1).all()
    with pytest.raises(ValueError, match=r"batch shape \[2, 3\]"):
        risnet.maximize(link, objective, data=favourite[0])


@pytest.mark.parametrize("system", ["pairs", "downlink", "mimo"])
@pytest.mark.parametrize(
    "surface",
    [
        Surface(min_amplitude=0.3, groups=np.arange(8) // 2, fixed={0: 0.5}),
        Surface(connected=2),
        Surface(behind=[0]),
        Surface(amplifier_power=100, amplifier_noise=0.1),
    ],
    ids=repr,
)
def test_an_objective_on_a_real_surface(system, surface):
    channel = small(system, 2)
    start = risnet.maximize_sum_rate(channel, "fast", surface=surface)
    solution = risnet.maximize(channel, lambda x, v: risnet.rates(x, v)[:, 0], start, surface=surface)
    assert_within_limits(channel, surface, solution)
    assert (risnet.rates(channel, solution)[:, 0] > risnet.rates(channel, start)[:, 0] + 0.01).all()


def test_states_have_no_gradient():
    with pytest.raises(ValueError, match="differentiable"):
        risnet.maximize(small("pairs"), risnet.sum_rate, surface=Surface(bits=1), differentiable=True)
