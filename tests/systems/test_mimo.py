"""Users with several antennas."""

import numpy as np
import pytest
import torch

import risnet
from risnet import MimoDownlink
from risnet.systems.dual import DualModel
from risnet.systems.model import normalized
from tests.helpers import MAXIMIZERS, gaussian, numpy_any_rates, phases, read_npz, small


def test_one_user_gets_water_filling():
    link = MimoDownlink(gaussian(3, 4, 8), gaussian(3, 1, 3, 8, seed=1), power=0.02, noise=1.0)
    solution = risnet.maximize_sum_rate(link, "best")
    strengths = np.linalg.svd((link.rx[:, 0] * solution.v[:, None] @ link.tx.mT).numpy())[1] ** 2
    level = ((0.02 + np.cumsum(1 / strengths, -1)) / np.arange(1, 4)).min(-1, keepdims=True)
    assert (level * strengths < 1).any()  # some stream is switched off
    np.testing.assert_allclose(
        risnet.sum_rate(link, solution), np.log2(np.maximum(level * strengths, 1)).sum(-1), rtol=1e-4
    )


@pytest.mark.parametrize(("maximize", "metric"), MAXIMIZERS)
def test_one_antenna_is_a_downlink(maximize, metric):
    plain = small("downlink", 4, elements=12)
    link = MimoDownlink(plain.tx, plain.rx.unsqueeze(-2), plain.direct.unsqueeze(-2), plain.power, plain.noise)
    solution = maximize(link)
    torch.testing.assert_close(risnet.rates(link, solution), risnet.rates(plain, solution))
    assert metric(link, solution).mean() > 0.99 * metric(plain, maximize(plain)).mean()


def test_the_dual_uplink_gives_its_rates_to_the_downlink():
    link, model = small("mimo", 5), DualModel(2)
    received = link.links().received(phases(link))
    sending = normalized(torch.from_numpy(gaussian(5, 4, 2)))
    solution = risnet.Solution(phases(link), precoder=2 * model.to_downlink(received, sending))
    np.testing.assert_allclose((solution.precoder.abs() ** 2).sum((1, 2)), 4)
    assert (numpy_any_rates(link, solution) > model.linearize(received, sending)[0].numpy() - 1e-9).all()


def test_the_minimum_rate_levels_the_users_and_weights_favour_one():
    link = small("mimo", 4).with_levels(noise=[1, 30])
    fair = risnet.rates(link, risnet.maximize_min_rate(link))
    assert (fair.amax(-1) < 1.02 * fair.amin(-1)).all()
    even, weighted = (risnet.rates(link, risnet.maximize_sum_rate(link, weights=w)) for w in (None, [1, 5]))
    assert (fair.amin(-1) > even.amin(-1)).all()
    assert (weighted[:, 1] > even[:, 1]).all()


def test_the_rates_are_differentiable_and_broadcast():
    link, precoder = small("mimo", elements=3), torch.from_numpy(gaussian(4, 4, power=0.1))

    def rates(tx, rx, v, precoder):
        return risnet.rates(MimoDownlink(tx, rx, link.direct, 4.0, 1.0), (v, precoder))

    assert torch.autograd.gradcheck(
        rates, [x.clone().requires_grad_() for x in (link.tx, link.rx, phases(link), precoder)]
    )
    assert rates(link.tx, link.rx, phases(link).expand(5, 3), precoder).shape == (5, 2)


def test_it_is_indexed_joined_and_stored_as_a_channel_is(tmp_path):
    link = small("mimo", 2, 3)
    joined = torch.cat([link[:1], link[1:]]).to(torch.complex64)
    assert repr(joined) == "MimoDownlink(batch=[2, 3], M=4, K=2, A=2, N=8, direct=True, complex64)"
    for name in ("link.npz", "link.mat", "link.h5", "link.pt"):
        risnet.save_channel(link, tmp_path / name)
        again = risnet.load_channel(tmp_path / name)
        assert type(again) is MimoDownlink
        torch.testing.assert_close(vars(again), vars(link))
    assert read_npz(tmp_path / "link.npz")["format_version"] == 3


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda link: MimoDownlink(link.tx, link.rx[0, 0]), r"rx \[..., K, A, N\]"),
        (lambda link: MimoDownlink(link.tx, link.rx, link.direct[:, 0]), r"\[K, A, M\]|direct must"),
        (lambda link: link.with_precoder(np.ones((4, 2))), r"\[M, K \* A\]"),
        (lambda link: risnet.sinr(link, phases(link)), "no single SINR"),
        (lambda link: risnet.WMMSE()(link), "serves a downlink only"),
        (lambda link: risnet.GaussNewtonAscent()(link), "cannot serve users with several antennas"),
    ],
)
def test_mistakes_are_named(work, message):
    with pytest.raises(ValueError, match=message):
        work(small("mimo", 3))
