"""The paper's algorithms against independent versions, and the claims that small sizes can show."""

import sys

import numpy as np
import pymanopt
import pytest
import torch

import risnet
from risnet import AlternatingProjection, EigenInit, Pipeline, RandomInit, RiemannianCG, Status
from risnet.solvers.ascent.fractional_programming import quadratic_transform
from risnet.solvers.convex import penalty_sca, semidefinite_relaxation
from tests.helpers import draw, mean, numpy_ap, numpy_nulled, numpy_rates, phases


@pytest.mark.parametrize("kind", ["plain", "direct", "repeated users", "line of sight"])
def test_ap_takes_the_papers_steps(kind):
    fading = "line_of_sight" if kind == "line of sight" else "rician"
    channel = draw(3, 25, direct_db=-125 if kind == "direct" else None, fading=fading)
    if kind == "repeated users":
        channel.tx[:, 0] = channel.tx[:, 1]
    start = phases(channel)
    for stage in (AlternatingProjection(12, target_db=-300), risnet.UnrolledAP(12)):
        expected = [numpy_ap(one, v, 12) for one, v in zip(channel, start, strict=True)]
        np.testing.assert_allclose(stage(channel, start).v, expected, atol=1e-7)


def test_eigen_start_is_the_leading_eigenvector():
    channel = draw(samples=1)[0]
    desired = (channel.tx * channel.rx).numpy()
    leading = np.linalg.eigh(desired.conj().T @ desired)[1][:, -1]
    ratio = EigenInit()(channel).v.numpy() / (leading / np.abs(leading))
    np.testing.assert_allclose(ratio, ratio[0], atol=1e-9)


def test_projected_gradient_takes_the_backtracking_step():
    channel = draw(samples=1, direct_db=-125)[0]
    scale, cross = np.sqrt(0.1 / channel.cascaded.abs().square().mean().item()), ~np.eye(3, dtype=bool)
    rows, direct, v = (
        scale * channel.cascaded.numpy()[cross],
        scale * channel.direct.numpy()[cross],
        phases(channel).numpy(),
    )

    def leakage(x):
        return np.linalg.norm(rows @ x + direct) ** 2

    for _ in range(5):
        gradient, step = 2 * rows.conj().T @ (rows @ v + direct), 1
        while leakage(v - step * gradient) > leakage(v) - 0.3 * step * np.linalg.norm(gradient) ** 2:
            step *= 0.8
        v = np.exp(1j * np.angle(v - step * gradient))
    np.testing.assert_allclose(risnet.ProjectedGradient(5)(channel, phases(channel)).v, v, atol=1e-9)


def test_subgradient_steps_up_the_worst_rate():
    channel = draw(direct_db=-125)
    v = phases(channel).requires_grad_()
    (gradient,) = torch.autograd.grad(risnet.min_rate(channel, v).sum(), v)
    expected = (v + 0.05 * gradient / gradient.norm(dim=-1, keepdim=True)).sgn().detach()
    torch.testing.assert_close(risnet.Subgradient(1)(channel, v).v, expected)


@pytest.mark.parametrize(
    "stage", [RiemannianCG(tolerance=1e-8), risnet.GaussNewtonAscent(500, tolerance=1e-9)], ids=["rcg", "gauss_newton"]
)
def test_pymanopt_finds_nothing_to_gain_at_the_answer(stage):
    channel, weights = draw(3, 20, 1, direct_db=-125)[0], [0.5, 1.0, 2.0]
    manifold = pymanopt.manifolds.ComplexCircle(20)

    @pymanopt.function.numpy(manifold)
    def cost(v):
        return -numpy_rates(channel, v) @ weights

    @pymanopt.function.numpy(manifold)
    def gradient(v):
        turns = np.exp(1e-6j * np.eye(20))
        return 1j * v * np.array([cost(v * turn) - cost(v / turn) for turn in turns]) / 2e-6

    problem = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)
    optimizer = pymanopt.optimizers.ConjugateGradient(verbosity=0, max_iterations=50)
    ours, unfinished = (s(channel, weights=weights).v.numpy() for s in (stage, RiemannianCG(5)))
    with np.errstate(invalid="ignore"):  # at an optimum, its conjugacy rule divides zero by zero
        assert optimizer.run(problem, initial_point=ours).cost > cost(ours) - 1e-4
    assert optimizer.run(problem, initial_point=unfinished).cost < cost(unfinished) - 0.1


def test_the_quadratic_transform_touches_the_sum_rate_from_below():
    channel = draw(direct_db=-125)
    links, v, other = channel.links(), phases(channel).requires_grad_(), phases(channel, 1)
    surrogate = quadratic_transform(links.gains(v).detach(), links.weights)
    nats = np.log(2) * risnet.sum_rate(channel, v)
    torch.testing.assert_close(links.adjoint(surrogate.slopes(links.gains(v))), torch.autograd.grad(nats.sum(), v)[0])
    gain = surrogate.value(links.gains(other)) - surrogate.value(links.gains(v))
    assert (gain <= np.log(2) * risnet.sum_rate(channel, other) - nats).all()


