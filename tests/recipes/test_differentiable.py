"""A solver's answer carries its derivative, which finite differences of the whole solver confirm."""

import pytest
import torch

import risnet
from risnet import Status, Surface
from risnet.objectives.rates import SUM_RATE
from risnet.solvers.implicit import curvature
from risnet.solvers.implicit.neighbourhood import Neighbourhood
from tests.helpers import CONTINUOUS, assert_within_limits, cells, draw, gaussian, phases, small, with_hops

STEP = 1e-5


def noise_like(hop, seed):
    return torch.from_numpy(gaussian(*hop.shape, seed=seed)).to(hop) * hop.abs().mean(-1, keepdim=True)


def along(channel, distance):
    """The channel after a move along a fixed direction, of its own `distance` for each sample."""
    hops = channel.tx, channel.rx
    return with_hops(channel, *(x + distance.view(-1, *[1] * (x.ndim - 1)) * noise_like(x, 7) for x in hops))


def loss_of(channel, solution):
    """It is of another channel, with other weights, so that all of its derivative passes through the answer."""
    other = with_hops(channel, *(hop + 0.1 * noise_like(hop, 8) for hop in (channel.tx, channel.rx)))
    other = other.with_levels(power=1e6 * other.power) if solution.precoder is not None else other
    return (risnet.rates(other, solution) * torch.arange(1, channel.users + 1)).flatten(1).sum(1)


def assert_matches_differences(channel, solve, step=STEP):
    distance = torch.zeros(len(channel), dtype=torch.float64, requires_grad=True)
    solution = solve(along(channel, distance), None)
    (derivative,) = torch.autograd.grad(loss_of(channel, solution).sum(), distance)
    with torch.no_grad():
        ahead, behind = (loss_of(channel, solve(along(channel, distance + x), solution)) for x in (step, -step))
    differences = (ahead - behind) / (2 * step)
    assert (differences.abs() > 1e-3 * loss_of(channel, solution)).all()  # far above what rounding makes of them
    torch.testing.assert_close(derivative, differences, rtol=0.02, atol=0)
    return solution.detach()


def layer(objective, **problem):
    rates = 2.0 if objective == "min_power" else None

    def solve(channel, start):
        stage = risnet.solver(objective, "fast", refine=start is not None, rates=rates, differentiable=True, **problem)
        return stage(channel, start)

    return solve


@pytest.mark.parametrize(("system", "name", "objective", "shared"), list(cells(CONTINUOUS)))
@pytest.mark.grid
def test_every_cell_has_the_derivative_of_its_answer(system, name, objective, shared):
    channel, surface = small(system, 2, *[2] * bool(shared)), CONTINUOUS[name]
    solution = assert_matches_differences(channel, layer(objective, surface=surface, shared=shared))
    assert_within_limits(channel, surface, solution)
    assert (solution.status == Status.CONVERGED).all()

    single = channel.to(torch.complex64)
    tx = single.tx.clone().requires_grad_()
    rounded = layer(objective, surface=surface, shared=shared)(with_hops(single, tx, single.rx), solution)
    loss_of(single, rounded).sum().backward()
    assert rounded.v.dtype == torch.complex64
    assert tx.grad.isfinite().all()


@pytest.mark.parametrize("objective", ["sum_rate", "min_rate"])
@pytest.mark.parametrize("power_dbm", [0, 30, 70])
@pytest.mark.parametrize("kind", [risnet.Scenario, risnet.DownlinkScenario])
@pytest.mark.grid
def test_at_low_and_very_high_snr_and_it_loses_no_rate(kind, power_dbm, objective):
    """These pairs have no direct links, so the surface's common phase changes nothing."""
    channel = kind(users=3, elements=24, power_dbm=power_dbm).sample(2, 0, torch.complex128)
    solution = assert_matches_differences(channel, layer(objective), step=1e-6)
    metric = getattr(risnet, objective)
    assert (metric(channel, solution) > 0.998 * metric(channel, risnet.solver(objective, "fast")(channel))).all()


def test_a_user_who_is_above_the_minimum_rate_has_a_derivative_too():
    channel = draw(4, 36, 4, subcarriers=4, power_dbm=35, seed=1)[:1]
    solution = assert_matches_differences(channel, layer("min_rate", surface=Surface(behind=[1]), shared=1))
    rates = risnet.rates(channel, solution).mean(1)
    assert rates.max() > 1.02 * rates.min()


