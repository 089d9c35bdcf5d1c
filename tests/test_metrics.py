import numpy as np
import pytest
import torch
from hypothesis import given, strategies

import risnet
from risnet import torus
from risnet.systems.rates import rate_slopes
from tests.helpers import as_cascaded, draw, numpy_powers, numpy_rates, phases, seeds


@given(seeds, strategies.integers(1, 5), strategies.integers(1, 20), strategies.booleans(), strategies.booleans())
def test_metrics_match_numpy(seed, users, elements, direct, cascaded):
    rng = np.random.default_rng(seed)
    channel = draw(users, elements, 3, seed, direct_db=-120 if direct else None)
    channel = channel.with_levels(rng.uniform(0.1, 3, (3, users)), rng.uniform(1e-14, 1e-12, users))
    channel = as_cascaded(channel) if cascaded else channel
    v, weights = phases(channel, seed), rng.random(users)
    rates = numpy_rates(channel, v)
    np.testing.assert_allclose(risnet.rates(channel, v), rates, atol=1e-10)
    np.testing.assert_allclose(risnet.sum_rate(channel, v, weights), rates @ weights, atol=1e-10)
    np.testing.assert_allclose(risnet.min_rate(channel, v), rates.min(-1), atol=1e-10)
    if users > 1:
        signal, interference = numpy_powers(channel, v)
        np.testing.assert_allclose(risnet.max_isr_db(channel, v), 10 * np.log10(interference / signal).max(-1))


def test_a_deep_null_is_not_lost_in_rounding():
    channel = risnet.Channel.from_cascaded(torch.tensor([[[1], [1e-6]], [[1e-6], [1]]]), noise=1.0)
    assert risnet.max_isr_db(channel, torch.ones(1)).item() == pytest.approx(-120, abs=1e-3)


def test_v_broadcasts_against_the_batch():
    channel = draw(samples=2)
    v = torch.stack([phases(channel, seed) for seed in range(3)])
    np.testing.assert_allclose(risnet.rates(channel, v), numpy_rates(channel, v))
    with pytest.raises(ValueError, match=r"v must have the shape .*\[2, 24\]"):
        risnet.rates(channel, v[..., :5])


@pytest.mark.parametrize("metric", [risnet.rates, risnet.max_isr_db])
def test_metrics_are_differentiable(metric):
    channel = draw(2, 4, 1, direct_db=-120)
    inputs = [x.clone().requires_grad_() for x in (channel.tx * 1e3, channel.rx * 1e3, channel.direct * 1e6)]

    def function(tx, rx, direct, v):
        return metric(risnet.Channel(tx, rx, direct, noise=0.1), v)

    assert torch.autograd.gradcheck(function, (*inputs, phases(channel).requires_grad_()))


@given(seeds, strategies.booleans())
def test_closed_form_gradient_matches_autograd(seed, cascaded):
    channel = draw(seed=seed, direct_db=-120).with_levels(power=[1, 2, 0.5])
    channel = as_cascaded(channel) if cascaded else channel
    v, weights = phases(channel, seed).requires_grad_(), torch.tensor([0.2, 1.0, 3.0])
    (expected,) = torch.autograd.grad(risnet.sum_rate(channel, v, weights).sum(), v)
    links = channel.links()
    torch.testing.assert_close(links.adjoint(rate_slopes(links.gains(v), weights)), expected)


@given(seeds)
def test_retraction_follows_the_tangent(seed):
    v, z = phases(draw(), seed), phases(draw(), seed + 1)
    step = torus.tangent(v, z)
    assert (step * v.conj()).real.abs().max() < 1e-12
    torch.testing.assert_close((torus.retraction(v, 1e-7 * step) - v) / 1e-7, step, atol=1e-6, rtol=0)


def test_projection_of_zero_is_finite_with_its_gradient():
    z = torch.tensor([0, 2j], requires_grad=True)
    torus.project(z).real.sum().backward()
    torch.testing.assert_close(torus.project(z.detach()), torch.tensor([1, 1j]))
    assert z.grad.isfinite().all()
