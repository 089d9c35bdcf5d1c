"""The three one-call functions."""

import itertools

import numpy as np
import pytest
import torch

import risnet
from risnet import Status
from risnet.systems.csi_error import expected_links
from tests.helpers import (
    EFFORTS,
    MAXIMIZERS,
    as_cascaded,
    assert_unit_modulus,
    draw,
    forget_the_released_models,
    mean,
    numpy_nulled,
    numpy_rates,
)

FUNCTIONS = [risnet.null_interference, risnet.maximize_sum_rate, risnet.maximize_min_rate]


@pytest.mark.parametrize("users", range(4, 11))
def test_nulls_four_elements_above_the_count(users):
    channel = draw(users, 2 * users * (users - 1) + 4, 20, seed=users, double=False)
    assert numpy_nulled(channel, risnet.null_interference(channel).v).mean() >= 0.95


def test_a_failed_null_leaks_less_than_ap():
    channel = draw(4, 20, 8)
    ours, ap = risnet.null_interference(channel), risnet.AlternatingProjection()(channel)
    assert (ours.status == Status.INFEASIBLE).all()
    assert (risnet.max_isr_db(channel, ours.v) < risnet.max_isr_db(channel, ap.v)).all()


def test_the_history_of_a_rescued_null_ends_at_its_answer():
    channel = draw(5, 42, 6)
    solution = risnet.solver("nulling")(channel, history=True)
    assert solution.iterations.max() > 130  # past the first stage
    torch.testing.assert_close(solution.history.max_isr_db[:, -1], risnet.max_isr_db(channel, solution.v))


@pytest.mark.parametrize(("function", "metric"), MAXIMIZERS)
@pytest.mark.parametrize("bits", [None, 2])
def test_more_effort_is_never_worse(function, metric, bits):
    channel = as_cascaded(draw(4, 20, 8, direct_db=-125))
    fast, balanced, best = (metric(channel, function(channel, effort, bits=bits).v) for effort in EFFORTS)
    assert (fast <= balanced + 1e-9).all()
    assert (balanced <= best + 1e-9).all()
    assert fast.mean() < best.mean()


@pytest.mark.parametrize("function", FUNCTIONS)
def test_repeatable_and_leaves_the_random_state_alone(function):
    forget_the_released_models()
    channel, state = draw(4, 26, double=False), torch.get_rng_state()
    assert torch.equal(function(channel).v, function(channel).v)
    assert torch.equal(state, torch.get_rng_state())


def awkward(kind):
    channel = draw(*{"one pair": (1, 8), "few elements": (4, 7)}.get(kind, (3, 24)), 4, double=False)
    if kind == "zero link":
        channel.tx[0, 1] = 0
    elif kind == "all zero":
        channel.rx[0] = 0
    elif kind == "identical users":
        channel.tx[0, 1], channel.rx[0, 1] = channel.tx[0, 0], channel.rx[0, 0]
    elif kind == "silent user":
        channel = channel.with_levels(power=[[0, 1, 1], *[[1, 1, 1]] * 3])
    elif kind == "huge SNR":
        channel = channel.with_levels(noise=[[1e-28], *[[1e-13]] * 3])
    elif kind == "tiny SNR":
        channel = channel.with_levels(noise=[[1.0], *[[1e-13]] * 3])
    return channel[:0] if kind == "empty" else channel


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize(
    "kind",
    [
        "one pair",
        "few elements",
        "zero link",
        "all zero",
        "identical users",
        "silent user",
        "huge SNR",
        "tiny SNR",
        "empty",
    ],
)
def test_awkward_channels(function, kind):
    channel = awkward(kind)
    solution = function(channel)
    assert_unit_modulus(solution.v)
    if function is risnet.null_interference:
        np.testing.assert_array_equal(solution.status == Status.CONVERGED, numpy_nulled(channel, solution.v))
    others = channel[1:]
    np.testing.assert_allclose(
        numpy_rates(others, solution.v[1:]).sum(-1), numpy_rates(others, function(others).v).sum(-1), atol=0.05
    )


@pytest.mark.parametrize(("function", "metric"), [(risnet.null_interference, risnet.sum_rate), *MAXIMIZERS])
def test_units_do_not_matter(function, metric):
    channel = draw(4, 36, 6, double=False)
    tiny = risnet.Channel(channel.tx * 1e-6, channel.rx * 1e-6, noise=1e-37)
    torch.testing.assert_close(metric(tiny, function(tiny).v), metric(channel, function(channel).v), atol=0.02, rtol=0)


@pytest.mark.parametrize(("function", "metric"), MAXIMIZERS)
def test_one_pair_gets_all_reflections_in_phase(function, metric):
    channel = draw(1, 16, direct_db=-115)
    amplitude = channel.cascaded.abs().sum((1, 2, 3)) + channel.direct.abs().flatten()
    torch.testing.assert_close(
        metric(channel, function(channel).v), (1 + amplitude**2 / 1e-13).log2(), atol=0.01, rtol=0
    )


def test_weights_are_honoured_sample_by_sample():
    channel, weights = draw(3, 16, 3), 0.05 + torch.eye(3)
    weighted, plain = risnet.maximize_sum_rate(channel, weights=weights), risnet.maximize_sum_rate(channel)
    assert (risnet.sum_rate(channel, weighted.v, weights) > risnet.sum_rate(channel, plain.v, weights)).all()
    assert risnet.rates(channel, weighted.v).argmax(-1).tolist() == [0, 1, 2]


