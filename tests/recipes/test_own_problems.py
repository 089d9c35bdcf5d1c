"""A start, an objective or a module of one's own."""

import numpy as np
import pytest
import scipy.optimize
import torch

import risnet
from tests.helpers import draw, numpy_nulled, numpy_powers, numpy_rates, phases


def test_gains_and_sinr_and_phases_mistaken_for_v():
    channel = draw(direct_db=-120).with_levels(power=[0, 1, 2])
    solution = risnet.RandomInit()(channel)
    expected = np.einsum("bkn,bn,bjn->bkj", channel.rx, solution.v, channel.tx) + channel.direct.numpy()
    np.testing.assert_allclose(risnet.gains(channel, solution), expected)
    signal, interference = numpy_powers(channel, solution.v)
    np.testing.assert_allclose(risnet.sinr(channel, solution), signal / (interference + 1e-13))
    with pytest.warns(UserWarning, match="If these are phases") as caught:
        risnet.sum_rate(channel, solution.phase)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("effort", ["fast", "balanced"])
@pytest.mark.parametrize("bits", [None, 2])
@pytest.mark.parametrize("objective", ["sum_rate", "min_rate"])
def test_a_start_is_refined_and_never_made_worse(objective, bits, effort):
    channel, function = draw(4, 20, 4), getattr(risnet, f"maximize_{objective}")
    metric = getattr(risnet, objective)
    good, poor = risnet.Multistart(risnet.solver(objective, bits=bits), 3, objective)(channel), phases(channel)
    assert (metric(channel, function(channel, effort, bits=bits, start=good)) >= metric(channel, good) - 1e-9).all()
    assert (metric(channel, function(channel, effort, bits=bits, start=poor)) > metric(channel, poor)).all()


def test_a_null_is_refined_from_its_start(capsys):
    channel = draw(4, 36)
    null = risnet.AlternatingProjection()(channel, phases(channel))
    assert torch.equal(risnet.null_interference(channel, start=null).v, null.v)
    again = risnet.null_interference(channel, start=null.v * (0.02j * phases(channel, 1).real).exp(), progress=True)
    assert numpy_nulled(channel, again.v).all()
    assert (again.v - null.v).abs().max() < 0.1
    assert "4/4" in capsys.readouterr().err


def fairness(channel, v):
    return risnet.rates(channel, v).log().sum(-1)


def test_an_objective_of_ones_own_is_maximized():
    channel = draw(3, 10, 3)
    with torch.inference_mode():
        solution = risnet.maximize(channel, fairness)
    for one, answer in zip(channel, solution, strict=True):

        def loss(phase, one=one):
            return -np.log(numpy_rates(one, np.exp(1j * phase))).sum()

        assert scipy.optimize.minimize(loss, answer.phase.numpy()).fun > loss(answer.phase.numpy()) - 1e-3
    for rival in (risnet.maximize_sum_rate, risnet.maximize_min_rate):
        assert (fairness(channel, solution.v) > fairness(channel, rival(channel).v)).all()
    with pytest.raises(ValueError, match="one real number a sample"):
        risnet.maximize(channel, risnet.rates)


class Spy(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.phase, self.seen = torch.nn.Parameter(torch.zeros(24)), []

    def forward(self, channel):
        self.seen.append(channel)
        return (1j * self.phase).exp()


def test_a_nested_module_sees_the_channel_in_the_callers_units():
    channel, spy = draw().with_levels(power=2), Spy()
    risnet.Multistart(spy, starts=2)(channel)
    assert torch.equal(spy.seen[0].tx[::2], channel.tx)
    assert (spy.seen[0].power == 2).all()
    risnet.sum_rate(channel, risnet.ErrorAware(spy, 0.1)(channel)).sum().backward()
    assert (spy.seen[1].noise > channel.noise).all()
    assert spy.phase.grad.abs().sum() > 0