@pytest.mark.parametrize("direct_db", [None, -122])
def test_no_solver_beats_the_sdr_bound(direct_db):
    channel = draw(3, 9, 3, direct_db=direct_db)
    relaxed, sca = risnet.SemidefiniteRelaxation()(channel), risnet.PenaltySCA()(channel)
    best = risnet.maximize_min_rate(channel, "best")
    for solution in (relaxed, sca, best, risnet.Subgradient(500)(channel), risnet.SmoothedMaxMin()(channel)):
        assert (risnet.min_rate(channel, solution.v) <= relaxed.upper_bound + 1e-9).all()
    assert relaxed.upper_bound.mean() < 1.25 * mean(risnet.min_rate, channel, best)
    assert mean(risnet.min_rate, channel, relaxed) > 0.7 * mean(risnet.min_rate, channel, best)
    assert mean(risnet.min_rate, channel, sca) > 0.7 * mean(risnet.min_rate, channel, best)
    assert (sca.status == Status.CONVERGED).all()


@pytest.mark.parametrize(
    ("stage", "module"), [(risnet.SemidefiniteRelaxation, semidefinite_relaxation), (risnet.PenaltySCA, penalty_sca)]
)
def test_convex_baselines_compile_once_and_solve_one_pair_exactly(stage, module, monkeypatch):
    channel = draw(1, 5, 3, direct_db=-125)
    module._program.cache_clear()
    aligned = (channel.direct.sgn()[:, 0] * channel.cascaded[:, 0, 0].conj()).sgn()
    torch.testing.assert_close(
        risnet.rates(channel, stage()(channel).v), risnet.rates(channel, aligned), atol=0.02, rtol=0
    )
    assert module._program.cache_info().misses == 1
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(ImportError, match="extra 'convex'"):
        stage()


@pytest.mark.parametrize(("users", "shape"), [(2, (2, 2)), (2, (1, 4)), (3, (8, 8)), (3, (12, 16))])
def test_line_of_sight_closed_form(users, shape):
    channel = draw(users, shape, 50, fading="line_of_sight")
    solution = risnet.LineOfSightNulling(shape)(channel)
    assert risnet.max_isr_db(channel, solution.v).max() < -150
    assert (solution.status == Status.CONVERGED).all()


def test_line_of_sight_closed_form_knows_its_limits():
    assert (risnet.LineOfSightNulling()(draw(2, 4)).status == Status.STALLED).all()
    with pytest.raises(ValueError, match=r"multiple of 2\^6"):
        risnet.LineOfSightNulling()(draw(3, 36))
    assert [risnet.sufficient_side(k) for k in (1, 2, 3)] == [1, 1 + 1 + 4, 1 + 1365]


def nulled_fraction(channel):
    return numpy_nulled(channel, Pipeline(RandomInit(), AlternatingProjection(3000))(channel).v).mean()


@pytest.mark.parametrize("fading", ["rician", "rayleigh", "sparse"])
def test_claim_nulling_sets_in_just_above_the_count(fading):
    assert nulled_fraction(draw(3, 11, 40, fading=fading, linear=True)) == 0
    assert nulled_fraction(draw(3, 22, 40, fading=fading, linear=True)) >= 0.9


def test_claim_strong_direct_links_need_more_elements():
    weak, strong, larger = (
        nulled_fraction(draw(3, n, 40, direct_db=db)) for n, db in ((22, -140), (22, -117), (100, -117))
    )
    assert weak > strong + 0.5 < larger


def test_claim_ap_outpaces_projected_gradient():
    channel = draw(4, 36, 16)
    ap, descent = (stage(channel, phases(channel)) for stage in (AlternatingProjection(), risnet.ProjectedGradient()))
    assert 2 * ap.iterations.median() < descent.iterations.median()


def test_claim_two_stages_beat_either_and_the_eigen_start_beats_random():
    channel, ap, rcg = draw(5, 56, 32, double=False, power_dbm=40), AlternatingProjection(), RiemannianCG(400)
    schemes = [(RandomInit(), ap), (EigenInit(), ap), (RandomInit(), rcg), (EigenInit(), ap, rcg)]
    random_ap, eigen_ap, random_rcg, both = (mean(risnet.sum_rate, channel, Pipeline(*s)(channel)) for s in schemes)
    assert random_ap < eigen_ap < both
    assert random_rcg < both


def test_claim_subgradient_beats_nulling_alone():
    channel = draw(4, 36, 8)
    nulled, fair = AlternatingProjection()(channel), risnet.Subgradient(1500)(channel)
    assert mean(risnet.min_rate, channel, fair) > 1.5 * mean(risnet.min_rate, channel, nulled)
