import numpy as np
import pytest
import torch

import risnet
from risnet import UnrolledAP
from risnet.solvers.nulling.projection_step import SignalPush
from risnet.solvers.nulling.signal_seeking import signal_starts
from tests.helpers import draw, numpy_rates, phases


def leaves(channel):
    """The channel's tensors at a size near 1, as inputs that want gradients."""
    tensors = (phases(channel), channel.tx * 1e3, channel.rx * 1e3, channel.direct * 1e6)
    return [tensor.clone().requires_grad_() for tensor in tensors]


def through(layer):
    return lambda v, tx, rx, direct: layer(risnet.Channel(tx, rx, direct, noise=0.1), v).v


def gradients(layer, channel):
    inputs = leaves(channel)
    loss = risnet.sum_rate(channel, through(layer)(*inputs)).sum()
    return torch.autograd.grad(loss, [*inputs, *layer.parameters()])


@pytest.mark.parametrize(
    "layer",
    [
        UnrolledAP(3),
        UnrolledAP(3, 1.5, 0.5, learnable=True, checkpoint_every=2),
        UnrolledAP(3, push=0.2).eval(),
        UnrolledAP(3, push=0.2, regularization=5).eval(),
    ],
)
def test_gradcheck_in_v_tx_rx_and_direct(layer):
    assert torch.autograd.gradcheck(through(layer), leaves(draw(2, 6, 2, direct_db=-128)))


def test_learnable_starts_as_the_classical_steps():
    channel = draw()
    expected = risnet.AlternatingProjection(8, -300, step_size=1.5, momentum=0.3)(channel, phases(channel)).v
    torch.testing.assert_close(UnrolledAP(8, 1.5, 0.3, learnable=True)(channel, phases(channel)).v, expected)


def test_a_constant_push_gives_the_signal_seeking_steps():
    channel = draw(direct_db=-128)
    expected = risnet.SignalSeekingAP(8, 0, 0.3, 0.3, 1.5, 0.4)(channel).v
    torch.testing.assert_close(UnrolledAP(8, 1.5, 0.4, learnable=True, push=0.3, knots=3)(channel).v, expected)


def test_a_lenient_step_is_a_ridge_regression():
    channel = draw(samples=1, direct_db=-128)[0]
    v, cross = phases(channel), ~torch.eye(3, dtype=torch.bool)
    rows, direct = channel.cascaded[cross] / 1e-13**0.5, channel.direct[cross] / 1e-13**0.5
    change = rows.mH @ torch.linalg.solve(rows @ rows.mH + 40 * 3 / 24 * torch.eye(6), rows @ v + direct)
    torch.testing.assert_close(UnrolledAP(1, regularization=40)(channel, v).v, (v - change).sgn(), atol=1e-3, rtol=0)


def test_checkpointing_changes_no_gradient_of_a_learned_schedule():
    channel, settings = draw(direct_db=-128), {"learnable": True, "push": 0.5, "knots": 3, "regularization": 40}
    expected = gradients(UnrolledAP(10, **settings), channel)
    assert expected[-1].abs().sum(0).all()
    torch.testing.assert_close(gradients(UnrolledAP(10, checkpoint_every=3, **settings), channel), expected)


def test_checkpointing_and_a_long_enough_window_change_no_gradient():
    channel = draw(direct_db=-128)
    expected = gradients(UnrolledAP(10, momentum=0.4, learnable=True), channel)
    for mode in ({"checkpoint_every": 3}, {"backward_steps": 10}):
        torch.testing.assert_close(gradients(UnrolledAP(10, momentum=0.4, learnable=True, **mode), channel), expected)


def test_truncation_differentiates_the_last_steps():
    channel = draw(direct_db=-128)
    v, *hops = leaves(channel)
    truncated = through(UnrolledAP(10, backward_steps=3))(v, *hops)
    middle = through(UnrolledAP(7))(v, *hops).detach().requires_grad_()
    tail = through(UnrolledAP(3))(middle, *hops)
    torch.testing.assert_close(truncated, tail)
    at_start, *ours = torch.autograd.grad(truncated.real.sum(), [v, *hops])
    at_middle, *theirs = torch.autograd.grad(tail.real.sum(), [middle, *hops])
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(at_start * v.conj(), at_middle * middle.conj())


