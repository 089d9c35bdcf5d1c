"""Every way to ask torch for a derivative gives the right one, or an error that says why not."""

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad, functional

import risnet
from risnet.support.eigen import eigh, matrix_function
from tests.helpers import phases, small

STEP = 1e-4


def noise(*shape, seed):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j])


def through(solve, system="pairs"):
    """A figure of the answer for a channel that moves with x. It is not the objective, whose slope in v is zero."""
    channel = small(system, 1).to(torch.complex128)
    direction = channel.rx * noise(*channel.rx.shape, seed=1)

    def figure(x):
        moved = channel._replace(rx=channel.rx + 0.1 * x * direction)
        return risnet.rates(moved, solve(moved))[..., 0].sum()

    return figure


def from_its_own_answer(system):
    start = risnet.maximize_sum_rate(small(system, 1).to(torch.complex128), differentiable=True)
    return through(lambda channel: risnet.maximize_sum_rate(channel, start=start, differentiable=True), system)


def with_best_precoder(link):
    v = phases(link).to(link.dtype)
    return risnet.Solution(v, precoder=risnet.best_precoder(link, v))


def of_a_scenario(x):
    matrix = noise(4, 4, seed=2)
    coupling = risnet.coupling_from_impedances(risnet.dipole_impedances(4, 0.25)) + 0.02 * x * (matrix + matrix.mT)
    channel = risnet.Scenario(1, 4, power_dbm=50, mutual_coupling=coupling).sample(1, 0, torch.complex128)
    return risnet.sum_rate(channel, torch.ones(4, dtype=torch.complex128)).sum()


def of_eigenvectors(x):
    matrix = noise(3, 3, seed=3) + x * noise(3, 3, seed=4)
    values, vectors = eigh(matrix @ matrix.mH)
    return values[0] + vectors[0, 1].abs().square()


def of_equal_eigenvalues(x):
    change = noise(3, 3, seed=5)
    return matrix_function(torch.exp, torch.exp, torch.eye(3) + x * (change + change.mH))[0].real.sum()


FIGURES = {
    "a solver for pairs": lambda: from_its_own_answer("pairs"),
    "a solver for a downlink": lambda: from_its_own_answer("downlink"),
    "the best precoder": lambda: through(with_best_precoder, "downlink"),
    "unrolled AP": lambda: through(lambda c: risnet.UnrolledAP(4)(c, torch.ones(c.elements, dtype=c.dtype))),
    "an unrolled downlink": lambda: through(
        lambda c: risnet.UnrolledDownlink(3).eval()(c, torch.ones(c.elements, dtype=c.dtype)), "downlink"
    ),
    "a layer in training": lambda: through(lambda c: risnet.UnrolledDownlink(1)(c, torch.ones(c.elements)), "downlink"),
    "a head on a downlink": lambda: through(
        lambda c: risnet.SurfaceHead()(c, torch.view_as_real(noise(1, 8, seed=6))), "downlink"
    ),
    "the rates": lambda: through(lambda channel: phases(channel).to(channel.dtype)),
    "a scenario's coupling": lambda: of_a_scenario,
    "eigenvectors": lambda: of_eigenvectors,
    "equal eigenvalues": lambda: of_equal_eigenvalues,
}


def by_backward(figure, x):
    return torch.autograd.grad(figure(x.requires_grad_()), x)[0]


def with_anomalies_detected(figure, x):
    with pytest.warns(UserWarning, match="Anomaly"), torch.autograd.detect_anomaly():
        return by_backward(figure, x)


def in_forward_mode(figure, x):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(figure(forward_ad.make_dual(x, torch.ones_like(x)))).tangent


ALWAYS_RIGHT = {
    "backward": by_backward,
    "detect_anomaly": with_anomalies_detected,
    "functional.jvp": lambda figure, x: functional.jvp(figure, x, torch.ones_like(x))[1],
    "functional.jacobian": functional.jacobian,
}
RIGHT_OR_REFUSED = {
    "forward mode": (1, in_forward_mode),
    "func.grad": (1, lambda figure, x: torch.func.grad(figure)(x)),
    "func.jacrev": (1, lambda figure, x: torch.func.jacrev(figure)(x)),
    "func.jvp": (1, lambda figure, x: torch.func.jvp(figure, (x,), (torch.ones_like(x),))[1]),
    "functional.hessian": (2, functional.hessian),
    "func.hessian": (2, lambda figure, x: torch.func.hessian(figure)(x)),
}


def by_differences(figure, order):
    step = STEP if order == 1 else 30 * STEP
    before, here, after = (float(figure(torch.tensor(x, dtype=torch.float64))) for x in (-step, 0, step))
    return (after - before) / (2 * step) if order == 1 else (after - 2 * here + before) / step**2


@pytest.mark.parametrize("name", FIGURES)
def test_the_usual_ways_to_a_first_derivative_are_right(name):
    figure = FIGURES[name]()
    expected = by_differences(figure, 1)
    found = {way: float(ask(figure, torch.zeros((), dtype=torch.float64))) for way, ask in ALWAYS_RIGHT.items()}
    assert abs(expected) > 1e-4
    assert found == pytest.approx(dict.fromkeys(found, expected), rel=2e-3)


@pytest.mark.parametrize("way", RIGHT_OR_REFUSED)
@pytest.mark.parametrize("name", FIGURES)
def test_any_other_way_is_right_or_refused(name, way):
    figure, (order, ask) = FIGURES[name](), RIGHT_OR_REFUSED[way]
    try:
        found = ask(figure, torch.zeros((), dtype=torch.float64))
    except NotImplementedError as error:
        refusal = str(error)
    else:
        assert float(found) == pytest.approx(by_differences(figure, order), rel=5e-3)
        return
    assert "torch.autograd.grad and" in refusal


def test_the_layer_for_pairs_follows_its_own_initial_point():
    figure = through(risnet.UnrolledAscent(steps=3).eval())
    found = by_backward(figure, torch.zeros((), dtype=torch.float64))
    assert float(found) == pytest.approx(by_differences(figure, 1), rel=2e-3)
