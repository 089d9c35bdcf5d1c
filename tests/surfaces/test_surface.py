"""Solvers on real surfaces."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given

import risnet
from risnet import Status, Surface
from tests.helpers import (
    MAXIMIZERS,
    QUICK,
    amplitude,
    assert_reflects,
    draw,
    numpy_nulled,
    numpy_rates,
    phases,
    read_csv,
    seeds,
    weights,
)

TWO = [0.55, 0.58 * np.exp(1j * np.radians(92))]
UNEVEN = np.array([0.9, 0.6 * np.exp(1.7j), 0.75 * np.exp(3.5j)])


def own_states(count, elements=12):
    rng = np.random.default_rng(count)
    return rng.uniform(0.4, 1, (elements, count)) * np.exp(
        2j * np.pi * (np.arange(count) + 0.3 * rng.random((elements, count))) / count
    )


@pytest.mark.parametrize(("function", "metric"), MAXIMIZERS)
@pytest.mark.parametrize(
    "surface",
    [
        Surface(states=[0.5j]),
        Surface(states=own_states(2), groups=np.arange(12) // 2, fixed={3: 0.2j}),
        Surface(states=own_states(3), groups=np.arange(12) % 5, fixed={0: 0.0}),
        Surface(states=own_states(20)),
        Surface(bits=2, min_amplitude=0.3, groups=np.arange(12) // 2),
        Surface(fixed=dict.fromkeys(range(12), 0.5)),
    ],
    ids=repr,
)
def test_options_combine_and_a_start_is_kept(function, metric, surface):
    channel = draw(2, 12, 3)
    fast, balanced = (function(channel, effort, surface=surface) for effort in ("fast", "balanced"))
    again = function(channel, "fast", start=balanced, surface=surface)
    for solution in (fast, balanced, again):
        assert_reflects(surface, solution)
    assert (torch.stack([metric(channel, x) for x in (fast, balanced, again)]).diff(dim=0) > -1e-6).all()


def test_bits_are_the_short_form():
    channel = draw()
    short, long = risnet.maximize_sum_rate(channel, bits=2), risnet.maximize_sum_rate(channel, surface=Surface(bits=2))
    assert torch.equal(short.v, long.v)
    assert torch.equal(short.state, risnet.phase_index(short.v, 2))
    both = risnet.maximize_sum_rate(channel, "fast", bits=2, surface=Surface(min_amplitude=0.5))
    assert_reflects(Surface(bits=2, min_amplitude=0.5), both)


@pytest.mark.parametrize(("function", "metric"), MAXIMIZERS)
def test_three_uneven_states_against_exhaustive_search(function, metric):
    channel = draw(2, 7, 16)
    optimum = metric(channel, torch.tensor(np.array(list(itertools.product(UNEVEN, repeat=7))))[:, None]).amax(0)
    found = metric(channel, function(channel, surface=Surface(states=UNEVEN)))
    assert (found <= optimum + 1e-9).all()
    assert found.mean() > 0.98 * optimum.mean()


def test_the_lossy_answer_is_a_maximum_by_autograd():
    channel = draw(3, 24, 3)
    solution = risnet.maximize_sum_rate(channel, surface=Surface(min_amplitude=0.2))
    theta = solution.phase.clone().requires_grad_()
    optimizer = torch.optim.LBFGS([theta], max_iter=60, line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        size = 0.2 + 0.8 * (((theta - 0.43 * np.pi).sin() + 1) / 2) ** 1.6
        (value := -risnet.sum_rate(channel, torch.polar(size, theta)).mean()).backward()
        return value

    before = optimizer.step(loss).item()
    assert before == pytest.approx(-risnet.sum_rate(channel, solution).mean().item())
    assert before - loss().item() < 0.05


@pytest.mark.parametrize(
    "surface",
    [
        Surface(min_amplitude=0.2),
        Surface(groups=np.arange(60) // 2),
        Surface(fixed={0: 0, 7: 1j, 9: 0.3}, min_amplitude=0.6),
    ],
    ids=repr,
)
def test_nulling(surface):
    channel = draw(3, 60, 6, double=False)
    solution = risnet.null_interference(channel, surface=surface)
    assert_reflects(surface, solution)
    assert numpy_nulled(channel, solution.v).all()
    assert (solution.status == Status.CONVERGED).all()


def test_feasibility_counts_the_controls():
    channel, surface = draw(3, 24, 2), Surface(groups=np.arange(24) // 3)
    assert (risnet.null_interference(channel, surface=surface).status == Status.INFEASIBLE).all()
    assert "too few controls" in str(risnet.feasibility(channel, surface))
    assert "has 8" in str(risnet.feasibility(channel, surface))


@given(seed=seeds)
def test_any_stage_is_held_to_the_surface(seed):
    surface = Surface(states=own_states(4), groups=np.random.default_rng(seed).integers(0, 6, 12), fixed={seed % 12: 0})
    assert_reflects(surface, risnet.OnSurface(risnet.RandomInit(seed), surface)(draw(2, 12, 2)))


@pytest.mark.parametrize(
    "surface", [Surface(states=TWO), Surface(min_amplitude=0.2, groups=np.arange(24) // 2)], ids=repr
)
def test_a_gradient_passes_the_surface(surface):
    channel, layer = draw(), risnet.UnrolledAP(3, learnable=True)
    risnet.sum_rate(channel, risnet.OnSurface(layer, surface)(channel, phases(channel))).sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in layer.parameters())


LAB = {
    "plain": ("-5.2,0\n-4.7,92\n", "utf-8"),
    "titled": ("Sweep at 5.15 GHz\r\nstate,magnitude (dB),phase (deg)\r\n0,-5.2,0\r\n1,-4.7,92\r\n\r\n", "utf-8-sig"),
    "german": ("Phase [°];Betrag [dB]\r\n0;-5,2\r\n;\r\n92;-4,7\r\n", "cp1252"),
    "tabs": ("mag_dB\tphase_deg\r\n-5.2\t0\r\n-4.7\t92\r\n", "utf-16"),
}


@pytest.mark.parametrize("name", LAB)
def test_a_labs_table_reads_alike_however_it_was_saved(tmp_path, name):
    (tmp_path / "s.csv").write_bytes(LAB[name][0].encode(LAB[name][1]))
    expected = 10 ** (np.array([-5.2, -4.7]) / 20) * np.exp(1j * np.radians([0, 92]))
    np.testing.assert_allclose(Surface(states=tmp_path / "s.csv").states, expected)


def test_a_table_for_each_element(tmp_path):
    (tmp_path / "s.csv").write_text("element,state,dB,deg\n1,1,0,90\n0,0,-20,0\n0,1,0,180\n1,0,0,0\n")
    np.testing.assert_allclose(Surface(states=tmp_path / "s.csv").states, [[0.1, -1], [1, 1j]], atol=1e-12)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"states": [1, np.nan]}, r"finite, but entry \[1\]"),
        ({"states": np.ones((5, 2))}, r"\[5, 2\], but the channel has N = 24"),
        ({"states": np.ones((2, 2, 2))}, "must have the shape"),
        ({"states": [1, -1], "bits": 1}, "cannot join"),
        ({"fixed": {24: 0}}, "index 24, out of range"),
        ({"fixed": {-1: 0}}, "index in fixed"),
        ({"fixed": {1: np.inf}}, "finite"),
        ({"groups": [0, 1]}, "2 entries"),
        ({"groups": [0.5] * 24}, "whole numbers"),
        ({"min_amplitude": 2}, "min_amplitude"),
        ({"steepness": 2}, "needs min_amplitude"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        risnet.maximize_sum_rate(draw(), surface=Surface(**settings))


def test_every_scheme_is_scored_on_the_surface(command, tmp_path):
    risnet.save_channel(channel := draw(), tmp_path / "a.npz")
    run = command("compare", "data.path=a.npz", "scheme=[eigen_ap,sum_rate_fast]", "surface.min_amplitude=0.2")
    theta = risnet.AlternatingProjection()(channel).phase.numpy()
    aware = risnet.maximize_sum_rate(channel, "fast", surface=Surface(min_amplitude=0.2)).v
    expected = [numpy_rates(channel, v).sum(-1).mean() for v in (amplitude(theta, 0.2) * np.exp(1j * theta), aware)]
    assert [float(row["sum_rate"]) for row in read_csv(run / "results.csv")] == pytest.approx(expected)


def test_training_goes_through_the_surface_and_saves_it(command):
    runs = [command("train", *QUICK, "surface.states=[0.55,-0.02+0.58j]", f"learning_rate={x}") for x in (0, 0.01)]
    still, moved = (weights(run / "model.pt") for run in runs)
    assert any(not torch.equal(still[name], moved[name]) for name in still)
    assert_reflects(Surface(states=[0.55, -0.02 + 0.58j]), risnet.load_model(runs[1] / "model.pt")(draw()))


@pytest.mark.parametrize(
    ("surface", "least"), [(Surface(min_amplitude=0.2), 52.2), (Surface(states=TWO), 15)], ids=repr
)
def test_reference_rates(reference, surface, least):
    channel = reference("sum_k8_n144")
    assert risnet.sum_rate(channel, risnet.maximize_sum_rate(channel, surface=surface)).mean() >= least


def test_a_solver_for_ideal_elements_is_only_rounded():
    channel = draw(3, 12)
    rounded = risnet.Pipeline(risnet.solver("sum_rate"), risnet.Rounding(1))(channel)
    torch.testing.assert_close(risnet.OnSurface(risnet.solver("sum_rate"), Surface(bits=1))(channel).v, rounded.v)
