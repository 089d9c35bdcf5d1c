"""Coupled elements: the formula, that no path drops S, and what the solvers make of it."""

import copy
import itertools
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from torch.utils.data import DataLoader

import risnet
from risnet import Channel, Solution, Status, Surface
from risnet.problem import Problem
from risnet.scenarios.drift import drifting
from risnet.support import lu
from risnet.support.errors import LimitError
from tests.helpers import (
    assert_within_limits,
    executable,
    gaussian,
    numpy_any_rates,
    passive,
    phases,
    seeds,
    shell,
    small,
)

SYSTEMS = ["mutual pairs", "mutual downlink", "mutual mimo", "mutual arrays"]


def dipoles(spacing, elements=64):
    return risnet.coupling_from_impedances(risnet.dipole_impedances(elements, spacing))


def numpy_gains(channel, v):
    tx, rx, coupling, v = (x.numpy() for x in (channel.tx, channel.rx, channel.mutual_coupling, v))
    loads = v[..., None] * np.eye(v.shape[-1])
    return rx @ np.linalg.inv(np.eye(v.shape[-1]) - loads @ coupling) @ loads @ tx.mT + channel.direct.numpy()


@pytest.mark.parametrize("of_coupling", [(), (3, 1), (2,), (3, 2)])
@pytest.mark.parametrize("of_v", [(), (3, 1), (3, 2), (4, 1, 1)])
def test_the_gains_follow_the_formula_however_s_and_v_broadcast(of_coupling, of_v):
    channel = small("pairs", 3, 2).with_mutual_coupling(passive(*of_coupling))
    v = torch.from_numpy(gaussian(*of_v, 8, seed=5))
    np.testing.assert_allclose(risnet.gains(channel, v), numpy_gains(channel, v), rtol=1e-9)


@pytest.mark.parametrize(("norm", "factorizations"), [(0.05, 0), (0.95, 2)])
def test_echoes_replace_the_factorization_where_s_is_weak(monkeypatch, norm, factorizations):
    counts, real = [], lu.Factors.__init__
    monkeypatch.setattr(lu.Factors, "__init__", lambda self, x: (counts.append(len(x)), real(self, x))[1])
    channel = small("pairs", 2, elements=192).with_mutual_coupling(passive(elements=192, norm=norm))
    blocks = torch.from_numpy(np.linalg.qr(gaussian(2, 96, 2, 2))[0])  # they are not symmetric
    answer = Solution(blocks.diagonal(dim1=-2, dim2=-1).flatten(1), scattering=blocks)
    np.testing.assert_allclose(risnet.rates(channel, answer), numpy_any_rates(channel, answer), rtol=1e-10)
    links, v = channel.links(), phases(channel).requires_grad_()
    with torch.no_grad():
        gradient = links.linearize(v)[1](links.weights)
    assert len(counts) == factorizations
    torch.testing.assert_close(gradient, (torch.autograd.grad(links.rates(v).sum(), v)[0] * v.conj()).imag)


def test_it_agrees_with_the_circuit_of_impedances():
    """The loads are reactances, and the hops are converted as in the theory of multiports."""
    impedances, reactances = risnet.dipole_impedances((4, 2), 0.25).numpy(), 80 * gaussian(8).real
    tx, rx, coupling = gaussian(2, 8), gaussian(2, 8, seed=1), risnet.coupling_from_impedances(impedances).numpy()
    passed, v = np.eye(8) - coupling, (1j * reactances - 50) / (1j * reactances + 50)
    channel = Channel(tx @ passed.T, rx @ passed, -rx @ passed @ tx.T, mutual_coupling=coupling)
    expected = -100 * rx @ np.linalg.inv(impedances + np.diag(1j * reactances)) @ tx.T
    np.testing.assert_allclose(risnet.gains(channel, v), expected, rtol=1e-9)


def test_the_metrics_have_their_gradients():
    channel = small("pairs", 2, elements=4)
    inputs = [x.clone().requires_grad_() for x in (channel.tx, torch.from_numpy(passive(elements=4)), phases(channel))]

    def rate(tx, coupling, v):
        return risnet.sum_rate(Channel(tx, channel.rx, channel.direct, 4.0, 1.0, coupling), v)

    assert torch.autograd.gradcheck(rate, inputs)


