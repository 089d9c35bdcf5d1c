"""Any numbers become an answer that the hardware can give, and a network can learn through it."""

from itertools import cycle

import numpy as np
import pytest
import torch
from hypothesis import given, strategies

import risnet
from risnet import Surface, SurfaceHead
from risnet.solvers.implicit.newton import Newton
from risnet.training import Learner
from tests.helpers import CONTINUOUS, DISCRETE, assert_within_limits, cells, numpy_any_rates, seeds, small, with_hops

SURFACES = CONTINUOUS | DISCRETE


def numbers(head, *batch, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal((*batch, 8, head.features)))


def head_for(name, objective):
    return SurfaceHead(SURFACES[name], objective, 1.5 if objective == "min_power" else None)


class Free(torch.nn.Module):
    """The numbers themselves are the weights."""

    def __init__(self, head, *batch):
        super().__init__()
        self.head, self.x = head, torch.nn.Parameter(numbers(head, *batch).float())

    def forward(self, channel):
        return self.head(channel, self.x)


@pytest.fixture
def keep_the_optima(monkeypatch):
    """After a call of this, the precoder's last steps start from where they have ended so far.

    Rounding decides between two local optima that tie, and a finite difference must stay in one of them.
    """
    solve, answers = Newton.solve, []

    def recording(self, links, start, history):
        found = solve(self, links, start, history)
        answers.append(links.split(found.point)[1].detach())
        return found

    def keep():
        precoders = cycle(answers)

        def replaying(self, links, start, history):
            return solve(self, links, links.point(links.split(start)[0], next(precoders)), history)

        monkeypatch.setattr(Newton, "solve", replaying)

    monkeypatch.setattr(Newton, "solve", recording)
    return keep


@pytest.mark.parametrize(("system", "name", "objective", "shared"), list(cells(SURFACES)))
@pytest.mark.grid
def test_every_cell_gives_a_valid_answer_with_its_derivative(system, name, objective, shared, keep_the_optima):
    channel, head = small(system, 2, *[2] * bool(shared), power=40.0), head_for(name, objective)
    x, distance = numbers(head, 2, *[1] * bool(shared)), torch.zeros((), dtype=torch.float64, requires_grad=True)

    def answer(distance):
        moved = with_hops(channel, channel.tx * (1 + distance * torch.arange(8)), channel.rx)
        return head(moved, x + distance * x.flip(-2) * (name in CONTINUOUS))

    def loss(solution):
        return (risnet.rates(channel, solution) * torch.tensor([1, 2])).sum()

    solution = answer(distance)
    assert solution.v.shape == x.shape[:-1]
    is_over = (
        (solution.precoder.abs().square().sum((-2, -1)) > 40.001).view(2, -1).any(1)
        if solution.precoder is not None
        else False
    )
    assert ((solution.status.flatten() == risnet.Status.INFEASIBLE) == is_over).all()
    assert_within_limits(
        channel.with_levels(power=1e9) if objective == "min_power" else channel, SURFACES[name], solution.detach()
    )
    if objective == "min_power":
        np.testing.assert_allclose(numpy_any_rates(channel, solution.detach()), 1.5, rtol=1e-6)
    keep_the_optima()
    with torch.no_grad():
        difference = (loss(answer(distance + 1e-6)) - loss(answer(distance - 1e-6))) / 2e-6
    assert torch.autograd.grad(loss(solution), distance)[0] == pytest.approx(difference.item(), rel=0.01, abs=1e-6)


@pytest.mark.parametrize("name", SURFACES)
@given(seed=seeds, scale=strategies.sampled_from([0, 1e-30, 1e-8, 1, 1e30]), alike=strategies.booleans())
def test_numbers_of_any_size_are_valid_and_have_a_finite_gradient(name, seed, scale, alike):
    channel, head = small("pairs", 2).to(torch.complex64), head_for(name, "sum_rate")
    x = (scale * (numbers(head, 2, seed=seed) ** 0 if alike else numbers(head, 2, seed=seed))).float().requires_grad_()
    solution = head(channel, x)
    assert_within_limits(channel, SURFACES[name], solution.detach(), rounding=1e-5)
    assert torch.autograd.grad(risnet.sum_rate(channel, solution).sum(), x)[0].isfinite().all()


@pytest.mark.parametrize("name", SURFACES)
def test_a_last_layer_of_zeros_gets_a_gradient(name):
    channel, head = small("pairs", 2), head_for(name, "sum_rate")
    x = (0 * numbers(head, 2)).requires_grad_()
    assert torch.autograd.grad(risnet.sum_rate(channel, head(channel, x)).sum(), x)[0].abs().max() > 1e-3


@pytest.mark.parametrize(
    ("system", "name", "objective", "shared"),
    [
        cell
        for cell in cells({x: SURFACES[x] for x in ("ideal", "connected", "active")}, ["sum_rate", "min_rate"])
        if "pairs" not in cell[0]
    ],
)
@pytest.mark.grid
def test_the_precoder_is_as_good_as_the_solvers_own(system, name, objective, shared):
    channel, head = small(system, 2, *[2] * bool(shared)), head_for(name, objective)
    found = risnet.solver(objective, surface=SURFACES[name], shared=shared)(channel)
    rows = found.v.unsqueeze(-1) if found.scattering is None else found.scattering.flatten(-3, -2)
    x = torch.nn.functional.pad(torch.view_as_real(rows).flatten(-2), (0, head.features % 2))

    def merit(solution):
        each = numpy_any_rates(channel, solution).reshape(2, -1, 2).mean(1)
        return each.sum(-1) if objective == "sum_rate" else each.min(-1)

    assert (merit(head(channel, x)) > 0.995 * merit(found)).all()


