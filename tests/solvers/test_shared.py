"""One setting for many channels."""

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given

import risnet
from risnet import Status
from risnet.solvers.composition.held import OnCentreChannel
from risnet.systems.taps import Taps, as_taps
from tests.helpers import EFFORTS, MAXIMIZERS, gaussian, numpy_any_rates, phases, seeds, small


def mean_of(metric, channel, solution):
    rates = risnet.rates(channel, solution).mean(1)
    return rates.sum(-1) if metric is risnet.sum_rate else rates.amin(-1)


@pytest.mark.parametrize("system", ["pairs", "downlink", "mimo"])
@pytest.mark.parametrize(("maximize", "metric"), MAXIMIZERS)
def test_copies_of_one_channel_get_its_own_rate(system, maximize, metric):
    one = small(system, 3, elements=12)
    copies = torch.stack([one] * 3, 1)
    shared = mean_of(metric, copies, maximize(copies, shared=1))
    assert shared.mean() > 0.985 * metric(one, maximize(one)).mean()


def test_it_reaches_what_scipy_does_on_the_mean_rate():
    channel = small("pairs", 1, 5)

    def cost(phases):
        return -numpy_any_rates(channel, risnet.Solution(np.exp(1j * phases))).sum(-1).mean()

    starts = np.random.default_rng(0).random((4, 8)) * 2 * np.pi
    best = -min(scipy.optimize.minimize(cost, start, method="L-BFGS-B").fun for start in starts)
    assert risnet.sum_rate(channel, risnet.maximize_sum_rate(channel, "best", shared=1)).mean() > best - 1e-3


def test_the_minimum_is_the_worst_users_mean():
    """Each user has one good channel and one dead one, so every channel's own minimum is zero."""
    rx = gaussian(2, 2, 8) * np.eye(2)[..., None]
    channel = risnet.Channel(gaussian(2, 2, 8, seed=1), rx, noise=1.0)
    means = risnet.rates(channel, risnet.maximize_min_rate(channel, shared=0)).mean(0)
    assert means.min() > 1
    assert means.max() < 1.02 * means.min()


@pytest.mark.parametrize(
    ("shared", "shape"), [(0, (1, 3, 4)), (-1, (2, 3, 1)), ((2, 0), (1, 3, 1)), ([0, 1, 2], (1, 1, 1))]
)
def test_any_axes_may_be_shared(shared, shape):
    link = small("downlink", 2, 3, 4)
    solution = risnet.maximize_sum_rate(link, "fast", shared=shared, weights=[2, 1])
    assert (solution.v.shape, solution.status.shape, solution.precoder.shape) == ((*shape, 8), shape, (2, 3, 4, 3, 2))
    refitted = risnet.Solution(solution.v, precoder=risnet.best_precoder(link, solution.v, weights=[2, 1]))
    ours, best = (risnet.sum_rate(link, answer, [2, 1]) for answer in (solution, refitted))
    assert (ours > 0.9 * best).all()  # each precoder is that of its own channel
    assert ours.mean() > 0.99 * best.mean()
    torch.testing.assert_close(risnet.sum_rate(link.flatten(), solution.flatten(), [2, 1]), ours.flatten())


@pytest.mark.parametrize("system", ["pairs", "downlink", "mimo"])
@pytest.mark.parametrize("bits", [None, 1])
@pytest.mark.parametrize(("maximize", "metric"), MAXIMIZERS)
@pytest.mark.grid
def test_more_effort_or_a_start_is_never_worse(system, bits, maximize, metric):
    channel = small(system, 2, 3)
    answers = [maximize(channel, effort, bits=bits, shared=1) for effort in EFFORTS]
    answers.append(maximize(channel, "fast", bits=bits, start=answers[-1], shared=1))
    assert (torch.stack([mean_of(metric, channel, answer) for answer in answers]).diff(dim=0) > -1e-9).all()


def test_one_bit_is_near_the_best_of_all_patterns():
    channel, patterns = small("pairs", 8, 4), 1.0 - 2 * ((np.arange(256)[:, None] >> np.arange(8)) & 1)
    best = risnet.sum_rate(channel, patterns[:, None, None]).mean(-1).amax(0)
    solution = risnet.maximize_sum_rate(channel, bits=1, shared=1)
    assert risnet.sum_rate(channel, solution).mean() > 0.99 * best.mean()
    assert (solution.status == Status.CONVERGED).all()


def test_many_subcarriers_all_count():
    link = risnet.DownlinkScenario(2, 2, 16, power_dbm=40, subcarriers=200).sample(1, 0)
    solution = risnet.maximize_sum_rate(link, shared=1)
    refitted = risnet.Solution(solution.v, precoder=risnet.best_precoder(link, solution.v))
    assert risnet.sum_rate(link, solution).mean() > 0.99 * risnet.sum_rate(link, refitted).mean()


@given(seeds)
def test_a_start_is_as_good_in_other_units_and_another_order(seed):
    channel = small("pairs", 1, 4, seed=seed)
    start = risnet.maximize_sum_rate(channel, shared=1)
    other = risnet.Channel(
        channel.tx.flip(1) * 1e-3, channel.rx.flip(1) * 1e-4, channel.direct.flip(1) * 1e-7, 4, 1e-14
    )
    again = risnet.maximize_sum_rate(other, start=start, shared=1)
    ratio = risnet.sum_rate(other, again).mean() / risnet.sum_rate(channel, start).mean()
    assert 1 - 1e-9 < ratio < 1.05