def test_a_solvers_answer_has_its_derivative_in_s():
    channel, coupling = small("pairs", 2), torch.from_numpy(passive())

    def loss(size, start=None):
        found = risnet.maximize_sum_rate(
            channel.with_mutual_coupling(size * coupling), start=start, differentiable=True
        )
        return risnet.rates(channel, found)[:, 0].sum(), found.detach()

    size = torch.ones((), dtype=torch.float64, requires_grad=True)
    value, start = loss(size)
    difference = (loss(1 + 1e-6, start)[0] - loss(1 - 1e-6, start)[0]) / 2e-6
    assert torch.autograd.grad(value, size)[0] == pytest.approx(difference.item(), rel=0.01)


PATHS = {
    "an index": lambda x: x[torch.tensor([0, 1, 2, 3])],
    "cat": lambda x: torch.cat([x[:1], x[1:]]),
    "stack": lambda x: torch.stack(list(x)),
    "to": lambda x: x.to(torch.complex64).to("cpu", torch.complex128, copy=True),
    "detach": lambda x: x.detach(),
    "a loader": lambda x: next(iter(DataLoader(x, batch_size=4))),
    "a pickle": lambda x: copy.deepcopy(pickle.loads(pickle.dumps(x))),
    "levels": lambda x: x.with_levels(noise=1.0).with_axes("sample").with_layout((4, 2), "top_left"),
    "flatten": lambda x: x[:, None].flatten(),
}


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("system", SYSTEMS)
def test_no_path_drops_it_and_a_common_one_is_stored_once(system, own, path):
    channel = small(system, 4).with_mutual_coupling(passive(*[4] * own))
    after = PATHS[path](channel)
    torch.testing.assert_close(after.mutual_coupling, channel.mutual_coupling, atol=1e-6, rtol=0)
    assert after.mutual_coupling.untyped_storage().nbytes() == 16 * 64 * (4 if own else 1)


def test_different_ones_are_joined_and_none_counts_as_zero():
    first, second, plain = small("mutual pairs", 2), small("mutual pairs", 1, seed=1), small("pairs", 1)
    joined, v = torch.cat([first, second, plain]), phases(plain)[0]
    expected = torch.cat([risnet.sum_rate(part, v) for part in (first, second, plain)])
    torch.testing.assert_close(risnet.sum_rate(joined, v), expected)
    torch.testing.assert_close(torch.stack([first[0], second[0]]).mutual_coupling[1], second.mutual_coupling[0])


def test_channels_that_share_s_and_a_setting_share_a_factorization(monkeypatch):
    counts, real = [], lu.Factors.__init__
    monkeypatch.setattr(lu.Factors, "__init__", lambda self, x: (counts.append(len(x)), real(self, x))[1])
    channel = small("mutual pairs", 3, 5)
    risnet.sum_rate(channel, phases(channel)[0, 0])
    risnet.sum_rate(channel, phases(channel)[:, :1])
    channel.links(shared=True).linearize(phases(channel)[:, 0])
    assert counts == [1, 3, 3]


@pytest.mark.parametrize("system", SYSTEMS[1:])
def test_a_precoder_keeps_it(system):
    link = small(system, 2)
    solution = risnet.maximize_sum_rate(link, "fast")
    np.testing.assert_allclose(
        risnet.rates(link.with_precoder(solution.precoder), solution.v), numpy_any_rates(link, solution)
    )
    best = Solution(solution.v, precoder=risnet.best_precoder(link, solution.v))
    assert (risnet.sum_rate(link, best) > 0.999 * risnet.sum_rate(link, solution)).all()


def test_frames_drift_ages_and_vmap_keep_it():
    channel = small("pairs", 3).with_mutual_coupling(passive(3)).with_levels(noise=1e-20)
    patterns = torch.from_numpy(np.exp(1j * gaussian(5, 8).real))
    np.testing.assert_allclose(risnet.measure(channel, patterns, 0), numpy_gains(channel[:, None], patterns), rtol=1e-6)
    assert torch.equal(next(drifting(channel, 0.1, torch.Generator())).mutual_coupling, channel.mutual_coupling)

    seen, present = risnet.with_age(risnet.Scenario(2, 8, times=6, mutual_coupling="dipoles").sample(3, 0), 1)
    assert torch.equal(risnet.LinearPredictor().predict(seen).mutual_coupling, present.mutual_coupling)
    common = small("mutual pairs", 3)
    torch.testing.assert_close(
        torch.vmap(risnet.sum_rate)(common, phases(common)), risnet.sum_rate(common, phases(common))
    )


