"""The per-link estimates carry their derivative in the patterns and the frames."""

import pytest
import torch

import risnet
from tests.helpers import gaussian, small

pytestmark = pytest.mark.filterwarnings("ignore::risnet.MisfitWarning")
FOURIER = -2 * torch.pi * torch.arange(12.0).outer(torch.arange(1.0, 9)).double() / 12
PHASES = {
    "orthogonal": FOURIER,
    "few": torch.from_numpy(gaussian(5, 8)).angle(),
    "repeated": FOURIER[[0, 1, 1, 2, 2, 3]],
}


def estimated(channel, phases, how, lost=False, differentiable=True):
    patterns = torch.exp(1j * phases).to(channel.dtype)
    measured = risnet.measure(channel, patterns, 0)
    measured = measured.index_fill(1, torch.tensor([1, 3]), torch.nan) if lost else measured
    return risnet.estimate_channel(patterns, measured, 4.0, 1.0, direct=True, differentiable=differentiable, **how)


@pytest.mark.parametrize("lost", [False, True])
@pytest.mark.parametrize("method", ["least_squares", "lmmse", "site"])
@pytest.mark.parametrize("name", PHASES)
def test_the_estimate_is_the_usual_one_and_matches_finite_differences(name, method, lost):
    channel, phases = small("downlink" if name == "few" else "pairs", 2), PHASES[name]
    how = (
        {"method": "lmmse", "site": small("downlink" if name == "few" else "pairs", 64, seed=5)}
        if method == "site"
        else {"method": method}
    )

    def parts(phases, differentiable=True):
        estimate = estimated(channel, phases, how, lost, differentiable)
        return estimate.cascaded, estimate.direct, estimate.uncertainty

    torch.testing.assert_close(parts(phases), parts(phases, False), atol=1e-4, rtol=1e-4)
    rows = torch.arange(len(phases)) if name != "repeated" else torch.tensor([0, 1, 1, 3, 3, 5])  # copies stay copies
    assert torch.autograd.gradcheck(
        lambda x: parts(x[rows]), phases.clone().requires_grad_(), rtol=0.01, atol=1e-3, fast_mode=True
    )


def test_patterns_are_learned_through_the_estimate_and_the_solver_in_single_precision():
    phases = (0.3 * torch.from_numpy(gaussian(10, 8).real).float()).requires_grad_()
    optimizer, channel, rates = torch.optim.Adam([phases], 0.2), small("pairs", 12).to(torch.complex64), []
    for _ in range(10):
        estimate = estimated(channel, phases, {"method": "lmmse"})
        rates.append(risnet.sum_rate(channel, risnet.maximize_sum_rate(estimate, "fast", differentiable=True)).mean())
        optimizer.zero_grad()
        (-rates[-1]).backward()
        optimizer.step()
    assert estimate.dtype == torch.complex64
    assert rates[-1] > 1.1 * rates[0]


def test_it_is_detached_by_default_and_the_bilinear_fit_is_refused():
    channel, phases = small("pairs", 2), FOURIER.clone().requires_grad_()
    assert not estimated(channel, phases, {"method": "lmmse"}, differentiable=False).cascaded.requires_grad
    with pytest.raises(ValueError, match="needs method='lmmse' or 'least_squares'"):
        estimated(channel, phases, {})
