"""Pairs with several antennas, and power control."""

import numpy as np
import pytest
import torch
from hypothesis import given, strategies

import risnet
from risnet import Channel, MimoChannel, Solution, Surface
from risnet.solvers.core.initializers import random_start
from risnet.solvers.core.views import streams
from tests.helpers import assert_within_limits, gaussian, numpy_any_rates, phases, seeds, small

sizes = strategies.integers(1, 3)


def rayleigh(users, sending, hearing, elements=12, batch=(3,), power=1.0, seed=0):
    tx, rx = (
        gaussian(*batch, users, sending, elements, seed=seed),
        gaussian(*batch, users, hearing, elements, seed=seed + 1),
    )
    return MimoChannel(tx, rx, gaussian(*batch, users, users, hearing, sending, seed=seed + 2), power, 1.0)


@given(users=sizes, sending=sizes, hearing=sizes, seed=seeds)
def test_the_rates_follow_the_formula(users, sending, hearing, seed):
    link = rayleigh(users, sending, hearing, batch=(), seed=seed, power=1e3).with_levels(noise=1.0 + np.arange(users))
    v, precoder = phases(link), gaussian(users, sending, min(sending, hearing), seed=seed)
    expected = []
    for k in range(users):
        heard = [((link.rx[k] * v) @ link.tx[j].T + link.direct[k, j]).numpy() @ precoder[j] for j in range(users)]
        noise = (k + 1) * np.eye(hearing) + sum(x @ x.conj().T for j, x in enumerate(heard) if j != k)
        expected.append(
            np.log2(np.linalg.det(np.eye(hearing) + heard[k] @ heard[k].conj().T @ np.linalg.inv(noise)).real)
        )
    cascaded = MimoChannel.from_cascaded(link.cascaded, link.direct, link.power, link.noise)
    for form in (link, cascaded):
        np.testing.assert_allclose(risnet.rates(form, Solution(v, precoder=precoder)), expected, rtol=1e-8)


@given(users=sizes, sending=sizes, hearing=sizes, seed=seeds)
def test_a_users_streams_add_up_to_its_rate(users, sending, hearing, seed):
    links = rayleigh(users, sending, hearing, seed=seed).links()
    point = random_start(links, 0)
    of_streams = streams(links).links.rates(streams(links).forth(point))
    torch.testing.assert_close(of_streams.unflatten(-1, (-1, users)).sum(1), links.rates(point), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("sending", "hearing"), [(3, 2), (1, 3), (2, 1)])
@pytest.mark.parametrize("power", [1e-3, 1.0, 1e5])
def test_one_pair_gets_the_capacity_of_its_channel(sending, hearing, power):
    link = rayleigh(1, sending, hearing, power=power)
    solution = risnet.maximize_sum_rate(link)
    assert solution.precoder.shape == (3, 1, sending, min(sending, hearing))
    matrix = (link.rx[:, 0] * solution.v[:, None]) @ link.tx[:, 0].mT + link.direct[:, 0, 0]
    floors = np.linalg.svd(matrix, compute_uv=False) ** -2.0
    level = ((power + floors.cumsum(-1)) / np.arange(1, floors.shape[-1] + 1)).min(-1, keepdims=True)
    np.testing.assert_allclose(risnet.sum_rate(link, solution), np.log2(level / floors).clip(0).sum(-1), rtol=2e-3)


@pytest.mark.parametrize("objective", ["sum_rate", "min_rate"])
@pytest.mark.parametrize(
    "problem",
    [
        {},
        {"effort": "fast"},
        {"bits": 1},
        {"surface": Surface(min_amplitude=0.3)},
        {"surface": Surface(connected=4)},
        {"shared": 1},
    ],
    ids=str,
)
@pytest.mark.full
def test_single_antennas_are_never_worse_than_pairs_at_full_power(objective, problem):
    pairs = risnet.Scenario(4, 12, direct_db=-110, draws=2).sample(3, 0, torch.complex128)
    link = MimoChannel(
        pairs.tx[..., None, :], pairs.rx[..., None, :], pairs.direct[..., None, None], pairs.power, pairs.noise
    )
    stage = risnet.solver(objective, **problem)
    ours, plain = (stage.problem.score(channel.with_axes(), stage(channel)) for channel in (link, pairs))
    assert (ours >= plain - 1e-9).all()
    assert ours.mean() > 1.01 * plain.mean()  # so few elements leave much for the powers to do


def test_a_pair_that_only_harms_is_switched_off():
    direct = np.array([[3, 30], [30, 1]], complex)[..., None, None]
    link = MimoChannel(np.zeros((2, 1, 4), complex), np.zeros((2, 1, 4), complex), direct, 1.0, 1.0)
    solution = risnet.maximize_sum_rate(link)
    np.testing.assert_allclose(solution.precoder.abs().flatten() ** 2, [1, 0], atol=1e-4)
    np.testing.assert_allclose(abs(risnet.best_precoder(link, solution.v)).flatten() ** 2, [1, 0], atol=1e-4)


@pytest.mark.parametrize("shared", [None, 1])
def test_at_a_very_high_snr_every_stream_gains_its_share(shared):
    link = rayleigh(2, 2, 2, elements=48, batch=(2, 2)).to(torch.complex64)
    found = [
        risnet.sum_rate(x, risnet.maximize_sum_rate(x, shared=shared)).mean() for x in map(link.with_levels, (1e2, 1e5))
    ]
    assert found[1] - found[0] > 0.95 * 4 * np.log2(1e3)