def test_only_the_full_backward_pass_keeps_every_step():
    def kept(layer):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            through(layer)(*leaves(draw(direct_db=-128)))
        return sum(sizes)

    assert kept(UnrolledAP(200, backward_steps=4)) == kept(UnrolledAP(10, backward_steps=4))
    assert 5 * kept(UnrolledAP(200, checkpoint_every=20)) < kept(UnrolledAP(200))


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("kind", ["plain", "repeated", "silent", "line of sight", "few elements", "one pair"])
def test_gradients_stay_finite_through_200_steps(kind, double):
    sizes = {"few elements": (4, 8), "one pair": (1, 8)}.get(kind, (4, 36))
    channel = draw(*sizes, double=double, fading="line_of_sight" if kind == "line of sight" else "rician", linear=True)
    if kind == "repeated":
        channel.tx[:, 0], channel.rx[:, 0] = channel.tx[:, 1], channel.rx[:, 1]
    if kind == "silent":
        channel.tx[:, 0] = 0
    channel.direct = torch.zeros(4, sizes[0], sizes[0], dtype=channel.dtype)
    assert all(gradient.isfinite().all() for gradient in gradients(UnrolledAP(200, learnable=True), channel))


def test_status_says_whether_the_steps_were_enough():
    assert (UnrolledAP(2)(draw()).status == risnet.Status.OUT_OF_ITERATIONS).all()
    assert (UnrolledAP(400)(draw()).status == risnet.Status.CONVERGED).all()


def test_the_quantizer_rounds_and_passes_the_phase_gradient():
    channel = draw()
    angle = phases(channel).angle().requires_grad_()
    v = risnet.StraightThroughQuantizer(2)(channel, (1j * angle).exp()).v
    assert torch.equal(v, risnet.Rounding(2)(channel, phases(channel)).v)
    rounded = v.detach().angle().requires_grad_()
    expected = torch.autograd.grad(risnet.sum_rate(channel, (1j * rounded).exp()).sum(), rounded)
    torch.testing.assert_close(torch.autograd.grad(risnet.sum_rate(channel, v).sum(), angle), expected)


SEVERAL = {"step_size": 2, "momentum": 0.5, "push": 0.3, "regularization": 40}


@pytest.mark.parametrize("settings", [SEVERAL, {"push": 0.3}, {}], ids=["soft", "exact", "no push"])
@pytest.mark.parametrize("starts", [2, 9])
def test_several_starts_give_the_best_of_their_own_runs(settings, starts):
    channel, alone = draw(4, 36, 12, direct_db=-128), UnrolledAP(10, **settings)
    links, given = channel.links(), phases(channel)
    signals = SignalPush.of(links, alone._soft_nullspace(links) if alone.regularization else links.nullspace)
    points = [given, *signal_starts(signals.rows, signals.direct, starts)[:, 1:].unbind(1)]
    assert len(points) == min(starts, channel.users)
    each = np.stack([numpy_rates(channel, alone(channel, point).v).sum(-1) for point in points])
    assert len(set(each.argmax(0))) > 1

    found = UnrolledAP(10, starts=starts, **settings)(channel, given, history=True)
    np.testing.assert_allclose(numpy_rates(channel, found.v).sum(-1), each.max(0), rtol=1e-7)
    np.testing.assert_allclose(found.history.sum_rate[:, -1], each.max(0), rtol=1e-7)


@pytest.mark.parametrize("mode", [{}, {"checkpoint_every": 3}, {"backward_steps": 4}])
def test_only_a_winning_start_gets_a_gradient(mode):
    channel = draw(4, 36, 12)
    start = risnet.SignalSeekingAP(2)(channel).v.requires_grad_()
    ends = [UnrolledAP(10, starts=starts, **SEVERAL, **mode).eval()(channel, start).v for starts in (1, 3)]
    alone, among = (torch.autograd.grad(risnet.sum_rate(channel, v).sum(), start)[0] for v in ends)
    has_won = torch.isclose(*ends).all(-1, keepdim=True)
    assert 0 < has_won.sum() < len(channel)
    torch.testing.assert_close(among, alone * has_won)