def test_the_plot_of_the_gains_shows_it():
    from matplotlib.figure import Figure

    channel = small("mutual pairs", 1, power=1.0)
    image = risnet.plot.gains(channel, phases(channel), Figure().subplots()).images[0].get_array()
    np.testing.assert_allclose(image, 20 * np.log10(abs(numpy_gains(channel, phases(channel))[0])), rtol=1e-6)


@given(seed=seeds)
def test_a_real_surfaces_controls_see_the_same_gains(seed):
    channel, rng = small("mutual mimo", 2, seed=seed), np.random.default_rng(seed)
    groups = rng.integers(0, 4, 8) if seed % 2 else None
    surface = Surface(
        states=0.6 * np.exp(1j * gaussian(3, seed=seed).real) + 0.2, groups=groups, fixed={seed % 8: 0.3j}
    )
    links = Problem(surface=surface).on_surface(channel.links(), None)
    setting = torch.from_numpy(np.exp(1j * gaussian(2, links.elements, seed=seed).real))
    v = links.controls.to_elements(setting, None)[0]
    torch.testing.assert_close(links.received(setting), channel.links().received(v))


@pytest.mark.parametrize("groups", [None, [0, 1, 2, 0, 0, 3, 1, 4]])
@pytest.mark.parametrize("shared", [False, True])
def test_a_change_of_one_control_is_foreseen_exactly(groups, shared):
    links = Problem(surface=Surface(groups=groups)).on_surface(
        small("mutual pairs", 2, *[3] * shared).links(shared=shared), None
    )
    v, change = (torch.from_numpy(gaussian(2, links.elements, seed=seed)) / 2 for seed in (0, 1))
    (added,) = links.paths.added_by(links.spread(v), links.spread(change)[None], None)
    for control, one in enumerate(torch.eye(links.elements)):
        torch.testing.assert_close(added[..., control, :, :], links.received(v + one * change) - links.received(v))


@pytest.mark.parametrize("users", [1, 2])
def test_one_bit_comes_near_the_best_of_all_settings(users):
    channel = risnet.Scenario(users, 10, spacing=0.25, mutual_coupling="dipoles").sample(8, 0)
    every = torch.tensor(list(itertools.product([1 + 0j, -1], repeat=10)))
    best = risnet.sum_rate(channel[:, None], every).amax(1)
    assert risnet.sum_rate(channel, risnet.maximize_sum_rate(channel, "best", bits=1)).mean() > 0.99 * best.mean()


@pytest.mark.parametrize("power_dbm", [0, 30, 70])
def test_it_nulls_and_beats_the_answer_that_ignores_it(power_dbm):
    plain = risnet.Scenario(3, 25, power_dbm=power_dbm).sample(6, 0)
    channel = plain.with_mutual_coupling(dipoles(0.25, 25))
    null = risnet.null_interference(channel)
    assert (null.status == Status.CONVERGED).all()
    powers = (
        abs(numpy_gains(channel.to(torch.complex128)._replace(direct=torch.zeros(())), null.v.to(torch.complex128)))
        ** 2
    )
    assert ((powers * (1 - np.eye(3))).sum(-1) < 1e-6 * np.einsum("bkk->bk", powers)).all()
    for solve, metric in ((risnet.maximize_sum_rate, risnet.sum_rate), (risnet.maximize_min_rate, risnet.min_rate)):
        found = metric(channel, solve(channel))
        assert (found > metric(channel, solve(plain))).all()
        assert (found > metric(channel, null)).all()


def test_too_few_elements_are_infeasible():
    channel = risnet.Scenario(4, 16, mutual_coupling="dipoles").sample(2, 0)
    assert (risnet.null_interference(channel).status == Status.INFEASIBLE).all()
    assert "too few elements" in str(risnet.feasibility(channel))


def test_a_fully_connected_surface_reaches_the_bound_of_one_link():
    channel = (
        risnet.Scenario(1, 16, fading="rayleigh").sample(4, 0, torch.complex128).with_mutual_coupling(dipoles(0.25, 16))
    )
    coupling, tx, rx = channel.mutual_coupling[0].numpy(), channel.tx[:, 0].numpy(), channel.rx[:, 0].numpy()
    left, right = (np.linalg.inv(np.eye(16) - x) for x in (coupling.conj().T @ coupling, coupling @ coupling.conj().T))
    centre = np.einsum("bi,ij,bj->b", rx, left @ coupling.conj().T, tx)
    radius = np.sqrt(np.einsum("bi,ij,bj->b", rx, left, rx.conj()) * np.einsum("bi,ij,bj->b", tx.conj(), right, tx))
    solution = risnet.maximize_sum_rate(channel, surface=Surface(connected=16))
    assert_within_limits(channel, Surface(connected=16), solution)
    np.testing.assert_allclose(risnet.gains(channel, solution).abs().flatten(), abs(centre) + radius.real, rtol=2e-3)