def test_gradcheck_of_the_phases_in_every_input():
    channel = small("pairs", 1, elements=4)
    start = risnet.maximize_sum_rate(channel, weights=[1.0, 1.2], differentiable=True)

    def answer(tx, rx, direct, power, noise, weights):
        changed = risnet.Channel(tx, rx, direct, power, noise)
        return risnet.maximize_sum_rate(changed, weights=weights, start=start, differentiable=True).v

    parts = channel.tx, channel.rx, channel.direct, channel.power, channel.noise, torch.tensor([1.0, 1.2]).double()
    assert torch.autograd.gradcheck(answer, [x.clone().requires_grad_() for x in parts], atol=1e-4, fast_mode=True)


def test_the_least_power_follows_its_rates_and_not_the_limit():
    link = small("downlink", 2, 2)
    rates, limit = (
        torch.tensor([2.0, 1.0], dtype=torch.float64, requires_grad=True),
        link.power.clone().requires_grad_(),
    )

    def power(rates, start=None):
        found = risnet.minimize_power(link.with_levels(limit), rates, start=start, shared=1, differentiable=True)
        return found.precoder[:, 0].abs().square().sum(), found

    first, found = power(rates)
    in_rates, in_limit = torch.autograd.grad(first, (rates, limit))
    nudge = torch.tensor([STEP, 0], dtype=torch.float64)
    assert in_rates[0] == pytest.approx((power(rates + nudge, found)[0] - first).item() / STEP, rel=0.02)
    assert in_limit.abs().max() < 1e-6 * in_rates[0]


@pytest.mark.parametrize(("system", "name"), [("pairs", "ideal"), ("downlink", "connected"), ("mimo", "two-sided")])
def test_an_objective_of_ones_own(system, name):
    def fairness(channel, v):
        return risnet.rates(channel, v).log().sum(-1)

    def solve(channel, start):
        return risnet.maximize(channel, fairness, start, surface=CONTINUOUS[name], differentiable=True)

    assert_matches_differences(small(system, 2), solve)


def test_the_derivative_reaches_the_objectives_data_and_weights():
    channel, scale = small("pairs", 2), torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    data = torch.ones(2, dtype=torch.float64, requires_grad=True)

    def first_rate(data, scale, start=None):
        def weighted(channel, v, data):
            first, second = risnet.rates(channel, v).unbind(-1)
            return scale * data * first + second

        found = risnet.maximize(channel, weighted, start, data=data, differentiable=True)
        return risnet.rates(channel, found)[:, 0], found

    rate, found = first_rate(data, scale)
    in_data, in_scale = torch.autograd.grad(rate.sum(), (data, scale))
    differences = (first_rate(data + STEP, scale, found)[0] - rate).detach() / STEP
    assert (differences > 0).all()
    torch.testing.assert_close(in_data, differences, rtol=0.02, atol=0)
    assert in_scale == pytest.approx(in_data.sum().item())


def test_with_an_estimates_error():
    assert_matches_differences(small("pairs", 2), layer("sum_rate", csi_error=0.05))


def test_a_block_that_is_larger_than_the_span_of_the_hops():
    """Many settings are then equally good. The derivative is that of the least change."""
    assert_matches_differences(small("pairs", 2, elements=12), layer("sum_rate", surface=Surface(connected=12)))


@pytest.mark.parametrize(
    ("system", "name", "objective", "shared"),
    [
        ("pairs", "ideal", "sum_rate", None),
        ("pairs", "connected", "min_rate", 1),
        ("pairs", "active", "sum_rate", None),
        ("downlink", "two-sided", "min_power", 1),
        ("mimo", "ideal", "sum_rate", 1),
    ],
)
def test_large_problems_solve_by_products_alone(system, name, objective, shared, monkeypatch):
    monkeypatch.setattr(curvature, "MOST_DENSE", 0)
    channel = small(system, 2, *[2] * bool(shared))
    assert_matches_differences(channel, layer(objective, surface=CONTINUOUS[name], shared=shared))


def test_so_does_a_large_surface_at_a_high_snr():
    assert_matches_differences(draw(3, 512, 1), layer("sum_rate"), step=1e-6)


