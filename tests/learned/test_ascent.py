"""One unrolled layer serves every problem, and learns."""

import numpy as np
import pytest
import torch

import risnet
from risnet import Surface, UnrolledAscent
from risnet.objectives.named import as_objective
from risnet.problem import Problem
from tests.helpers import CONTINUOUS, DISCRETE, assert_within_limits, cells, draw, numpy_any_rates, numpy_nulled, small

SURFACES = CONTINUOUS | DISCRETE


@pytest.mark.parametrize(
    ("system", "name", "objective", "shared"), list(cells(SURFACES, ("sum_rate", "min_rate", "min_power", "nulling")))
)
@pytest.mark.grid
def test_every_cell_is_valid_has_a_gradient_and_goes_far_from_chance_toward_the_solver(system, name, objective, shared):
    channel, rates = small(system, 4, *[2] * bool(shared), power=40.0), 1.5 if objective == "min_power" else None
    layer = UnrolledAscent(objective, steps=6, moves=3, width=4, surface=SURFACES[name], shared=shared, rates=rates)
    problem, head = layer.problem, risnet.SurfaceHead(SURFACES[name], objective, rates)
    problem.training_score(channel, layer(channel.to(torch.complex64)), 0.05).mean().backward()
    assert all(weight.grad.isfinite().all() for weight in layer.parameters())
    assert layer.schedule.grad.any()

    with torch.no_grad():
        solution = layer.eval()(channel, history=True)
    assert_within_limits(channel, SURFACES[name], solution)
    if objective != "min_power":  # whose history is at full power
        final = numpy_any_rates(channel, solution).reshape(4, -1, 2).mean(1).sum(-1)
        np.testing.assert_allclose(solution.history.sum_rate[..., -1].flatten(), final, rtol=1e-5)
    chance = head(channel, torch.randn(*solution.v.shape, head.features, generator=torch.Generator().manual_seed(0)))
    lead = (problem.score(channel, solution) - problem.score(channel, chance)).mean()
    if objective == "nulling":
        assert lead > 8  # in dB
    else:
        fast = risnet.solver(objective, "fast", surface=SURFACES[name], shared=shared, rates=rates)(channel)
        assert lead > max(0, 0.3 * (problem.score(channel, fast) - problem.score(channel, chance)).mean())


@pytest.mark.parametrize("power_dbm", [10, 70])
@pytest.mark.parametrize("objective", ["sum_rate", "min_rate"])
@pytest.mark.parametrize(
    ("kind", "settings", "surface"),
    [
        (risnet.Scenario, {"subcarriers": 4}, None),
        (risnet.Scenario, {}, Surface(connected=4)),
        (risnet.Scenario, {}, Surface(bits=1)),
        (risnet.DownlinkScenario, {"user_antennas": 2}, None),
        (risnet.Scenario, {"antennas": 2, "user_antennas": 2}, None),
        (risnet.Scenario, {"mutual_coupling": "dipoles", "spacing": 0.25}, None),
    ],
)
@pytest.mark.grid
def test_untrained_it_is_near_the_fast_solver_at_any_snr(kind, settings, surface, objective, power_dbm):
    channel = kind(users=3, elements=36, power_dbm=power_dbm, **settings).sample(12, 0)
    shared = (1,) * ("subcarriers" in settings)
    problem = Problem(as_objective(objective), shared=shared)
    with torch.no_grad():
        found = UnrolledAscent(objective, surface=surface, shared=shared).eval()(channel, history=True)
    fast = risnet.solver(objective, "fast", surface=surface, shared=shared)(channel)
    assert problem.score(channel, found).mean() > 0.85 * problem.score(channel, fast).mean()
    np.testing.assert_allclose(
        found.history.sum_rate[..., -1].mean(), risnet.sum_rate(channel, found).mean(), rtol=0.01
    )


def test_it_nulls_and_says_where():
    channel = torch.cat([draw(3, 36, 4), draw(3, 36, 1, direct_db=-60)])
    with torch.no_grad():
        found = UnrolledAscent("nulling").eval()(channel)
    assert numpy_nulled(channel, found.v).tolist() == (found.status == 0).tolist() == [True] * 4 + [False]


@pytest.mark.parametrize("objective", ["sum_rate", "min_rate", "nulling"])
def test_one_pair_gets_its_reflections_in_phase(objective):
    channel = draw(1, 16, 4)
    best = risnet.sum_rate(channel, channel.cascaded[:, 0, 0].sgn().conj())
    assert (risnet.sum_rate(channel, UnrolledAscent(objective).eval()(channel)) > 0.99 * best).all()


def test_it_learns():
    torch.manual_seed(0)
    scenario, layer = risnet.Scenario(3, 36), UnrolledAscent("min_rate", steps=6, surface=Surface(connected=4))
    held_out, optimizer = scenario.sample(64, 0), torch.optim.Adam(layer.parameters(), 0.02)
    before = risnet.min_rate(held_out, layer(held_out)).mean()
    for step in range(1, 25):
        channel = scenario.sample(16, step)
        optimizer.zero_grad()
        (-risnet.min_rate(channel, layer(channel)).mean()).backward()
        optimizer.step()
    assert risnet.min_rate(held_out, layer(held_out)).mean() > 1.05 * before


def test_from_a_given_point_its_gradient_in_the_channel_is_exact():
    channel, layer = small("pairs", 1, elements=4), UnrolledAscent(steps=2).eval()

    def answer(tx):
        return layer(risnet.Channel(tx, channel.rx, channel.direct, 4.0, 1.0), torch.ones(4)).v

    assert torch.autograd.gradcheck(answer, channel.tx.clone().requires_grad_(), fast_mode=True)


def test_it_is_told_of_a_comparisons_problem_and_keeps_its_weights():
    channel, layer, surface = small("pairs", 3, 2), UnrolledAscent(steps=3), Surface(connected=2)
    torch.nn.init.constant_(layer.schedule, 0.3)
    own = UnrolledAscent(steps=3, surface=surface, shared=1).eval()
    own.load_state_dict(layer.state_dict())
    (row,) = risnet.compare({"told": layer}, channel, surface=surface, shared=1)
    assert row["sum_rate"] == pytest.approx(risnet.sum_rate(channel, own(channel)).mean().item())
    assert layer.own_problem is None