def test_the_controller_copes_at_half_a_wavelength_without_knowing_s():
    """It keeps about 96% of what a known channel gives without any coupling."""
    plain = risnet.Scenario(4, 64).sample(24, 0)
    channel = plain.with_mutual_coupling(dipoles(0.5))
    found = risnet.sum_rate(channel, risnet.ClosedLoop(48, shape=(8, 8))(channel)).mean()
    assert found > 0.94 * risnet.sum_rate(plain, risnet.maximize_sum_rate(plain)).mean()


@pytest.mark.parametrize(
    "stage",
    [
        risnet.AlternatingProjection(),
        risnet.RiemannianCG(),
        risnet.EigenInit(),
        risnet.pretrained("sum_rate"),
        risnet.SignalSeekingAP(),
    ],
    ids=lambda stage: type(stage).__name__,
)
def test_a_stage_for_linear_channels_refuses_it_by_name(stage):
    with pytest.raises(ValueError, match="cannot serve mutual coupling"):
        stage(small("mutual pairs", 2))


def test_what_would_lose_it_is_refused():
    channel = small("mutual pairs", 2)
    cascaded = Channel.from_cascaded(channel.cascaded)
    two_sided = risnet.maximize_sum_rate(small("pairs", 2), "fast", surface=Surface(behind=[1]))
    for attempt in (
        lambda: torch.cat([channel, cascaded]),
        lambda: cascaded.with_mutual_coupling(passive()),
        lambda: risnet.with_csi_error(channel, 0.1),
        lambda: risnet.sum_rate(channel, two_sided),
    ):
        with pytest.raises(ValueError, match="mutual coupling does not combine with"):
            attempt()


@pytest.mark.parametrize(
    ("coupling", "complaint"),
    [
        (passive(elements=7), r"\[2, 8, 8\], with a port for each element"),
        (passive(3), "must have the shape"),
        (passive(norm=1.2), "not passive: its largest singular value is 1.2,"),
        (np.stack([passive(), passive(norm=1.01)]), "not passive"),
        (risnet.dipole_impedances(8), r"impedances in ohms.*coupling_from_impedances"),
        (20 * np.log10(abs(passive())), "in dB"),
        (passive() * np.nan, "NaN"),
        ("dipoles", "A scenario takes 'dipoles'"),
    ],
)
def test_a_bad_matrix_is_named(coupling, complaint):
    with pytest.raises(ValueError, match=complaint):
        small("pairs", 2).with_mutual_coupling(coupling)


def test_there_is_a_limit_on_n():
    with pytest.raises(LimitError, match="over the limit of 2048"):
        risnet.Scenario(2, 4096, mutual_coupling="dipoles")


def test_a_large_batch_is_factorized_after_the_threads_were_set(tmp_path):
    code = (
        "import torch, risnet; torch.set_num_threads(2)\n"
        "channel = risnet.Scenario(2, 256, mutual_coupling='dipoles').sample(4, 0)\n"
        "v = torch.ones(4, 256, dtype=torch.complex64)\n"
        "for _ in range(30): assert (risnet.sum_rate(channel, v) - risnet.sum_rate(channel, v[0])).abs().max() < 0.01"
    )
    assert "ERROR" not in shell(executable("python"), "-c", code, cwd=tmp_path)


def test_a_setting_at_which_a_lossless_coupling_is_singular_never_wins():
    channel = risnet.Scenario(2, 6).sample(3, 0).with_mutual_coupling(torch.eye(6).roll(3, 0))
    every = 1 - 2 * torch.cartesian_prod(*[torch.arange(2.0)] * 6)
    rates = torch.stack([risnet.sum_rate(channel, v) for v in every])
    assert rates.isnan().any()
    found = risnet.ExhaustiveSearch(bits=1)(channel)
    assert (risnet.sum_rate(channel, found) > rates.nan_to_num(0).amax(0) - 1e-4).all()
    for effort in ("fast", "balanced"):  # no single move may lead out of such a setting
        answer = risnet.maximize_sum_rate(channel, effort, bits=1)
        assert (risnet.sum_rate(channel, answer).isfinite() | (answer.status == Status.STALLED)).all()