@pytest.mark.parametrize("most_dense", [0, 400])
def test_where_there_is_no_maximum_the_solve_is_damped_and_stays_in_its_sample(most_dense, monkeypatch):
    monkeypatch.setattr(curvature, "MOST_DENSE", most_dense)
    channel = small("pairs", 2)
    best = risnet.maximize_sum_rate(channel, differentiable=True).v
    vector = torch.from_numpy(gaussian(2, 8).real)

    def solved(point):
        return curvature.curvature_at(Neighbourhood.of(channel.links(), point, SUM_RATE, False), point).solve(vector)

    at_maxima, mixed = solved(best), solved(torch.stack([best[0], phases(channel)[1]]))
    torch.testing.assert_close(mixed[0], at_maxima[0], rtol=1e-4, atol=1e-4)
    assert 0 < mixed[1] @ vector[1] < at_maxima[1] @ vector[1]


@pytest.mark.parametrize("system", ["pairs", "downlink"])
@pytest.mark.parametrize("objective", ["sum_rate", "min_rate"])
def test_samples_without_a_channel_do_not_spoil_their_batch(system, objective):
    channel = small(system, 3)
    rx = channel.rx.clone()
    rx[1], rx[2, 0] = 0, 0

    def gradient(count):
        tx = channel.tx[:count].clone().requires_grad_()
        odd = type(channel)(tx, rx[:count], None, 4.0, 1.0)
        risnet.sum_rate(channel[:count], layer(objective)(odd, None))[0].backward()
        return tx.grad

    assert gradient(3).isfinite().all()
    torch.testing.assert_close(gradient(3)[:1], gradient(1), rtol=1e-3, atol=1e-6)


def test_what_autograd_keeps_does_not_grow_with_the_iterations():
    channel = draw(3, 24, 2)
    tracked = with_hops(channel, channel.tx.clone().requires_grad_(), channel.rx)

    def nodes(solution):
        seen, waiting = set(), [solution.v.grad_fn]
        while waiting:
            seen.add(node := waiting.pop())
            waiting += [before for before, _ in node.next_functions if before is not None and before not in seen]
        return len(seen)

    long = risnet.maximize_sum_rate(tracked, start=phases(channel), differentiable=True)
    short = risnet.maximize_sum_rate(tracked, start=long.detach(), differentiable=True)
    assert long.iterations.min() > 3 * short.iterations.max()
    assert nodes(long) == nodes(short)


def test_a_start_keeps_its_local_optimum_even_at_the_best_effort():
    channel = draw(4, 16, 6)
    poor = risnet.maximize_sum_rate(channel, "fast", start=phases(channel), differentiable=True)
    kept = risnet.maximize_sum_rate(channel, "best", start=poor, differentiable=True)
    assert (risnet.sum_rate(channel, risnet.maximize_sum_rate(channel)) > risnet.sum_rate(channel, poor) + 0.1).any()
    torch.testing.assert_close(kept.v, poor.v, atol=1e-6, rtol=0)


def test_the_answer_is_the_same_in_every_mode_and_inside_other_stages(tmp_path):
    channel, stage = small("downlink", 2), risnet.solver("sum_rate", differentiable=True)
    tracked = with_hops(channel, channel.tx.clone().requires_grad_(), channel.rx)
    risnet.save_model(stage, tmp_path / "layer.pt")
    expected = stage(tracked)
    with torch.inference_mode():
        torch.testing.assert_close(stage(channel.to(copy=True)).v, expected.v.detach(), atol=1e-6, rtol=0)
    with torch.no_grad():
        assert not risnet.maximize_sum_rate(tracked, differentiable=True).v.requires_grad
    assert not risnet.maximize_sum_rate(tracked).v.requires_grad
    assert stage(channel[:0]).v.shape == (0, 8)
    assert stage(channel, history=True).history.sum_rate[:, -1] == pytest.approx(
        risnet.sum_rate(channel, expected).detach()
    )

    def gradient(solution):
        return torch.autograd.grad(solution.v.real.sum(), tracked.tx)[0]

    wanted = gradient(expected)
    for other in (risnet.load_model(tmp_path / "layer.pt"), risnet.OnSurface(stage, Surface())):
        torch.testing.assert_close(gradient(other(tracked)), wanted, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("objective", "problem"),
    [("nulling", {}), ("sum_rate", {"bits": 2}), ("min_rate", {"surface": Surface(states=[1, -0.5])})],
)
def test_what_has_no_derivative_is_refused_with_what_to_use(objective, problem):
    with pytest.raises(ValueError, match=r"(?=.*UnrolledAP)(?=.*SurfaceHead)"):
        risnet.solver(objective, differentiable=True, **problem)


def test_the_setting_must_be_a_flag():
    with pytest.raises(ValueError, match="differentiable must be true or false"):
        risnet.maximize_sum_rate(small("pairs", 1), differentiable="no")
