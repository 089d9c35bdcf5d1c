"""A downlink's rates, precoders and solvers."""

import numpy as np
import pytest
import scipy.io
import scipy.stats
import torch
from hypothesis import given
from torch.utils.data import DataLoader

import risnet
from risnet import Downlink, DownlinkScenario
from tests.helpers import EFFORTS, MAXIMIZERS, assert_unit_modulus, numpy_downlink_rates, phases, read_npz, seeds


def site(users=3, antennas=4, elements=16, samples=4, seed=0, **settings):
    return DownlinkScenario(users, antennas, elements, **settings).sample(samples, seed, torch.complex128)


def assert_within_power(link, solution):
    assert_unit_modulus(solution.v)
    assert solution.precoder.shape == (*link.batch_shape, link.antennas, link.users)
    assert (solution.precoder.abs().square().sum((-2, -1)) <= link.power * (1 + 1e-5)).all()


@given(seed=seeds)
def test_rates_follow_the_formula_and_a_fixed_precoder_makes_pairs(seed):
    link = site(seed=seed).with_levels(noise=[1e-12, 2e-12, 3e-12])
    answer = risnet.RandomInit(seed)(link)
    expected = numpy_downlink_rates(link, answer.v, answer.precoder)
    np.testing.assert_allclose(risnet.rates(link, answer), expected)
    cascaded = Downlink.from_cascaded(link.cascaded, link.direct, link.power, link.noise)
    for form in (link, cascaded):
        np.testing.assert_allclose(risnet.rates(form.with_precoder(answer.precoder), answer.v), expected)


@pytest.mark.parametrize(("function", "metric"), MAXIMIZERS)
@pytest.mark.parametrize("kind", ["K > M", "M = 1", "K = 1", "N = 1", "blocked", "rank one", "silent"])
def test_any_size_works_and_more_effort_is_never_worse(function, metric, kind):
    sizes = {"K > M": (5, 2, 9), "M = 1": (3, 1, 8), "K = 1": (1, 4, 8), "N = 1": (2, 2, 1)}.get(kind, (2, 3, 8))
    blocked = {"direct_loss": None, "power_dbm": 70} if kind in ("blocked", "rank one", "silent") else {}
    link = site(*sizes, samples=2, rician_factor=1e30 if kind == "rank one" else 10, **blocked).to(torch.complex64)
    if kind == "silent":
        link.rx[0] = 0
    solutions = [function(link, effort) for effort in EFFORTS[: 3 if kind in ("K > M", "blocked") else 2]]
    for solution in solutions:
        assert_within_power(link, solution)
    assert (torch.stack([metric(link, solution) for solution in solutions]).diff(dim=0) > -1e-4).all()


def test_one_user_and_one_antenna_get_all_reflections_in_phase():
    link = site(1, 1)
    amplitude = link.cascaded.abs().sum((1, 2, 3)) + link.direct.abs().flatten()
    best = (1 + link.power * amplitude**2 / link.noise[:, 0]).log2()
    torch.testing.assert_close(risnet.sum_rate(link, risnet.maximize_sum_rate(link)), best, rtol=1e-3, atol=0)


@pytest.mark.parametrize(("users", "antennas"), [(3, 4), (4, 2)])
def test_the_max_min_precoder_matches_a_cone_program(users, antennas):
    import cvxpy

    link = site(users, antennas, samples=1, power_dbm=35)[0]
    solution = risnet.maximize_min_rate(link)
    h = (((link.rx * solution.v) @ link.tx.T + link.direct) * (link.power / link.noise[0]).sqrt()).numpy()
    level, precoder = float(risnet.sinr(link, solution).min()), cvxpy.Variable((antennas, users), complex=True)
    gains = h @ precoder
    cones = [
        cvxpy.norm(cvxpy.hstack([gains[k], np.ones(1)])) <= (1 + 1 / level) ** 0.5 * cvxpy.real(gains[k, k])
        for k in range(users)
    ]
    least_power = cvxpy.Problem(cvxpy.Minimize(cvxpy.norm(precoder, "fro")), cones).solve("CLARABEL")
    assert least_power == pytest.approx(1, abs=2e-3)  # that level takes all the power that there is


@pytest.mark.parametrize("fair", [False, True])
def test_is_level_with_lbfgs_or_better(fair, peers):
    link = site(samples=6, power_dbm=35)
    scaled, ones = link.links(), np.ones(3)
    hops = zip(scaled.paths.tx.numpy(), scaled.paths.rx.numpy(), scaled.direct.numpy(), strict=True)
    v, precoder = map(np.stack, zip(*(peers.downlink_lbfgs(*hop, ones, fair) for hop in hops), strict=True))
    theirs = numpy_downlink_rates(link, v, precoder * link.power.sqrt().numpy()[:, None, None])
    function, metric = MAXIMIZERS[fair]
    assert metric(link, function(link)).mean() > 0.998 * (theirs.min(-1) if fair else theirs.sum(-1)).mean()