@pytest.mark.parametrize(("effort", "share"), [("fast", 0.95), ("balanced", 0.999)])
def test_on_finite_states_at_a_high_snr_the_precoders_suit_the_rounded_setting(effort, share):
    link = risnet.Scenario(3, 36, antennas=2, user_antennas=2, power_dbm=60).sample(6, 0)
    found = risnet.maximize_sum_rate(link, effort, bits=2)
    best = Solution(found.v, precoder=risnet.best_precoder(link, found.v))
    assert risnet.sum_rate(link, found).mean() > share * risnet.sum_rate(link, best).mean()


def test_a_start_keeps_its_powers_and_is_not_made_worse():
    link = rayleigh(3, 2, 2, power=[1.0, 0.0, 30.0])
    start = risnet.maximize_min_rate(link.with_levels([1.0, 5.0, 30.0]), "fast")
    start = Solution(start.v, precoder=start.precoder * torch.tensor([1, 0, 0.1]).view(3, 1, 1))
    torch.testing.assert_close(risnet.Rounding(16)(link, start).precoder, start.precoder, atol=1e-5, rtol=0)
    refined = risnet.maximize_sum_rate(link, start=start)
    assert_within_limits(link, Surface(), refined)
    assert (risnet.sum_rate(link, refined) > risnet.sum_rate(link, start)).all()


def test_a_shared_solution_is_indexed_by_its_channels():
    link = small("arrays", 3, 2)
    solution = risnet.maximize_sum_rate(link, "fast", shared=1)
    rates = numpy_any_rates(link, solution)
    assert (solution.v.shape, solution.precoder.shape) == ((3, 1, 8), (3, 2, 2, 3, 2))
    np.testing.assert_allclose(risnet.rates(link[1:, 1], solution[1:, 1]), rates[1:, 1])
    np.testing.assert_allclose(risnet.rates(link.flatten(), solution.flatten()), rates.reshape(6, 2))
    assert risnet.maximize_sum_rate(link[0, 0], "fast").flatten().precoder.shape == (1, 2, 3, 2)
    assert risnet.maximize_sum_rate(link[:0]).precoder.shape == (0, 2, 2, 3, 2)


def test_an_objective_and_a_module_of_your_own():
    link = small("arrays", 3)

    def frugal(link, v, precoder):
        return risnet.sum_rate(link, Solution(v, precoder=precoder)) - 5 * precoder.abs().square().sum((1, 2, 3))

    assert (risnet.maximize(link, frugal).precoder.abs().square().sum((2, 3)) < 2).all()
    table = risnet.compare({"solver": risnet.solver("sum_rate"), "mirror": lambda x: torch.ones(3, 8) + 0j}, link)
    mirror = Solution(torch.ones(8) + 0j, precoder=risnet.best_precoder(link, torch.ones(8) + 0j))
    assert (
        table[0]["sum_rate"]
        > table[1]["sum_rate"]
        == pytest.approx(numpy_any_rates(link, mirror).sum(-1).mean(), rel=1e-3)
    )


def test_bad_input_is_named():
    link = small("arrays", 3)
    for attempt, complaint in (
        (lambda: MimoChannel(link.tx, link.rx[:, :1]), r"tx must be \[..., K, M, N\]"),
        (lambda: MimoChannel(link.tx, link.rx, link.direct.mT), r"K, K, A, M\] = \[3, 2, 2, 2, 3\]"),
        (lambda: risnet.rates(link, phases(link)), "need a precoder"),
        (lambda: link.with_precoder(torch.ones(3, 3, 2)), r"\[K, M, min\(M, A\)\] = \[2, 3, 2\]"),
        (lambda: risnet.RiemannianCG()(link), "but got pairs with several antennas"),
        (lambda: Channel(link.tx, link.rx), "the same shape"),
    ):
        with pytest.raises(ValueError, match=complaint):
            attempt()
    with pytest.warns(UserWarning, match="1.5 times a transmitter's power"):
        link.with_precoder(torch.ones(2, 3, 2))


def test_a_solution_that_is_built_by_hand_can_be_flattened_and_indexed():
    link = risnet.Scenario(2, 8, antennas=3, user_antennas=2).sample(6, 0)
    solved = risnet.maximize_sum_rate(link, "fast")
    by_hand, rates = risnet.Solution(solved.v, precoder=solved.precoder), risnet.sum_rate(link, solved)
    torch.testing.assert_close(risnet.sum_rate(link, by_hand.flatten()), rates)
    torch.testing.assert_close(risnet.sum_rate(link[2], by_hand[2]), rates[2])


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: risnet.Scenario(40, 16, antennas=2, user_antennas=2), "K = 40 with A = 2"),
        (lambda: risnet.Scenario(10, 16, antennas=30), "K = 10 with M = 30"),
        (lambda: risnet.MimoChannel(torch.ones(40, 2, 4), torch.ones(40, 2, 4)), "K = 40 with A = 2"),
        (lambda: risnet.MimoDownlink(torch.ones(2, 4), torch.ones(40, 2, 4)), "K = 40 with A = 2"),
        (lambda: risnet.DownlinkScenario(40, user_antennas=2), "K = 40 with A = 2"),
    ],
)
def test_a_size_error_names_the_sizes_that_were_given(make, complaint):
    with pytest.raises(ValueError, match=complaint):
        make()
