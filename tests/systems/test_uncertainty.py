"""An answer claims no more than is known."""

import numpy as np
import pytest
import torch

import risnet
from risnet import Status, Surface
from tests.helpers import MAXIMIZERS, draw, numpy_powers, phases
from tests.pilots.loops import patterns


def estimated(channel, frames):
    v = patterns(frames, channel.elements)
    return risnet.estimate_channel(v, risnet.measure(channel, v, 0))


def test_the_isr_of_an_estimate_counts_its_uncertainty():
    channel = draw(3, 24, 8).with_levels(power=[1, 2, 3])
    variance = np.random.default_rng(0).random((8, 3, 3)) * 1e-13
    v = risnet.null_interference(channel).v
    signal, interference = numpy_powers(channel, v)
    unknown = (variance * [1, 2, 3] * (1 - np.eye(3))).sum(-1)
    expected = 10 * np.log10((interference + unknown) / signal).max(-1)
    np.testing.assert_allclose(risnet.max_isr_db(channel.with_uncertainty(variance), v), expected)


@pytest.mark.parametrize("stage", [risnet.solver("nulling"), risnet.MomentumAP(), risnet.UnrolledAP(400)])
def test_a_null_of_an_estimate_is_not_called_one(stage):
    channel = draw(3, 24, 8)
    estimate = estimated(channel, 40)
    solution = stage(estimate, history=True)
    assert (solution.status != Status.CONVERGED).all()
    predicted, true = (risnet.max_isr_db(x, solution) for x in (estimate, channel))
    assert abs((predicted - true).mean()) < 3
    torch.testing.assert_close(solution.history.max_isr_db[:, -1], predicted)
    assert risnet.compare({"null": stage}, estimate)[0]["nulled_fraction"] == 0
    assert "8 of 8 channels: the estimate is too uncertain" in str(risnet.feasibility(estimate))


def test_an_estimate_that_is_good_enough_is_nulled():
    estimate = draw().with_uncertainty(1e-24)
    assert (risnet.null_interference(estimate).status == Status.CONVERGED).all()
    assert not risnet.feasibility(estimate).infeasible.any()


@pytest.mark.parametrize(("function", "metric"), MAXIMIZERS)
@pytest.mark.parametrize("surface", [Surface(states=[0.3, 0.3j]), Surface(min_amplitude=0.1)], ids=repr)
@pytest.mark.parametrize("downlink", [False, True])
def test_on_an_estimate_more_effort_or_a_start_is_never_worse(function, metric, surface, downlink):
    scenario = risnet.DownlinkScenario(2, 2, 12, power_dbm=55) if downlink else risnet.Scenario(3, 12, power_dbm=45)
    channel = scenario.sample(6, 0, torch.complex128)
    estimate = channel.with_uncertainty(0.1 * channel.cascaded.abs().square().sum(-1))
    fast, balanced = (function(estimate, effort, surface=surface) for effort in ("fast", "balanced"))
    again = function(estimate, "fast", start=balanced, surface=surface)
    assert (torch.stack([metric(estimate, x) for x in (fast, balanced, again)]).diff(dim=0) > -1e-6).all()


@pytest.mark.parametrize("surface", [Surface(states=[0.3, 0.3j]), Surface(fixed={0: 0, 1: 0, 2: 0})], ids=repr)
def test_a_solver_on_a_surface_sees_the_noise_that_the_metrics_count(surface):
    class Spy(torch.nn.Module):
        def forward(self, channel):
            v = torch.ones(len(channel), channel.elements, dtype=channel.dtype)
            self.rates = risnet.rates(channel, v)
            return v

    estimate, spy = draw().with_uncertainty(1e-12), Spy()
    torch.testing.assert_close(risnet.rates(estimate, risnet.OnSurface(spy, surface)(estimate)), spy.rates)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("metric", [risnet.sum_rate, risnet.sinr, risnet.gains, risnet.max_isr_db])
def test_a_precoder_over_the_power_gets_a_warning(metric):
    link = risnet.DownlinkScenario(2, 3, 8).sample(2, 0)
    fair = risnet.WMMSE(1)(link, phases(link))
    metric(link, fair)
    with pytest.warns(UserWarning, match="100 times the base station's power"):
        metric(link, risnet.Solution(fair.v, fair.iterations, fair.status, precoder=10 * fair.precoder))