@pytest.mark.parametrize(("function", "metric"), MAXIMIZERS)
@pytest.mark.parametrize("bits", [1, 2, 3])
def test_discrete_answers_are_on_the_grid_and_beat_rounding(function, metric, bits):
    channel = draw(4, 36, 6, double=False)
    solution = function(channel, bits=bits)
    grid = np.exp(2j * np.pi * risnet.phase_index(solution.v, bits).numpy() / 2**bits)
    np.testing.assert_allclose(solution.v, grid, atol=1e-7)
    assert mean(metric, channel, solution) > 1.1 * mean(
        metric, channel, risnet.Rounding(bits)(channel, function(channel).v)
    )


@pytest.mark.parametrize(("function", "metric"), MAXIMIZERS)
def test_one_bit_against_exhaustive_search(function, metric):
    channel = draw(3, 12, 16, direct_db=-125)
    every = torch.tensor(list(itertools.product([1.0, -1.0], repeat=12)))[:, None]
    optimum = metric(channel, every).amax(0)
    found = metric(channel, function(channel, "best", bits=1).v)
    assert (found <= optimum + 1e-9).all()
    assert found.mean() > 0.995 * optimum.mean()


def test_knowing_the_error_beats_trusting_the_estimate():
    channel = draw(8, 144, 16, double=False)
    estimate = risnet.with_csi_error(channel, 0.1)
    aware, trusting = risnet.maximize_sum_rate(estimate, csi_error=0.1), risnet.maximize_sum_rate(estimate)
    assert mean(risnet.sum_rate, channel, aware) > 1.1 * mean(risnet.sum_rate, channel, trusting)
    assert torch.equal(risnet.maximize_sum_rate(estimate, csi_error=0).v, trusting.v)


def test_only_estimates_with_rank_one_structure_are_fitted():
    physical = draw(5, 80, 1).cascaded
    unstructured = torch.randn(physical.shape, dtype=physical.dtype, generator=torch.Generator().manual_seed(0))
    true = risnet.Channel.from_cascaded(torch.cat([physical, unstructured]))
    expected = expected_links(risnet.with_csi_error(true, 0.1).links(), 0.1).dense()
    overlap = torch.linalg.vecdot(expected, true.cascaded).abs() / expected.norm(dim=-1) / true.cascaded.norm(dim=-1)
    error = (overlap**-2 - 1).mean((1, 2))
    assert error.tolist() == pytest.approx([0.1 * 9 / 25, 0.1], rel=0.2)  # (2K - 1) / K^2 of it, and all of it


@pytest.mark.parametrize(
    "arguments", [{"effort": "most"}, {"bits": 0}, {"bits": 1.5}, {"csi_error": -1}, {"weights": [1, 2]}]
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        risnet.maximize_sum_rate(draw(), **arguments)


@pytest.mark.parametrize(("function", "metric"), MAXIMIZERS)
@pytest.mark.parametrize(("users", "elements"), [(3, 16), (4, 36)])
def test_no_maximizer_loses_to_a_null_at_any_power(function, metric, users, elements):
    watts = 10 ** (torch.arange(0, 100, 10).repeat(3).unsqueeze(-1) / 10 - 3)
    channel = draw(users, elements, 30, double=False).with_levels(power=watts)
    found, nulled = (metric(channel.to(torch.complex128), f(channel)) for f in (function, risnet.null_interference))
    assert (found >= nulled - 1e-3).all()


@pytest.mark.parametrize(("function", "metric"), MAXIMIZERS)
def test_a_longer_run_gains_little_at_high_power(function, metric):
    channel = draw(4, 36, 6, power_dbm=70)
    solution = function(channel)
    longer = risnet.GaussNewtonAscent(300, patience=50) if metric is risnet.sum_rate else risnet.SmoothedMaxMin(300, 0)
    assert (metric(channel, longer(channel, solution)) - metric(channel, solution)).mean() < 0.1


def test_a_user_with_no_path_gets_a_warning():
    with pytest.warns(UserWarning, match="user 1 of sample 0 has no path"):
        risnet.maximize_min_rate(awkward("zero link"), "fast")


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_batch_of_single_links(function):
    channel = risnet.Channel.from_cascaded(draw(1, 16, 8, double=False).cascaded)
    reached = risnet.gains(channel, function(channel)).abs()
    torch.testing.assert_close(reached, channel.cascaded.abs().sum(-1), rtol=0.05, atol=0)


def test_more_effort_finds_a_null_with_stronger_signals_and_a_higher_sum_rate():
    channel = risnet.Scenario(6, 80).sample(48, 0)
    nulls = [risnet.null_interference(channel, effort=effort) for effort in ("fast", "balanced", "best")]
    fast, balanced, best = (risnet.sum_rate(channel, null) for null in nulls)
    assert all((risnet.max_isr_db(channel, null) < -60).all() for null in nulls)
    assert balanced.mean() > fast.mean() + 0.1
    assert (best >= torch.maximum(fast, balanced) - 1e-3).all()
    assert best.mean() > balanced.mean() + 0.02
    quick, usual = (
        risnet.sum_rate(channel, risnet.maximize_sum_rate(channel, effort)) for effort in ("fast", "balanced")
    )
    assert usual.mean() > quick.mean() + 0.04