@pytest.mark.parametrize("name", SURFACES)
def test_ascent_on_the_numbers_comes_near_the_solver_when_held_to_the_surface(name):
    """One link, so that local optima are few. With two states, only a gradient across the circle can tell."""
    pair, surface = small("pairs", 6), SURFACES[name]
    channel = pair if surface.behind else risnet.Channel(pair.tx[:, :1], pair.rx[:, :1], pair.direct[:, :1, :1], 4, 1)
    learner = Learner(Free(head_for(name, "sum_rate"), 6), surface=surface)
    optimizer, best = torch.optim.Adam(learner.parameters(), 0.2), torch.zeros(6)
    for _ in range(60):
        rate = risnet.sum_rate(channel, learner(channel))
        best = best.maximum(rate.detach())
        optimizer.zero_grad()
        (-rate.sum()).backward()
        optimizer.step()
    assert best.mean() > 0.92 * risnet.sum_rate(channel, risnet.maximize_sum_rate(channel, surface=surface)).mean()


def test_every_measured_state_can_be_chosen_even_one_amid_the_others():
    head = SurfaceHead(Surface(states=[0.9, 0.9j, -0.9, -0.9j, 0.05]))
    x = torch.view_as_real(torch.tensor([1, 1j, -1, -1j, 1e-3, 1, 1, 1]))
    assert head(small("pairs"), x).state.tolist() == [0, 1, 2, 3, 4, 0, 0, 0]


def test_compare_and_the_learner_take_the_least_power_from_the_head_or_from_rates():
    link = small("downlink", 3, power=40.0)
    model = Free(head_for("connected", "min_power"), 3)
    dbm = 10 * model(link).precoder.abs().square().sum((1, 2)).log10().mean().item() + 30
    assert risnet.compare({"mine": model}, link)[0]["power_dbm"] == pytest.approx(dbm)
    plain = Free(head_for("connected", "sum_rate"), 3)
    schemes = {"mine": plain, "ours": risnet.solver("min_power", rates=1)}
    mine, ours = risnet.compare(schemes, link, surface=SURFACES["connected"], rates=1.5)
    assert mine["power_dbm"] == pytest.approx(dbm)
    assert ours["min_rate"] == pytest.approx(1.5)
    assert ours["power_dbm"] < dbm
    learner = Learner(plain, "min_power", rates=1.5)
    assert -learner.objective(link, learner(link)).mean().item() == pytest.approx(dbm)


def test_rates_that_no_power_meets_do_not_look_cheap_in_training():
    link = small("downlink", 1, power=40.0)
    twins = risnet.Downlink(link.tx, link.rx[:, :1].expand(-1, 2, -1), None, 1e-6, 1.0)
    learner = Learner(Free(head_for("ideal", "min_power"), 1), "min_power", rates=1.5)
    assert learner(twins).status == risnet.Status.INFEASIBLE
    assert learner.objective(twins, learner(twins)) < learner.objective(link, learner(link))


def test_a_module_without_a_precoder_gets_the_best_one_on_an_active_surface():
    link, surface = small("downlink", 3), SURFACES["active"]
    model = Free(head_for("active", "sum_rate"), 3)
    whole, bare = risnet.compare({"whole": model, "bare": lambda link: 1e3 * model(link).v}, link, surface=surface)
    assert bare["sum_rate"] == pytest.approx(whole["sum_rate"], rel=0.01)


def test_it_follows_batch_shapes_and_precision_and_has_no_weights():
    head, channel = SurfaceHead(), small("downlink", 3, 2).to(torch.complex64)
    assert (head.features, list(head.parameters())) == (2, [])
    assert head(channel, numbers(head).float()).v.shape == (1, 1, 8)
    assert head(channel[0, 0], numbers(head).numpy()).precoder.dtype == torch.complex128
    assert head(channel[:0], numbers(head, 0, 2)).precoder.shape == (0, 2, 3, 2)
    with torch.autocast("cpu"), torch.inference_mode():
        assert head(channel, numbers(head, 3, 2).bfloat16()).precoder.dtype == torch.complex64
    favoured = risnet.rates(channel, head(channel, numbers(head, 3, 2), weights=[1, 0]))
    assert favoured[..., 1].max() < 1e-6


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: SurfaceHead(Surface(connected=2))(small("pairs", 3), torch.ones(3, 8, 2)), r"= \[3, 8, 4\]"),
        (lambda: SurfaceHead()(small("pairs", 3), torch.ones(2, 8, 2)), "must have the shape"),
        (lambda: SurfaceHead()(small("pairs", 3), torch.ones(3, 8, 2) * 1j), "must be real"),
        (lambda: SurfaceHead()(small("pairs", 3), torch.ones(3, 8, 2) / 0), "NaN or infinite"),
        (lambda: SurfaceHead(objective="min_power"), "needs rates"),
        (lambda: SurfaceHead(None, "min_power", 1)(small("pairs", 3), torch.ones(3, 8, 2)), "does not combine"),
        (lambda: SurfaceHead(SURFACES["active"], "min_power", 1), "does not combine"),
    ],
)
def test_bad_input_is_named(work, message):
    with pytest.raises(ValueError, match=message):
        work()