def test_weights_are_honoured_sample_by_sample():
    link, weights = site(samples=3), 0.01 + torch.eye(3)
    assert risnet.rates(link, risnet.maximize_sum_rate(link, weights=weights)).argmax(-1).tolist() == [0, 1, 2]


def test_knowing_the_error_beats_trusting_the_estimate():
    link = site(samples=32, elements=36, direct_loss=None, power_dbm=65)
    estimate = risnet.with_csi_error(link, 0.3)
    aware, trusting = (risnet.sum_rate(link, risnet.maximize_sum_rate(estimate, csi_error=e)) for e in (0.3, None))
    assert aware.mean() > 1.05 * trusting.mean()


def test_batches_histories_and_torchs_modes():
    link, stage = site(samples=6).to(torch.complex64), risnet.solver("sum_rate")
    whole = stage(link, history=True)
    torch.testing.assert_close(whole.history.sum_rate[:, -1], risnet.sum_rate(link, whole))
    with torch.autocast("cpu", torch.bfloat16), torch.inference_mode():
        joined = torch.cat([stage(part) for part in DataLoader(link, batch_size=4)])
    torch.testing.assert_close(risnet.sum_rate(link, joined), risnet.sum_rate(link, whole), atol=0.02, rtol=0)
    for index in (0, slice(0), torch.arange(6).view(2, 3)):
        assert_within_power(link[index], stage(link[index]))
    with torch.device("meta"):
        assert_within_power(link, stage(link))


def test_zero_forcing_leaks_nothing_and_wmmse_does_better():
    link = site(power_dbm=45)
    forced = risnet.ZeroForcing()(link, phases(link))
    gains = risnet.gains(link, forced).abs()
    own = gains.diagonal(dim1=1, dim2=2)
    assert (gains - own.diag_embed())[own > 0].max() < 1e-8 * gains.max()  # among the users that it serves
    assert (risnet.sum_rate(link, risnet.WMMSE()(link, forced)) > risnet.sum_rate(link, forced)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (risnet.null_interference, "nulling does not combine with a downlink"),
        (risnet.RiemannianCG(), "RiemannianCG serves pairs only"),
        (lambda link: risnet.rates(link, phases(link)), "need a precoder"),
        (lambda link: link.with_precoder(torch.ones(3, 4)), r"\[M, K\] = \[4, 3\]"),
        (lambda link: link.with_levels(power=[1, 2, 3]), "total"),
        (lambda link: risnet.WMMSE()(link.with_precoder(torch.ones(4, 3))), "serves a downlink only"),
    ],
)
def test_what_makes_no_sense_says_so(call, message):
    with pytest.raises(ValueError, match=message):
        call(site())


@pytest.fixture(scope="module")
def stored(reference_dir):
    def read(name):
        path = reference_dir / f"downlink_{name}.npz"
        return risnet.load_channel(path, downlink=True), read_npz(path)["weights"]

    return read


@pytest.mark.parametrize(
    ("name", "floors"), [("guo", (1.37, 1.383)), ("jiang", (5.6, 5.655)), ("blocked", (29.1, 29.4))]
)
def test_reference_rates(stored, name, floors):
    link, weights = stored(name)
    for effort, least in zip(EFFORTS[1:], floors, strict=True):
        assert risnet.sum_rate(link, risnet.maximize_sum_rate(link, effort, weights), weights).mean() >= least


@pytest.mark.parametrize(
    ("name", "nats"), [("wmmse_rcg", 0.929), ("wmmse_fp", 0.935), ("random_wmmse", 0.588), ("no_surface", 0.581)]
)
def test_the_baselines_reach_their_published_results(stored, scheme, name, nats):
    link, weights = stored("guo")
    assert risnet.sum_rate(link, scheme(name)(link, weights=weights), weights).mean() * np.log(2) > 0.98 * nats


def test_the_generated_site_has_the_statistics_of_the_stored_one(stored):
    def statistics(link):
        scaled = link.links()
        paths = scaled.dense()
        return [
            *(x.abs().square().flatten(1).mean(1).log() for x in (paths, scaled.direct)),
            paths.sum(-1).abs().flatten(1).mean(1).log(),
            torch.linalg.svdvals(paths[:, 0])[:, :2].log().diff()[:, 0],
            *((paths[:, 0, 0, step:] * paths[:, 0, 0, :-step].conj()).mean(-1).angle() for step in (1, 10)),
            (paths[:, 0, 1:] * paths[:, 0, :-1].conj()).mean((1, 2)).angle(),
        ]

    for ours, theirs in zip(
        statistics(DownlinkScenario().sample(1000, 0)), statistics(stored("jiang")[0]), strict=True
    ):
        assert scipy.stats.ks_2samp(ours, theirs).pvalue > 0.002


def test_a_large_surface_is_shared_among_the_users_where_that_pays():
    link = risnet.DownlinkScenario(elements=400).sample(16, 5)
    found, best = (
        risnet.sum_rate(link, risnet.maximize_sum_rate(link, effort)).mean() for effort in ("balanced", "best")
    )
    assert found > 0.99 * best
