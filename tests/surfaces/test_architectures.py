"""Connected, two-sided and active surfaces."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies
from matplotlib.figure import Figure

import risnet
from risnet import Status, Surface
from tests.helpers import EFFORTS, MAXIMIZERS, assert_within_limits, gaussian, numpy_any_rates, phases, seeds, small

KINDS = [
    Surface(connected=2),
    Surface(connected=12),
    Surface(behind=[1]),
    Surface(behind=[0, 1]),
    Surface(behind=[0], coupled=True),
    Surface(amplifier_power=50, amplifier_noise=0.2),
]
SYSTEMS = ["pairs", "downlink", "mimo"]


@settings(max_examples=60)
@given(seeds, *map(strategies.sampled_from, (KINDS, SYSTEMS, MAXIMIZERS, [None, 1], [1e-6, 1, 1e7], [0, 1])))
def test_every_answer_is_within_the_limits(seed, surface, system, maximizer, shared, power, alive):
    channel = small(system, 1, 2, elements=12, seed=seed, power=power).to(torch.complex64)
    channel.rx[..., :6] *= alive
    solution = maximizer[0](channel, "fast", surface=surface, shared=shared)
    assert solution.v.dtype == torch.complex64
    assert_within_limits(channel, surface, solution, rounding=3e-6)


@pytest.mark.parametrize("surface", KINDS, ids=repr)
@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize(("maximize", "metric"), MAXIMIZERS)
@pytest.mark.grid
def test_more_effort_or_a_start_is_never_worse(surface, system, maximize, metric):
    channel = small(system, 1, elements=12)
    answers = [maximize(channel, effort, surface=surface) for effort in EFFORTS[: 2 + (system == "downlink")]]
    answers.append(maximize(channel, "fast", start=answers[-1], surface=surface))
    assert (torch.stack([metric(channel, answer) for answer in answers]).diff(dim=0) > -1e-8).all()
    assert_within_limits(channel, surface, answers[-1])


@pytest.mark.parametrize(
    "surface", [Surface(connected=1), Surface(behind=[]), Surface(behind=[], coupled=True)], ids=repr
)
@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("maximize", [risnet.maximize_sum_rate, risnet.maximize_min_rate])
def test_the_trivial_cases_are_the_plain_surface(surface, system, maximize):
    channel = small(system, 2)
    solution = maximize(channel, "fast", surface=surface)
    assert_within_limits(channel, surface, solution)
    torch.testing.assert_close(risnet.rates(channel, solution), risnet.rates(channel, maximize(channel, "fast")))


@pytest.mark.parametrize("elements", [2, 3, 64])
@pytest.mark.parametrize("kind", [risnet.Channel, risnet.Downlink])
def test_one_link_through_a_fully_connected_surface_reaches_the_known_optimum(elements, kind):
    link = kind(gaussian(4, 1, elements), gaussian(4, 1, elements, seed=1), gaussian(4, 1, 1), noise=1.0)
    solution = risnet.maximize_sum_rate(link, surface=Surface(connected=elements))
    best = link.direct.abs().flatten() + link.tx.norm(dim=(1, 2)) * link.rx.norm(dim=(1, 2))
    torch.testing.assert_close(risnet.gains(link, solution).abs().flatten(), best, rtol=1e-3, atol=0)


def test_one_link_through_an_active_surface_reaches_the_known_optimum():
    """Each element adds |rx tx|^2 / (its share of the noise, amplified and not) to the SNR."""
    link = risnet.Channel(gaussian(4, 1, 16), gaussian(4, 1, 16, seed=1), power=2.0, noise=0.5)
    solution = risnet.maximize_sum_rate(link, "best", surface=Surface(amplifier_power=3, amplifier_noise=0.1))
    arriving, heard = 2 * link.tx.abs() ** 2, link.rx.abs() ** 2
    best = (arriving * heard / (0.1 * heard + 0.5 * (arriving + 0.1) / 3)).sum(-1)
    torch.testing.assert_close(risnet.sinr(link, solution), best, rtol=1e-3, atol=0)


def test_an_active_surface_leaves_its_budget_unused_if_it_is_mostly_noise():
    link = risnet.Channel(gaussian(2, 1, 8), gaussian(2, 1, 8, seed=1), 10 * np.ones((1, 1)), noise=1.0)
    solution = risnet.maximize_sum_rate(link, surface=Surface(amplifier_power=100, amplifier_noise=100))
    assert (risnet.sinr(link, solution) > 99).all()


@pytest.mark.parametrize("smaller", [None, Surface(connected=3)])
@pytest.mark.parametrize("size", [6, 24])
def test_a_start_with_smaller_blocks_keeps_its_rate_and_gains(smaller, size):
    channel = small("pairs", 3, elements=24)
    start = risnet.maximize_sum_rate(channel, surface=smaller)
    solution = risnet.solver("sum_rate", refine=True, surface=Surface(connected=size))(channel, start, history=True)
    torch.testing.assert_close(solution.history.sum_rate[:, 0], risnet.sum_rate(channel, start))
    torch.testing.assert_close(solution.history.sum_rate[:, -1], risnet.sum_rate(channel, solution))
    assert (risnet.sum_rate(channel, solution) > risnet.sum_rate(channel, start) + 0.1).all()


@pytest.mark.parametrize(
    ("surface", "parameters"),
    [(Surface(connected=4), 40), (Surface(behind=[0, 1]), 48), (Surface(behind=[0, 1], coupled=True), 32)],
    ids=repr,
)
def test_more_parameters_null_where_plain_elements_cannot(surface, parameters):
    channel = risnet.Channel(gaussian(6, 4, 16), gaussian(6, 4, 16, seed=1), noise=1.0)
    report = risnet.feasibility(channel, surface)
    assert (report.elements, report.unit, report.infeasible.any()) == (parameters, "parameters", False)
    assert risnet.feasibility(channel).infeasible.all()
    solution = risnet.null_interference(channel, surface=surface)
    assert_within_limits(channel, surface, solution)
    assert (solution.status == Status.CONVERGED).all()
    assert (risnet.max_isr_db(channel, solution) < -60).all()


def test_48_elements_in_fours_null_8_pairs_and_40_do_not():
    surface = Surface(connected=4)
    enough, few = (risnet.Scenario(8, count, fading="rayleigh").sample(n, 0) for count, n in ((48, 20), (40, 1)))
    assert (risnet.max_isr_db(enough, risnet.null_interference(enough, surface=surface)) < -60).float().mean() >= 0.95
    assert "at least 113, and the surface has 100" in str(risnet.feasibility(few, surface))
    missed = risnet.null_interference(few, surface=surface)
    assert missed.status.tolist() == [Status.INFEASIBLE]
    assert_within_limits(few, surface, missed, rounding=3e-6)


@pytest.mark.parametrize("surface", KINDS[::2] + KINDS[-1:], ids=repr)
@pytest.mark.parametrize("system", SYSTEMS)
def test_the_metrics_are_differentiable_in_the_channel(surface, system):
    channel = small(system, elements=4)
    solution = risnet.maximize_sum_rate(channel, "fast", surface=surface)

    def rates(tx, rx, direct):
        return risnet.rates(type(channel)(tx, rx, direct, 4.0, 1.0), solution)

    inputs = [x.clone().requires_grad_() for x in (channel.tx, channel.rx, channel.direct)]
    assert torch.autograd.gradcheck(rates, inputs, fast_mode=True)


@pytest.mark.parametrize("surface", KINDS[::2] + KINDS[-1:], ids=repr)
def test_answers_are_indexed_compared_and_plotted(surface):
    channel = small("downlink", 3)
    solution = risnet.maximize_sum_rate(channel, "fast", surface=surface)
    rates = numpy_any_rates(channel, solution)
    joined = torch.stack([pickle.loads(pickle.dumps(solution[i])) for i in range(3)]).to(torch.complex64)
    np.testing.assert_allclose(risnet.rates(channel, joined), rates, rtol=1e-4, atol=1e-6)
    schemes = {"stage": risnet.solver("sum_rate", "fast", surface=surface), "function": lambda _: solution}
    assert [row["sum_rate"] for row in risnet.compare(schemes, channel)] == pytest.approx([rates.sum(-1).mean()] * 2)
    shown = risnet.plot.gains(channel, solution, ax=Figure().subplots()).images[0].get_array()
    np.testing.assert_allclose(np.log2(1 + 10 ** (shown[0, 0] / 10) / (1 + 10 ** (shown[0, 1] / 10))), rates[0, 0])
    assert pickle.loads(pickle.dumps(surface)) == Surface(**surface.settings()) == surface != Surface()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"connected": 3}, "connected=3 does not divide N = 8"),
        ({"connected": 0}, "whole number"),
        ({"behind": [2]}, "index 2, but the users are 0 to 1"),
        ({"behind": [-1]}, "an index in behind"),
        ({"behind": 1}, "must list"),
        ({"coupled": True}, "needs behind"),
        ({"amplifier_noise": 1e-13}, "needs amplifier_power"),
        ({"amplifier_power": -10}, "in watts"),
    ],
)
def test_bad_settings_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        risnet.maximize_sum_rate(small("pairs"), surface=Surface(**arguments))


def test_a_stage_for_plain_elements_says_that_it_cannot_serve():
    link, surface = small("downlink", 2), Surface(connected=2)
    with pytest.raises(ValueError, match="OnSurface cannot serve a connected surface"):
        risnet.OnSurface(risnet.RiemannianCG(), surface)
    with pytest.raises(ValueError, match="WMMSE cannot go on from the answer of a connected surface"):
        risnet.WMMSE()(link, risnet.maximize_sum_rate(link, "fast", surface=surface))
    with pytest.raises(ValueError, match="also needs behind"):
        risnet.rates(small("pairs", 2), replace(risnet.Solution(phases(link)), transmission=phases(link)))