def test_a_null_needs_elements_for_the_rank_of_all_links():
    def two_taps(elements):
        tx = np.fft.fft(gaussian(4, 2, 2, elements), 16, axis=1)
        return risnet.Channel(tx, gaussian(4, 1, 2, elements, seed=1).repeat(16, 1), noise=1.0)

    enough, few = two_taps(16), two_taps(7)
    report = risnet.feasibility(enough, shared=1)
    assert (report.rank.tolist(), report.infeasible.any()) == ([[4]] * 4, False)
    solution = risnet.null_interference(enough, shared=1)
    assert (solution.status == Status.CONVERGED).all()
    assert (risnet.max_isr_db(enough, solution) < -60).all()
    assert "at least 9" in str(risnet.feasibility(few, shared=1))
    assert not risnet.feasibility(few).infeasible.any()
    assert (risnet.null_interference(few, shared=1).status == Status.INFEASIBLE).all()


def test_a_narrow_band_is_nulled_in_single_precision():
    channel = risnet.Scenario(3, 144, subcarriers=64, bandwidth=1e6).sample(4, 0)
    assert (risnet.max_isr_db(channel, risnet.null_interference(channel, shared=1)) < -60).all()


@pytest.mark.parametrize("system", ["pairs", "mimo"])
def test_the_history_ends_at_the_answer(system):
    channel = small(system, 2, 9)
    solution = risnet.solver("sum_rate", shared=1)(channel, history=True)
    torch.testing.assert_close(solution.history.sum_rate[:, 0, -1], risnet.sum_rate(channel, solution).mean(1))


def test_compare_averages_every_scheme_along_the_shared_axis():
    channel = small("pairs", 3, 4)
    schemes = {"one": risnet.solver("sum_rate", shared=1), "each": risnet.solver("sum_rate")}
    one, each = risnet.compare(schemes | {"mine": lambda x: risnet.maximize_sum_rate(x, shared=1)}, channel)[:2]
    assert one["samples"] == each["samples"] == 3
    assert one["sum_rate"] == pytest.approx(float(risnet.sum_rate(channel, schemes["one"](channel)).mean()))
    assert each["sum_rate_difference"] > 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"shared": 2}, "distinct axes of the batch shape"),
        ({"shared": (1, -1)}, "distinct axes"),
        ({"shared": True}, "a batch axis or a tuple"),
        ({"shared": "subcarrier"}, "a batch axis or a tuple"),
        ({"shared": 1, "start": np.exp(1j * np.arange(48)).reshape(2, 3, 8)}, r"must have the shape \[2, 1, 8\]"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        risnet.maximize_sum_rate(small("pairs", 2, 3), **settings)


def test_an_empty_batch_and_a_saved_solver(tmp_path):
    assert risnet.maximize_sum_rate(small("downlink", 0, 3), shared=1).precoder.shape == (0, 3, 3, 2)
    stage, channel = (
        risnet.solver("sum_rate", "fast", surface=risnet.Surface(connected=2), shared=1),
        small("pairs", 2, 3),
    )
    risnet.save_model(stage, tmp_path / "model.pt")
    torch.testing.assert_close(risnet.load_model(tmp_path / "model.pt")(channel).scattering, stage(channel).scattering)


def test_a_narrow_band_does_not_lose_to_its_centre_subcarrier():
    channel = risnet.Scenario(3, 64, subcarriers=8, bandwidth=2e5).sample(12, 0)
    shared, centre = risnet.maximize_sum_rate(channel, shared=1), risnet.maximize_sum_rate(channel[:, 4:5], "fast")
    assert (risnet.sum_rate(channel, shared).mean(1) > risnet.sum_rate(channel, centre).mean(1) - 0.01).all()


def test_taps_stand_for_a_wide_link_only_where_they_hold_it():
    band, draws = (risnet.Scenario(1, 100, **{axis: 300}).sample(2, 0) for axis in ("subcarriers", "draws"))
    exact, v = band.links(shared=True).stacked(), phases(band[:, 0])
    assert as_taps(exact).paths.taps.shape[1] < 30
    for ours, theirs in zip(*(x.linearize(v) for x in (as_taps(exact), exact)), strict=True):
        ours, theirs = (x(exact.weights) if callable(x) else x for x in (ours, theirs))
        torch.testing.assert_close(ours, theirs, atol=2e-3 * float(theirs.abs().max()), rtol=0)
    assert not isinstance(as_taps(draws.links(shared=True).stacked()).paths, Taps)


def test_the_centre_subcarriers_history_is_on_all_channels():
    link = small("downlink", 2, 3)
    solution = OnCentreChannel(risnet.solver("sum_rate", "fast"), 1)(link, history=True)
    torch.testing.assert_close(solution.v, risnet.maximize_sum_rate(link[:, 1:2], "fast").v)
    torch.testing.assert_close(solution.history.sum_rate.flatten(), risnet.sum_rate(link, solution).mean(1))


def test_a_shared_downlinks_solution_is_indexed_as_its_channel_is():
    link = risnet.DownlinkScenario(2, 3, 8, subcarriers=4).sample(3, 0)
    solution = risnet.maximize_sum_rate(link, "fast", shared=1)
    rates, some = risnet.rates(link, solution), torch.tensor([True, False, True])
    for index in (
        some,
        (slice(None), 1),
        (slice(None), slice(1, 3)),
        (1, 2),
        1,
        [2, 0],
        rates[..., 0] > rates.median(),
    ):
        torch.testing.assert_close(risnet.rates(link[index], solution[index]), rates[index])
    by_status = solution[some.view_as(solution.status)]
    assert by_status.v.shape == solution[some].v.shape == (2, 1, 8)
    torch.testing.assert_close(risnet.rates(link[some], by_status), rates[some])
